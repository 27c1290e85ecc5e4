import type { AsyncResource } from 'node:async_hooks';
import { isAsyncIterable } from '../../core/streams/iterables.js';
import { isThenable } from '../../core/thenable.js';
import { type ErrorReply, replyToThrown, UNREAD_STREAM } from '../../wire/error-reply.js';
import { unsendableReply } from '../../wire/values/faults.js';
import { type ItemSink, pumpItems } from './item-pump.js';
import type { Job } from './pacer.js';
import type { ServedCall } from './served-call.js';

const OVERDUE: ErrorReply = {
  message:
    "the call's deadline passed while the plugin worked on earlier calls, and it was not run",
  code: 'DEADLINE_EXCEEDED',
  kind: 'unavailable',
};

/** Gets an error, or else the reply as `encode` made it. A call that `streams` ends with neither. */
export type Done<Encoded> = (error: ErrorReply | undefined, encoded?: Encoded) => void;

/** A call as a transport hands it over. */
export interface Work<Encoded> {
  request: unknown;
  /** The size of the request on the wire, which counts towards the backlog's bound. */
  bytes: number;
  call: ServedCall;
  encode: (value: unknown) => Encoded;
  /** Set for a call that wants a stream. It gets each item as `encode` made it. */
  sink?: ItemSink<Encoded> | undefined;
  /** Whether all calls arrive in one async context, as on a stream of lines, so that none need be kept. */
  sharesContext?: boolean;
}

/** A task, whatever its encoding. */
export interface AnyTask extends Job {
  finish(error: ErrorReply): void;
}

/** What a task needs of its runner. */
export interface TaskOwner {
  execute(request: unknown, call: ServedCall): unknown;
  /** The task has had its reply. */
  answered(): void;
  /** The promise of the task's handler has settled. */
  settled(task: AnyTask): void;
}

/** One call, from its arrival to its reply: turns what the handler throws or returns into that reply. */
export class Task<Encoded> implements AnyTask {
  readonly #owner: TaskOwner;
  readonly #request: unknown;
  readonly #call: ServedCall;
  readonly #encode: Work<Encoded>['encode'];
  readonly #sink: Work<Encoded>['sink'];
  readonly #done: Done<Encoded>;
  #waited = false;
  #scope: AsyncResource | undefined;

  constructor(
    owner: TaskOwner,
    { request, call, encode, sink }: Work<Encoded>,
    done: Done<Encoded>,
  ) {
    this.#owner = owner;
    this.#request = request;
    this.#call = call;
    this.#encode = encode;
    this.#sink = sink;
    this.#done = done;
  }

  /** Marks a task that goes to the backlog. Its handler is to run in `scope`. */
  defer(scope: AsyncResource | undefined): void {
    this.#waited = true;
    this.#scope = scope;
  }

  start(now: number): boolean {
    if (this.#waited && this.#call.isOverdue(now)) {
      this.finish(OVERDUE);
      return true;
    }
    return this.#scope ? this.#scope.runInAsyncScope(this.#run, this) : this.#run();
  }

  finish(error: ErrorReply | undefined, encoded?: Encoded): void {
    this.#call.end();
    this.#done(error, encoded);
    this.#owner.answered();
  }

  #run(): boolean {
    let result: unknown;
    try {
      result = this.#owner.execute(this.#request, this.#call);
      if (this.#sink || isThenable(result)) {
        this.#await(result);
        return false;
      }
    } catch (thrown) {
      this.finish(replyToThrown(thrown));
      return true;
    }
    this.#succeed(result);
    return true;
  }

  #await(result: unknown): void {
    Promise.resolve(result).then(
      (value) => {
        this.#succeed(value);
        this.#owner.settled(this);
      },
      (thrown: unknown) => {
        this.finish(replyToThrown(thrown));
        this.#owner.settled(this);
      },
    );
  }

  #succeed(value: unknown): void {
    let encoded: Encoded;
    try {
      if (this.#sink && isAsyncIterable(value)) {
        this.#call.streams = true;
        const outlet = { call: this.#call, encode: this.#encode, sink: this.#sink };
        void pumpItems(value, outlet).then((error) => this.finish(error));
        return;
      }
      if (isAsyncGenerator(value)) {
        this.finish(UNREAD_STREAM);
        return;
      }
      encoded = this.#encode(value);
    } catch (error) {
      this.finish(unsendableReply(error));
      return;
    }
    this.finish(undefined, encoded);
  }
}

/** Other async iterables may have fields of their own, which are a good reply. */
function isAsyncGenerator(value: unknown): boolean {
  return (
    isAsyncIterable(value) && Object.prototype.toString.call(value) === '[object AsyncGenerator]'
  );
}
