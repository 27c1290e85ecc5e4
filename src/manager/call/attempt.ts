import type { Exchange } from '../../core/exchange.js';
import { asFault, type Fault } from '../../core/fault.js';
import { NO_TEXT, type TextMap } from '../../core/plugin.js';
import { formatDuration } from '../../core/timing.js';
import type { Outcome } from '../../observability/counters.js';
import type { Trace } from '../../observability/trace.js';
import type { Phase } from '../../resilience/circuit-breaker.js';
import type { Timed } from '../../resilience/deadlines.js';
import { comesTooLate, isTimeout, type Verdict } from '../../resilience/failure-policy.js';
import type { SentCall } from '../../resilience/load/sent-call.js';
import { Callbacks, isDeadlocked } from './callbacks.js';
import type {
  ActiveAttempt,
  AttemptOwner,
  CallInstance,
  CallPlugin,
  Choice,
  Place,
  Waiter,
} from './contracts.js';
import { BREAKER_OPEN, DEADLOCK, TOO_MANY_STREAMS } from './refusals.js';
import { attemptCutOff } from './timeouts.js';
import { judgeFault, judgeWait } from './verdicts.js';
import { type Witness, witnessFor } from './witness.js';

/** One try at one plugin: steps 4 to 8 of the list in call.ts, in order. */
export class Attempt implements Exchange, Waiter, ActiveAttempt, SentCall {
  flightIndex = -1;
  sent = false;
  onCancel: Exchange['onCancel'];
  attempt = 0;
  sentAt = 0;
  sequence = 0;
  load = 0;
  headers: TextMap;
  readonly plugin: CallPlugin;
  /** Set once it is handed over. */
  instance: CallInstance | undefined;
  trace: Trace | undefined;
  readonly #call: AttemptOwner<Attempt>;
  readonly #choice: Choice;
  #state: 'new' | 'admitted' | 'ended' = 'new';
  #place: Place | undefined;
  #ticket: Phase | undefined;
  #timer: Timed | undefined;
  #callbacks: Callbacks | undefined;
  #witness: Witness | undefined;

  constructor(call: AttemptOwner<Attempt>, choice: Choice) {
    this.#call = call;
    this.#choice = choice;
    this.plugin = choice.plugin;
    this.headers = call.options.headers ?? NO_TEXT;
  }

  get requestId(): string {
    return this.#call.requestId;
  }

  get hasGeneratedId(): boolean {
    return this.#call.options.requestId === undefined;
  }

  get metadata(): TextMap {
    return this.#call.options.metadata ?? NO_TEXT;
  }

  get method(): string | undefined {
    return this.#call.options.method;
  }

  get wantsStream(): boolean {
    return this.#call.wantsStream;
  }

  get ended(): boolean {
    return this.#state === 'ended';
  }

  get callbacks(): Callbacks {
    return (this.#callbacks ??= new Callbacks(this, this.#call, this.instance as CallInstance));
  }

  get maxRetries(): number {
    return this.#call.maxRetries;
  }

  get dueAt(): number {
    return Math.min(this.#call.dueAt, this.#timer?.dueAt ?? Infinity);
  }

  get timeoutMs(): number {
    return Math.max(0, this.dueAt - performance.now());
  }

  get allowedMs(): number {
    const { timeoutMs, route } = this.#call;
    return Math.min(timeoutMs, route.policy.retry.attempt_timeout ?? Infinity);
  }

  get usualMs(): number {
    const { usualMs, route } = this.#call;
    return Math.min(usualMs, route.policy.retry.attempt_timeout ?? Infinity);
  }

  /** Step 4: the plugin's state, its request schema, its in-flight cap and its breaker. @notInlined */
  start(now: number): void {
    const { plugin } = this;
    const refusal = this.#choice.refusal ?? plugin.admit(this.#call.request, this.method);
    if (refusal) {
      this.reject(refusal);
      return;
    }
    this.#state = 'admitted';
    const { instance } = plugin;
    if (instance?.breaker?.admits === false) this.reject(BREAKER_OPEN);
    else if (this.wantsStream && instance?.takesStream === false) this.reject(TOO_MANY_STREAMS);
    else if (instance && plugin.queue.letsThrough(instance, now)) this.#handOver(instance, now);
    else this.#wait(now);
  }

  /** Step 5: the plugin's queue, which calls one of the methods of `Waiter`. */
  #wait(queuedAt: number): void {
    const { dueAt, chain } = this.#call;
    const { instance, drainingInstance, queue } = this.plugin;
    // The next instance starts only after the drain, which waits for this callback.
    if (chain?.isDraining && drainingInstance && queue.letsAhead(drainingInstance, queuedAt)) {
      this.#handOver(drainingInstance, queuedAt);
      return;
    }
    this.#place = { waiter: this, queuedAt, dueAt, previous: undefined, next: undefined };
    this.#startTimer();
    if (chain && instance && isDeadlocked(instance)) this.reject(DEADLOCK);
    else queue.add(this.#place);
  }

  isHeldUp(suspects: Set<CallInstance>): boolean {
    if (this.instance) return this.#callbacks?.isHeldUp(suspects) ?? false;
    const { instance } = this.plugin;
    return instance !== undefined && isDeadlocked(instance, suspects);
  }

  leaveQueue(instance: CallInstance, now: number): void {
    this.#stopTimer();
    this.#timer = undefined;
    this.#call.resume(() => this.#handOver(instance, now));
  }

  failUnsent(instance: CallInstance, fault: Fault): void {
    if (this.ended) return;
    this.#enter(instance, performance.now());
    this.reject(fault);
  }

  expire(): void {
    if (this.dueAt === this.#call.dueAt) this.#call.expire();
    else this.cutOff(`an attempt timed out after ${formatDuration(this.allowedMs)}`, false);
  }

  /** Step 6: the breaker's ticket, and the counts. */
  #enter(instance: CallInstance, now: number): void {
    this.instance = instance;
    this.sentAt = now;
    this.#ticket = instance.breaker?.acquire();
    this.attempt = this.#call.countAttempt();
    instance.attempts.add(this);
    this.load = instance.attempts.size;
    this.sequence = instance.load.send(this.load, now);
    this.#choice.handedOver?.();
  }

  /** Step 7: the transport, under `attempt_timeout` and the attempt's span. @notInlined */
  #handOver(instance: CallInstance, now: number): void {
    const call = this.#call;
    this.#enter(instance, now);
    if (call.route.policy.retry.attempt_timeout !== undefined) this.#startTimer();
    if (this.#ticket) this.#witness = witnessFor(this, instance, this.#ticket, call);
    if (call.trace) this.#sendTraced(instance, call.trace);
    else this.#send(instance);
  }

  #sendTraced(instance: CallInstance, parent: Trace): void {
    this.trace = parent.ofAttempt(this.plugin.name, this.plugin.transportName, this.attempt);
    if (!this.trace) this.#send(instance);
    else {
      this.headers = { ...this.headers, ...this.trace.headers };
      this.trace.run(() => this.#send(instance));
    }
  }

  #send({ transport }: CallInstance): void {
    try {
      transport.send(this.#call.request, this.#witness ?? this);
    } catch (error) {
      this.reject(asFault(error));
    }
  }

  /** Step 8: the transport answers here, or through `reject`. @notInlined */
  resolve(value: unknown): void {
    if (this.ended) return;
    const now = this.#call.clock.now();
    const instance = this.instance as CallInstance;
    instance.load.succeeded(this, instance.attempts.size, now);
    this.#leavePlugin();
    this.#leaveInstance('success', 'success', undefined, now);
    this.#call.attemptSucceeded(this, value, now);
  }

  reject(fault: Fault): void {
    if (this.ended) return;
    if (fault.details.resend && !this.sent) this.move();
    // A plugin that honours the deadline answers with an error, which a busy host may read first.
    else if (this.sent && comesTooLate(fault, this.dueAt, performance.now())) this.expire();
    else this.#fail(fault);
  }

  #fail(fault: Fault): void {
    if (this.ended) return;
    this.#end(fault.failureClass, fault);
    if (fault.details.broken) this.#callbacks?.cancelAll();
    this.#call.attemptFailed(this, fault);
  }

  /** The call has ended without this attempt. `timeout` is given if its deadline ended it. */
  abandon(reason: unknown, timeout?: Fault): void {
    if (this.ended) return;
    if (!timeout) this.#end('cancelled');
    else this.#end(this.sent ? 'failed' : 'stopped', timeout);
    this.#cancel(reason);
  }

  cutOff(reason: string, blameless: boolean): void {
    const fault = attemptCutOff(reason, this.sent, blameless);
    this.#fail(fault);
    this.#cancel(fault);
  }

  move(): void {
    this.abandon(undefined);
    this.#call.attemptMoved(this);
  }

  /** `attempt_timeout` bounds the wait for room, and then the time at the plugin. */
  #startTimer(): void {
    const { policy, services } = this.#call.route;
    const limitMs = policy.retry.attempt_timeout;
    if (limitMs === undefined) return;
    this.#timer = services.deadlines.after(limitMs, () => {
      if (!this.instance && !this.plugin.queue.waitsForRoom) this.#startTimer();
      else this.expire();
    });
  }

  #stopTimer(): void {
    if (this.#timer) this.#call.route.services.deadlines.remove(this.#timer);
  }

  #cancel(reason: unknown): void {
    const { onCancel } = this;
    this.onCancel = undefined;
    onCancel?.(reason);
    this.#callbacks?.cancelAll();
  }

  /** Ends an attempt that did not succeed. */
  #end(outcome: Outcome, fault?: Fault): void {
    const { plugin, instance } = this;
    const now = performance.now();
    const timedOut = fault !== undefined && isTimeout(fault, this.dueAt, now);
    this.#leavePlugin();
    if (this.#place) {
      plugin.queue.remove(this.#place);
      if (timedOut) plugin.queue.missed(this.#place);
    }
    if (!instance) {
      this.#choice.ended?.({ outcome, verdict: 'neutral', fault, tookMs: undefined });
      if (timedOut && plugin.instance) judgeWait(this, plugin.instance, now);
      return;
    }
    const verdict = judgeFault(this, instance, fault, now);
    // An unsent request must not stay, since its caller is told that no work was done.
    const mayStay = timedOut && this.sent && verdict === 'neutral';
    if (mayStay && this.#ticket && this.#witness?.stay(this.#ticket)) this.#ticket = undefined;
    this.#leaveInstance(outcome, verdict, fault, now);
  }

  #leavePlugin(): void {
    if (this.#state === 'admitted') this.plugin.release();
    this.#state = 'ended';
    this.#stopTimer();
  }

  #leaveInstance(outcome: Outcome, verdict: Verdict, fault: Fault | undefined, now: number): void {
    const instance = this.instance as CallInstance;
    const tookMs = now - this.sentAt;
    this.#choice.ended?.({ outcome, verdict, fault, tookMs });
    if (this.#ticket) instance.breaker?.record(this.#ticket, verdict);
    instance.countAttempt(outcome, tookMs);
    this.trace?.end(outcome, fault?.code);
    instance.attempts.remove(this);
    this.plugin.queue.wake();
  }
}
