import { AsyncResource } from 'node:async_hooks';
import { performance as realClock } from 'node:perf_hooks';
import { ErrorCode } from '../../core/error-code.js';
import { Fault } from '../../core/fault.js';
import { Inbox } from '../../core/streams/inbox.js';
import { isAsyncIterable } from '../../core/streams/iterables.js';
import { isSpent } from '../../core/streams/spent-requests.js';
import { MAX_DURATION_MS } from '../../core/timing.js';
import type { Outcome } from '../../observability/counters.js';
import { Trace } from '../../observability/trace.js';
import { unwatchSignal, watchSignal } from '../../resilience/cancellation.js';
import type { Timed } from '../../resilience/deadlines.js';
import { Attempt } from './attempt.js';
import { reportFailure } from './call-error.js';
import { copyOptions, type ExecuteOptions, NO_OPTIONS, optionsFault } from './call-options.js';
import type {
  ActiveCall,
  AttemptOwner,
  CallChain,
  Caller,
  CallHistory,
  CallInstance,
  CallPlugin,
  CallPolicy,
  CallRoute,
  InnerCall,
  MethodPolicy,
} from './contracts.js';
import { type RecoveringCall, Recovery } from './recovery.js';
import { NO_STREAM } from './refusals.js';
import { newRequestId } from './request-id.js';
import { callTimedOut } from './timeouts.js';

const SETTLED = Promise.resolve();

/**
 * One `execute` from start to end, or a stream up to its first item. The steps, which this file and attempt.ts take in order:
 *
 *  1. Read the options, and fix the deadline.                       Call constructor
 *  2. Refuse a call that is invalid, cancelled or out of time.      Call.start
 *  3. Ask the route for a plugin.                                   Call.#launch
 *  4. Pass the plugin's state, schema, in-flight cap and breaker.   Attempt.start
 *  5. If there is no room or no token, wait in the plugin's queue.  Attempt.#wait
 *  6. Take the breaker's ticket, and count the attempt.             Attempt.#enter
 *  7. Hand the request to the transport.                            Attempt.#handOver
 *  8. Judge and count the attempt.                                  Attempt.resolve, reject
 *  9. Check the reply; or retry, fail over or give up.              Call.attemptSucceeded, attemptFailed
 * 10. Count how the call ended, and answer the caller.              Call.#end
 */
export class Call
  implements Timed, ActiveCall, CallHistory, AttemptOwner<Attempt>, RecoveringCall, InnerCall
{
  heapIndex = -1;
  flightIndex = -1;
  readonly route: CallRoute;
  readonly request: unknown;
  readonly options: ExecuteOptions;
  readonly requestId: string;
  readonly timeoutMs: number;
  readonly dueAt: number;
  readonly trace: Trace | undefined;
  readonly clock = performance;
  /** As it was when the call began. */
  readonly #policy: CallPolicy;
  /** Set if the host knows the method. Only such a method's name becomes a label. */
  readonly #knownMethod: MethodPolicy | undefined;
  readonly #startedAt: number;
  readonly #caller: Caller;
  readonly #invalid: Fault | undefined;
  #attempts = 0;
  /** The attempt under way, and beside it the hedge. */
  #primary: Attempt | undefined;
  #secondary: Attempt | undefined;
  /** Made only once an attempt has failed or is slow, so a call that goes well pays nothing for it. */
  #recovery: Recovery | undefined;
  #ended = false;
  #hedgeTimer: Timed | undefined;
  #callerContext: AsyncResource | undefined;

  /** Step 1. */
  constructor(route: CallRoute, request: unknown, options: ExecuteOptions, caller: Caller) {
    this.#invalid = options === NO_OPTIONS ? undefined : optionsFault(options);
    const own = options === NO_OPTIONS || this.#invalid ? NO_OPTIONS : copyOptions(options);
    this.route = route;
    this.request = request;
    this.options = own;
    this.#caller = caller;
    this.#policy = route.policy;
    this.#knownMethod = route.methodPolicy(own.method);
    this.requestId = own.requestId ?? newRequestId();
    this.#startedAt = this.clock.now();
    const ownMs = Math.min(own.timeout ?? this.usualMs, MAX_DURATION_MS);
    this.timeoutMs = caller.chain ? Math.min(ownMs, caller.chain.timeLeftMs) : ownMs;
    this.dueAt = this.#startedAt + this.timeoutMs;
    this.trace = Trace.ofCall(route.name, this.requestId, this.method);
  }

  /** The method that the caller named, or that serves calls which name none. */
  get method(): string | undefined {
    return this.options.method ?? this.#knownMethod?.name;
  }

  get maxRetries(): number {
    return this.options.maxRetries ?? this.#policy.retry.max_retries;
  }

  get usualMs(): number {
    return this.#knownMethod?.timeoutMs ?? this.#policy.timeoutMs;
  }

  /** A streamed request cannot be sent twice, whatever the method. */
  get idempotent(): boolean {
    const byConfig = this.#knownMethod?.idempotent ?? this.#policy.idempotent;
    return (this.options.idempotent ?? byConfig) && !isSpent(this.request);
  }

  get wantsStream(): boolean {
    return this.#caller.wantsStream === true;
  }

  get chain(): CallChain | undefined {
    return this.#caller.chain;
  }

  /** How many attempts have been handed to a transport. */
  get attempts(): number {
    return this.#attempts;
  }

  get current(): CallPlugin | undefined {
    return this.#primary?.plugin;
  }

  get tried(): CallHistory['tried'] {
    return this.#recovery?.tried;
  }

  get passedOver(): CallHistory['passedOver'] {
    return this.#recovery?.passedOver;
  }

  get mayHaveRun(): boolean {
    return Boolean(this.#primary?.sent || this.#secondary?.sent || this.#recovery?.mayHaveRun);
  }

  /** Step 2. @notInlined */
  start(): void {
    const { route } = this;
    const { signal } = this.options;
    if (this.#invalid) this.fail(this.#invalid);
    else if (signal?.aborted) this.cancel(signal.reason);
    else if (this.dueAt <= this.#startedAt) this.expire();
    else {
      route.inFlight.add(this);
      route.budget.countCall(this.#startedAt);
      this.#launch(this.#startedAt);
      if (signal || !this.#mayEndAtOnce) this.#watchClockAndSignal();
      else void SETTLED.then(() => this.#watchClockAndSignal());
    }
  }

  /** Step 3. */
  #launch(now: number): void {
    const choice = this.route.choose(this);
    if (choice instanceof Fault) {
      this.#recover().attemptFailed(choice, undefined);
      return;
    }
    const attempt = new Attempt(this, choice);
    if (this.#primary) this.#secondary = attempt;
    else this.#primary = attempt;
    attempt.start(now);
  }

  /** Step 3 again, for a retry, a failover or a hedge. */
  relaunch(): void {
    this.resume(() => this.#launch(performance.now()));
  }

  /** Timers and sockets are shared, so without this a plugin would see another caller's AsyncLocalStorage. */
  resume(work: () => void): void {
    if (this.#callerContext) this.#callerContext.runInAsyncScope(work);
    else work();
  }

  countAttempt(): number {
    return ++this.#attempts;
  }

  innerCall(name: string, request: unknown, options: ExecuteOptions, caller: Caller): InnerCall {
    return new Call(this.route.services.routeForCallback(name), request, options, caller);
  }

  isHeldUp(suspects: Set<CallInstance>): boolean {
    return !this.#secondary && (this.#primary?.isHeldUp(suspects) ?? false);
  }

  /** Step 9, after a reply. @notInlined */
  attemptSucceeded(attempt: Attempt, value: unknown, now: number): void {
    this.#forget(attempt);
    const { plugin } = attempt;
    let fault: Fault | undefined;
    if (!this.wantsStream) fault = plugin.replyFault(value, this.options.method);
    else if (!(value instanceof Inbox)) fault = NO_STREAM;
    if (fault) {
      this.fail(fault, plugin);
      return;
    }
    this.#end('success', now, undefined);
    this.route.callLog.succeeded(this, now - this.#startedAt);
    if (!this.wantsStream) this.#caller.resolve(value);
    else {
      const { instance, callbacks } = attempt;
      this.#caller.resolve({ call: this, plugin, instance, callbacks, inbox: value });
    }
  }

  /** Step 9, after a fault. */
  attemptFailed(attempt: Attempt, fault: Fault): void {
    this.#forget(attempt);
    if (!this.#ended) this.#recover().attemptFailed(fault, attempt.plugin);
  }

  attemptMoved(attempt: Attempt): void {
    this.#forget(attempt);
    if (attempt.instance) this.#attempts--;
    this.relaunch();
  }

  /** `plugin` is where the fault came from, if it came from a plugin. */
  fail(fault: Fault, plugin?: CallPlugin): void {
    if (this.#ended) return;
    this.#end(fault.failureClass, performance.now(), fault);
    this.#caller.reject(reportFailure(this, fault, plugin));
  }

  cancel(reason: unknown): void {
    if (this.#ended) return;
    this.#end('cancelled', performance.now(), undefined, reason);
    this.#caller.reject(reason);
  }

  expire(): void {
    if (this.#recovery?.giveUpIfWaiting()) return;
    this.fail(callTimedOut(this.timeoutMs, this.mayHaveRun), this.current);
  }

  /** Step 10. */
  #end(outcome: Outcome, now: number, fault: Fault | undefined, reason: unknown = fault): void {
    const { route } = this;
    const { deadlines, recordDuration } = route.services;
    const tookMs = now - this.#startedAt;
    this.#ended = true;
    deadlines.remove(this);
    if (this.#hedgeTimer) deadlines.remove(this.#hedgeTimer);
    if (this.options.signal) unwatchSignal(this.options.signal, this);
    if (this.#primary) this.#abandonAttempts(fault, reason);
    this.#recovery?.end();
    route.calls.record(outcome, tookMs);
    if (this.method !== undefined)
      route.calls.ofMethod(this.#knownMethod?.name).record(outcome, tookMs);
    recordDuration?.(route.name, tookMs);
    // The span of a stream ends with its last item.
    if (outcome !== 'success' || !this.wantsStream) this.trace?.end(outcome, fault?.code);
    route.inFlight.remove(this);
  }

  /** Attempts that are cut short count as failures only if the deadline cut them. */
  #abandonAttempts(fault: Fault | undefined, reason: unknown): void {
    const isTimeout = fault?.code === ErrorCode.Timeout && !fault.details.blameless;
    for (const attempt of [this.#primary, this.#secondary])
      attempt?.abandon(reason, isTimeout ? fault : undefined);
  }

  /** Whether to wait a microtask before watching. Not on a fake clock, which could pass the deadline meanwhile. */
  get #mayEndAtOnce(): boolean {
    const transport = this.#primary?.instance?.transport;
    return transport?.mayAnswerAtOnce === true && !this.wantsStream && this.clock === realClock;
  }

  /** Done after the first launch, since a call that ends at once needs no timer and no listener. */
  #watchClockAndSignal(): void {
    if (this.#ended) return;
    const { signal } = this.options;
    const { hedgeAfterMs } = this.#policy;
    this.#callerContext = new AsyncResource('plugyard');
    this.route.services.deadlines.add(this);
    if (hedgeAfterMs !== undefined) this.#planHedge(hedgeAfterMs);
    if (signal?.aborted) this.cancel(signal.reason);
    else if (signal) watchSignal(signal, this);
  }

  #planHedge(afterMs: number): void {
    // Two copies could not share the items of a stream, in either direction.
    if (!this.idempotent || this.wantsStream || isAsyncIterable(this.request)) return;
    this.#hedgeTimer = this.route.services.deadlines.after(afterMs, () => this.#recover().hedge());
  }

  #forget(attempt: Attempt): void {
    if (attempt === this.#primary) this.#primary = this.#secondary;
    this.#secondary = undefined;
  }

  #recover(): Recovery {
    return (this.#recovery ??= new Recovery(this));
  }
}
