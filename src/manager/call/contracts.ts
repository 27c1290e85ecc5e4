import type { ResolvedRetry } from '../../config/types/resolved-types.js';
import type { Fault } from '../../core/fault.js';
import type { Linked } from '../../core/linked-list.js';
import type { CallCounters, Outcome } from '../../observability/counters.js';
import type { CallLog } from '../../observability/logs/call-log.js';
import type { Log } from '../../observability/logs/log.js';
import type { Trace } from '../../observability/trace.js';
import type { Cancellable } from '../../resilience/cancellation.js';
import type { CircuitBreaker } from '../../resilience/circuit-breaker.js';
import type { Deadlines } from '../../resilience/deadlines.js';
import type { Verdict } from '../../resilience/failure-policy.js';
import type { InFlight, Tracked } from '../../resilience/in-flight.js';
import type { PluginLoad } from '../../resilience/load/plugin-load.js';
import type { RetryBudget } from '../../resilience/retry-budget.js';
import type { Transport } from '../../transports/transport.js';
import type { ExecuteOptions } from './call-options.js';

// All that calls and routes know of each other. Routes import this file; calls import no route.

/** What all the calls of one manager share. */
export interface CallServices {
  readonly deadlines: Deadlines;
  /** Set if an OpenTelemetry meter wants each call's duration. */
  readonly recordDuration: ((route: string, tookMs: number) => void) | undefined;
  /** The route for a callback, which may be one that is draining. Throws if there is none. */
  routeForCallback(name: string): CallRoute;
}

/** What governs a call as a whole. */
export interface CallPolicy {
  timeoutMs: number;
  idempotent: boolean;
  retry: ResolvedRetry;
  hedgeAfterMs: number | undefined;
}

/** What a method that the host knows has in place of its route's policy. */
export interface MethodPolicy {
  readonly name: string;
  readonly idempotent: boolean | undefined;
  readonly timeoutMs: number | undefined;
}

/** The name that was called, plugin or group, as a call sees it. */
export interface CallRoute {
  readonly name: string;
  readonly policy: CallPolicy;
  readonly services: CallServices;
  readonly log: Log;
  readonly callLog: CallLog;
  readonly calls: CallCounters;
  readonly inFlight: InFlight<ActiveCall>;
  readonly budget: RetryBudget;
  /** With no name, the method that serves such calls. Gives `undefined` for a method that is not known. */
  methodPolicy(name: string | undefined): MethodPolicy | undefined;
  /** Chooses the plugin for a call's next attempt, or says why there is none. */
  choose(call: CallHistory): Choice | Fault;
  /** Whether a plugin that this call has not tried could take it now. */
  hasUntried(call: CallHistory): boolean;
}

/** What a group must know of a call to choose a member for it. */
export interface CallHistory {
  readonly options: Pick<ExecuteOptions, 'key' | 'prefer' | 'method'>;
  readonly wantsStream: boolean;
  /** The plugin that has an attempt of this call now. */
  readonly current: CallPlugin | undefined;
  /** Plugins that have failed this call, oldest first, each with the end of its Retry-After. */
  readonly tried: ReadonlyMap<CallPlugin, { notBefore: number }> | undefined;
  /** Members whose own limits held the present attempt back, each with the reason. */
  readonly passedOver: ReadonlyMap<CallPlugin, Fault> | undefined;
}

/** The plugin for one attempt. A group also wants to hear what became of the attempt. */
export interface Choice {
  readonly plugin: CallPlugin;
  /** Set if the plugin cannot take the attempt, since none of its replicas can. */
  readonly refusal?: Fault | undefined;
  handedOver?(): void;
  ended?(end: AttemptEnd): void;
}

export interface AttemptEnd {
  outcome: Outcome;
  verdict: Verdict;
  fault: Fault | undefined;
  /** Absent if the attempt never reached a transport. */
  tookMs: number | undefined;
}

/** One plugin, or one replica of a plugin, as an attempt sees it. */
export interface CallPlugin {
  readonly name: string;
  /** Set for a replica: the plugin as a whole, whose name it shares. */
  readonly replicaOf?: CallPlugin;
  readonly transportName: string;
  readonly secrets: { redact(text: string): string; safeCause(cause: unknown): unknown };
  /** Why the plugin takes no calls at all, if it does not. */
  readonly closedFor: Fault | undefined;
  /** Absent while a reload replaces the plugin. */
  readonly instance: CallInstance | undefined;
  /** The instance that a `recreate` reload has taken out of service, until it closes. */
  readonly drainingInstance: CallInstance | undefined;
  readonly queue: CallQueue;
  /** Counts an attempt in until `release`, or says why the plugin cannot take it. */
  admit(request: unknown, method: string | undefined): Fault | undefined;
  release(): void;
  /** The fault for a reply, or an item of a stream, that does not match `response_schema`. */
  replyFault(reply: unknown, method: string | undefined): Fault | undefined;
}

/** A plugin's queue, as an attempt sees it. */
export interface CallQueue {
  /** False while its calls wait for a token, or for a reload to bring an instance. */
  readonly waitsForRoom: boolean;
  /** Whether an attempt may go ahead without waiting. If so, it has been given its token. */
  letsThrough(instance: CallInstance, now: number): boolean;
  /** As `letsThrough`, whoever else is waiting. */
  letsAhead(instance: CallInstance, now: number): boolean;
  add(place: Place): void;
  remove(place: Place): void;
  /** The attempt that had this place has run out of time, in the queue or after it. */
  missed(place: Place): void;
  /** There may be room now. */
  wake(): void;
}

/** An attempt's place in a queue. */
export interface Place extends Linked<Place> {
  readonly waiter: Waiter;
  readonly queuedAt: number;
  readonly dueAt: number;
}

/** A waiting attempt, as the queue sees it. After any of these, the attempt waits no longer. */
export interface Waiter {
  leaveQueue(instance: CallInstance, now: number): void;
  reject(fault: Fault): void;
  /** Ends as an attempt that tried to reach `instance`, and could not. */
  failUnsent(instance: CallInstance, fault: Fault): void;
  expire(): void;
  /** Starts again from the route, at no cost to the call. */
  move(): void;
}

/** The running transport of a plugin, with its breaker, as an attempt sees it. */
export interface CallInstance {
  readonly transport: Transport;
  readonly breaker: CircuitBreaker | undefined;
  readonly attempts: InFlight<ActiveAttempt>;
  readonly witnesses: InFlight<StayingWitness>;
  readonly streams: InFlight<ActiveStream>;
  readonly load: PluginLoad;
  readonly canCall: readonly string[];
  readonly streamIdleMs: number | undefined;
  /** The calls that its plugin has made to other names, and that have not ended. */
  callbacksUnderWay: number;
  /** False while its open streams are at `max_in_flight`. */
  readonly takesStream: boolean;
  /** The `max_concurrency` in force, for all workers together. */
  limit(now: number): number;
  /** How many more attempts it takes now, under the transport's limits and `max_concurrency`. */
  room(now: number): number;
  /** As `room`, but cheap enough for every call. */
  hasRoom(now: number): boolean;
  roomChanged(): void;
  countAttempt(outcome: Outcome, tookMs: number): void;
  /** Whether no earlier attempt has reported the crash or broken connection that ended this one. */
  isNewBreak(attemptStartedAt: number, now: number): boolean;
}

/** A request whose caller has gone, and which stays with the plugin to see whether it answers. */
export interface StayingWitness extends Tracked {
  dismiss(): void;
}

/** A call in flight, as a drain sees it. */
export interface ActiveCall extends Tracked {
  /** Whether some attempt may have done the work. */
  readonly mayHaveRun: boolean;
  fail(fault: Fault): void;
}

/** A stream that a plugin is still sending, as a drain sees it. */
export interface ActiveStream extends Tracked {
  cutOff(fault: Fault): void;
}

/** An attempt that a transport holds, as a swap or a drain sees it. */
export interface ActiveAttempt extends Tracked {
  readonly sent: boolean;
  /** Starts again from the route, at no cost to the call. Only for an attempt that is unsent. */
  move(): void;
  /** Ends the attempt with a timeout, and leaves the call to decide on another. */
  cutOff(reason: string, blameless: boolean): void;
  /** Whether it waits for a deadlocked instance, itself or through a callback. */
  isHeldUp(suspects: Set<CallInstance>): boolean;
}

/** Who waits for a call, and for what. */
export interface Caller {
  /** A stream gets a `StreamStart` at its first item. */
  resolve(value: unknown): void;
  reject(reason: unknown): void;
  readonly wantsStream?: boolean;
  readonly chain?: CallChain;
}

/** The call that a plugin is serving, as its callbacks see it. */
export interface CallChain {
  /** 1 for the callbacks of a call from the host's own code. */
  readonly depth: number;
  readonly timeLeftMs: number;
  /** Whether the instance that calls back has been taken out of service. */
  readonly isDraining: boolean;
}

/** A callback, as the call that made it sees it. */
export interface InnerCall extends Cancellable, Pick<ActiveAttempt, 'isHeldUp'> {
  start(): void;
}

/** The call, as its attempts see it. */
export interface AttemptOwner<Attempt = never> {
  readonly route: CallRoute;
  readonly request: unknown;
  readonly options: ExecuteOptions;
  readonly requestId: string;
  readonly maxRetries: number;
  readonly timeoutMs: number;
  /** The timeout that the call would have if its caller had set none. */
  readonly usualMs: number;
  readonly dueAt: number;
  /** `performance`, which is read once for a call, since that global is a slow getter. */
  readonly clock: { now(): number };
  readonly trace: Trace | undefined;
  readonly wantsStream: boolean;
  /** Set for a callback. */
  readonly chain: CallChain | undefined;
  /** Makes a call for the plugin that serves this one. Throws if there is no such name. */
  innerCall(name: string, request: unknown, options: ExecuteOptions, caller: Caller): InnerCall;
  /** Counts an attempt that is about to reach a transport, and gives its number. */
  countAttempt(): number;
  /** Runs `work` in the async context of the caller. */
  resume(work: () => void): void;
  expire(): void;
  attemptSucceeded(attempt: Attempt, value: unknown, now: number): void;
  attemptFailed(attempt: Attempt, fault: Fault): void;
  /** The attempt was never sent, and another must take its place. */
  attemptMoved(attempt: Attempt): void;
}
