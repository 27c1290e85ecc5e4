import type { Cancellable } from '../../resilience/cancellation.js';
import type { Caller } from '../call/contracts.js';
import { DONE, OpenStream, readerLeft, type StreamStart } from './open-stream.js';

type Result = IteratorResult<unknown, undefined>;

/** Starts the call behind a stream. It may answer `caller` at once, and may throw. */
type StartCall = (caller: Caller) => Cancellable;

interface Read {
  resolve(result: Result): void;
  reject(reason: unknown): void;
  /** Keeps the reader from being collected while somebody waits for an item. */
  reader: StreamReader;
}

/** A reader that is dropped with no `break` or `return()` would hold its stream open for ever. */
const dropped = new FinalizationRegistry<Reading>((reading) => reading.stop());

/** What `stream()` gives. It is apart from its state so that it can be collected while that lives. */
export class StreamReader implements AsyncIterableIterator<unknown, undefined> {
  readonly #reading: Reading;

  constructor(start: StartCall) {
    this.#reading = new Reading(start);
  }

  next(): Promise<Result> {
    return this.#reading.next(this);
  }

  return(): Promise<Result> {
    this.#reading.stop();
    return Promise.resolve(DONE);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }
}

/** The reads of one stream. The call starts at the first, so a stream that is never read costs nothing. */
class Reading {
  #start: StartCall | undefined;
  #call: Cancellable | undefined;
  #stream: OpenStream | undefined;
  #done = false;
  readonly #reads: Read[] = [];

  constructor(start: StartCall) {
    this.#start = start;
  }

  next(reader: StreamReader): Promise<Result> {
    if (this.#done) return Promise.resolve(DONE);
    if (this.#stream && this.#reads.length === 0) {
      try {
        const result = this.#stream.take();
        if (result?.done) this.#finish();
        if (result) return Promise.resolve(result);
      } catch (reason) {
        this.#finish();
        return Promise.reject(reason as Error);
      }
    }
    return new Promise((resolve, reject) => {
      this.#reads.push({ resolve, reject, reader });
      if (this.#start) this.#begin(this.#start, reader);
      else this.#stream?.whenReady(this.#serve);
    });
  }

  stop(): void {
    const [call, stream] = [this.#call, this.#stream];
    this.#finish();
    stream?.cancel();
    call?.cancel(readerLeft());
  }

  #begin(start: StartCall, reader: StreamReader): void {
    this.#start = undefined;
    dropped.register(reader, this, this);
    try {
      this.#call = start({ resolve: this.#open, reject: this.#fail, wantsStream: true });
    } catch (error) {
      this.#fail(error);
    }
  }

  readonly #open = (start: unknown) => {
    this.#stream = new OpenStream(start as StreamStart);
    if (this.#done) this.#stream.cancel();
    else this.#serve();
  };

  readonly #serve = () => {
    try {
      while (this.#reads.length > 0) {
        const result = this.#stream?.take();
        if (!result) break;
        if (result.done) this.#finish();
        else this.#reads.shift()?.resolve(result);
      }
      if (this.#reads.length > 0) this.#stream?.whenReady(this.#serve);
    } catch (reason) {
      this.#fail(reason);
    }
  };

  /** As with a generator, one read gets the error, and later reads find the stream done. */
  readonly #fail = (reason: unknown) => {
    this.#reads.shift()?.reject(reason);
    this.#finish();
  };

  #finish(): void {
    this.#done = true;
    this.#start = this.#call = this.#stream = undefined;
    dropped.unregister(this);
    for (const read of this.#reads.splice(0)) read.resolve(DONE);
  }
}
