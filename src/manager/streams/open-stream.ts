import { ErrorCode } from '../../core/error-code.js';
import { Fault } from '../../core/fault.js';
import { type Inbox, type InboxListener, NO_REPLY } from '../../core/streams/inbox.js';
import { formatDuration, MAX_DURATION_MS } from '../../core/timing.js';
import type { Outcome, StreamCounters } from '../../observability/counters.js';
import { type Cancellable, unwatchSignal, watchSignal } from '../../resilience/cancellation.js';
import type { Timed } from '../../resilience/deadlines.js';
import { type FailedCall, reportFailure } from '../call/call-error.js';
import type { ExecuteOptions } from '../call/call-options.js';
import type { Callbacks } from '../call/callbacks.js';
import type { ActiveStream, CallInstance, CallPlugin } from '../call/contracts.js';

const GIVEN_UP = new Fault(ErrorCode.Timeout, 'failed', 'the stream has been given up');

export const DONE: IteratorReturnResult<undefined> = Object.freeze({
  done: true,
  value: undefined,
});

/** The reason that a plugin's signal gets when nobody reads its stream any more. */
export function readerLeft(): DOMException {
  return new DOMException('the reader has left', 'AbortError');
}

/** What a call has made by the time of its stream's first item. */
export interface StreamStart {
  readonly call: FailedCall & { readonly options: ExecuteOptions };
  readonly plugin: CallPlugin;
  readonly instance: CallInstance;
  readonly callbacks: Callbacks;
  readonly inbox: Inbox;
}

/**
 * A stream after its first item. Its call has ended, so it holds no place in the plugin's queue or
 * limits, and is never repeated. It keeps its instance from closing until the plugin has sent all.
 */
export class OpenStream implements ActiveStream, InboxListener, Cancellable {
  flightIndex = -1;
  readonly #start: StreamStart;
  readonly #counters: StreamCounters;
  #onReady: (() => void) | undefined;
  #idleTimer: Timed | undefined;
  /** Set once the reader is to get no more items, with what its next read throws. */
  #closed: { failure?: { reason: unknown } } | undefined;

  constructor(start: StreamStart) {
    const { call, instance, callbacks, inbox } = (this.#start = start);
    this.#counters = call.route.calls.streamOpened();
    if (!inbox.ending) {
      instance.streams.add(this);
      callbacks.setStreaming(true);
      inbox.listen(this);
    }
    if (call.options.signal) watchSignal(call.options.signal, this);
  }

  /** Gives `undefined` if the plugin has yet to send the next item. Throws what the reader should get. */
  take(): IteratorResult<unknown, undefined> | undefined {
    const { inbox, plugin, call } = this.#start;
    if (!this.#closed && !inbox.isEmpty) {
      const value = inbox.take();
      const reply = inbox.replyIn(value);
      const fault = reply === NO_REPLY ? undefined : plugin.replyFault(reply, call.options.method);
      if (!fault) {
        this.#counters.items++;
        return { done: false, value };
      }
      this.#fail(fault);
    } else if (!this.#closed) {
      if (!inbox.ending) return undefined;
      if (inbox.ending === 'complete') this.#close('success');
      else this.#fail(inbox.ending);
    }
    if (this.#closed?.failure) throw this.#closed.failure.reason;
    return DONE;
  }

  /** Calls back once, when `take` has something to give. */
  whenReady(callback: () => void): void {
    this.#onReady = callback;
    if (this.#idleTimer) return;
    this.#watchIdleTime();
    this.#start.inbox.onWaiting?.();
  }

  itemArrived(): void {
    this.#wakeReader();
  }

  feedEnded(): void {
    const { instance, callbacks, inbox } = this.#start;
    instance.streams.remove(this);
    callbacks.setStreaming(false);
    if (inbox.ending !== 'complete') callbacks.cancelAll();
    this.#wakeReader();
  }

  /** The reader has left. With a `reason`, a later read throws that. */
  cancel(reason?: unknown): void {
    if (this.#closed) return;
    this.#close('cancelled', reason === undefined ? undefined : { reason });
  }

  cutOff(fault: Fault): void {
    this.#start.inbox.abort(fault);
  }

  /** The timer also keeps the process alive while a reader waits, as a call's deadline does. */
  #watchIdleTime(): void {
    const { call, instance } = this.#start;
    const limitMs = instance.streamIdleMs;
    this.#idleTimer = call.route.services.deadlines.after(limitMs ?? MAX_DURATION_MS, () => {
      if (limitMs === undefined) this.#watchIdleTime();
      else {
        const message = `the stream had no item for ${formatDuration(limitMs)} (connection.stream_idle_timeout)`;
        this.cutOff(new Fault(ErrorCode.Timeout, 'failed', message));
      }
    });
  }

  #wakeReader(): void {
    const onReady = this.#onReady;
    if (!onReady) return;
    if (this.#idleTimer) this.#start.call.route.services.deadlines.remove(this.#idleTimer);
    this.#onReady = this.#idleTimer = undefined;
    onReady();
  }

  #fail(cause: Fault): void {
    const { code, failureClass, message, details } = cause;
    // Items have been delivered, so no fault may claim that the plugin did no work.
    const fault = failureClass === 'refused' ? cause : new Fault(code, 'failed', message, details);
    const reason = reportFailure(this.#start.call, fault, this.#start.plugin);
    this.#close(fault.failureClass, { reason }, code);
  }

  #close(outcome: Outcome, failure?: { reason: unknown }, code?: ErrorCode): void {
    const { call, inbox } = this.#start;
    this.#closed = { failure };
    if (call.options.signal) unwatchSignal(call.options.signal, this);
    this.#counters.ended(outcome);
    call.trace?.end(outcome, code);
    inbox.abort(GIVEN_UP, failure?.reason ?? readerLeft());
    this.#wakeReader();
  }
}
