/* eslint-disable @typescript-eslint/no-deprecated -- `RoundTrip` says why it has the older hooks. */
import type { Exchange } from '../../../core/exchange.js';
import { Fault } from '../../../core/fault.js';
import type { Settle } from '../call-format.js';
import { headerOf, RoundTrip, type RoundTripOwner } from '../round-trip.js';
import { brokenStream, type ChooseReader, type ItemReader } from './item-reader.js';
import { Outlet, type Source } from './outlet.js';

/**
 * The least that is read between two pauses. Each time undici resumes, the socket takes in up to
 * 64 KiB more, so shorter runs would let the socket's buffer grow without limit.
 */
const MIN_RUN_BYTES = 128 * 1024;
/** How long a body may stay open after the end of its stream, or after an error status. */
const LINGER_MS = 500;

const NOT_NEEDED = new Error('the rest of the reply is not needed');

/** Handles a request that wants a stream. Any other reply, such as an error, is read as a call's is. */
export class StreamTrip extends RoundTrip implements Source {
  readonly #exchange: Exchange;
  readonly #owner: RoundTripOwner;
  readonly #chooseReader: ChooseReader;
  readonly #outlet: Outlet;
  #reader: ItemReader | undefined;
  #resumeParser: (() => void) | undefined;
  #isPaused = false;
  #isOver = false;
  #runBytes = 0;
  /** How much of the body is still to come, or `undefined` if only the connection's close ends it. */
  #bytesLeft: number | undefined;
  #linger: NodeJS.Timeout | undefined;

  constructor(
    exchange: Exchange,
    owner: RoundTripOwner,
    { settle, chooseReader }: { settle: Settle; chooseReader: ChooseReader },
  ) {
    super(exchange, owner, settle);
    this.#exchange = exchange;
    this.#owner = owner;
    this.#chooseReader = chooseReader;
    this.#outlet = new Outlet(exchange, this);
  }

  override onHeaders(status: number, received: Buffer[], resume?: () => void): boolean {
    super.onHeaders(status, received);
    const { headers } = this;
    if (status >= 300) this.#abortAfter(Math.min(LINGER_MS, this.#exchange.timeoutMs / 2));
    if (status < 200 || status >= 300) return true;
    const reader = this.#chooseReader({ status, headers }, this.#outlet);
    if (reader instanceof Fault) this.abort(reader);
    else if (reader && isCompressed(headers)) {
      const why = 'is compressed, though that was not asked for; turn that off at the server';
      this.abort(brokenStream(why, { permanent: true }));
    } else {
      this.#reader = reader;
      this.#resumeParser = resume;
      this.#bytesLeft = status === 204 ? 0 : lengthOf(headers);
    }
    return true;
  }

  override onData(chunk: Buffer): boolean {
    if (!this.#reader) return super.onData(chunk);
    // undici gives an empty chunk when it resumes with nothing to read.
    if (chunk.length === 0) return true;
    if (this.#outlet.hasEnded) {
      this.abort(NOT_NEEDED);
      return true;
    }
    this.#runBytes += chunk.length;
    if (this.#bytesLeft !== undefined) this.#bytesLeft -= chunk.length;
    this.#reader.push(chunk);
    // Paused at the body's last byte, undici would take the server's close for a cut.
    const mayPause = this.#runBytes >= MIN_RUN_BYTES && this.#bytesLeft !== 0;
    this.#isPaused = mayPause && this.#outlet.isFull;
    return !this.#isPaused;
  }

  override onComplete(): void {
    this.#stop();
    if (!this.#reader) {
      super.onComplete();
      return;
    }
    this.#owner.released();
    if (this.#reader.marksEnd || this.#bytesLeft !== undefined) this.#reader.end();
    else {
      const why =
        'may be incomplete, since only the close of its connection ended it; have the server send it chunked';
      this.#outlet.fail(brokenStream(why));
    }
  }

  override onError(error: Error): void {
    this.#stop();
    super.onError(error);
  }

  resume(): void {
    if (!this.#isPaused) return;
    // undici fails an assertion if it is resumed while any of its parsers is running.
    queueMicrotask(() => {
      if (!this.#isPaused || this.#outlet.isFull) return;
      this.#isPaused = false;
      this.#runBytes = 0;
      this.#resumeParser?.();
    });
  }

  /** The body normally ends at once, which leaves the connection fit for another stream. */
  finish(): void {
    if (this.#isOver) return;
    this.#abortAfter(LINGER_MS);
    this.resume();
  }

  protected override fail(fault: Fault): void {
    if (this.#reader) this.#outlet.fail(fault);
    else super.fail(fault);
  }

  #abortAfter(ms: number): void {
    this.#linger = setTimeout(() => this.abort(NOT_NEEDED), ms).unref();
  }

  #stop(): void {
    this.#isOver = true;
    this.#isPaused = false;
    clearTimeout(this.#linger);
  }
}

function isCompressed(headers: Buffer[]): boolean {
  return !/^(identity)?$/i.test(headerOf(headers, 'content-encoding') ?? '');
}

function lengthOf(headers: Buffer[]): number | undefined {
  if (/chunked\s*$/i.test(headerOf(headers, 'transfer-encoding') ?? '')) return Infinity;
  const length = headerOf(headers, 'content-length');
  return length === undefined ? undefined : Number(length);
}
