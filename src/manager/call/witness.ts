import type { Exchange } from '../../core/exchange.js';
import { Fault } from '../../core/fault.js';
import { ErrorCode } from '../../core/error-code.js';
import { Inbox } from '../../core/streams/inbox.js';
import { isAsyncIterable } from '../../core/streams/iterables.js';
import type { Phase } from '../../resilience/circuit-breaker.js';
import type { Deadlines, Timed } from '../../resilience/deadlines.js';
import { isOutOfTime, type Verdict, verdictOf } from '../../resilience/failure-policy.js';
import type { SentCall } from '../../resilience/load/sent-call.js';
import { ForwardingExchange } from '../../transports/forwarding-exchange.js';
import type { AttemptOwner, CallInstance, StayingWitness } from './contracts.js';

const GIVEN_UP = new Fault(ErrorCode.Timeout, 'failed', 'timed out');

type WitnessedCall = Pick<AttemptOwner, 'request' | 'route'>;

/** Makes a witness of an attempt that is about to be sent, if the breaker needs one. */
export function witnessFor(
  attempt: Exchange & SentCall,
  instance: CallInstance,
  ticket: Phase,
  call: WitnessedCall,
): Witness | undefined {
  if (ticket.state === 'closed' && !instance.load.blame.hasDoubts) return undefined;
  return witnessInDoubt(attempt, instance, ticket, call);
}

function witnessInDoubt(
  attempt: Exchange & SentCall,
  instance: CallInstance,
  ticket: Phase,
  call: WitnessedCall,
): Witness | undefined {
  const { breaker, load } = instance;
  if (!breaker) return undefined;
  // A witness outlives its call, and would go on reading the caller's iterable.
  if (isAsyncIterable(call.request)) return undefined;
  const needed = ticket.state === 'closed' ? breaker.failuresNeeded : 'trial';
  const dueAt = load.blame.witnessDeadline(attempt, needed);
  const { deadlines } = call.route.services;
  return dueAt === undefined ? undefined : new Witness(attempt, { instance, deadlines, dueAt });
}

/**
 * Stands between an attempt and the transport, with a later deadline. If the caller's time runs out,
 * the request stays with the plugin, to tell the breaker whether the plugin answers at all.
 */
export class Witness extends ForwardingExchange implements Timed, StayingWitness {
  heapIndex = -1;
  flightIndex = -1;
  readonly dueAt: number;
  readonly #instance: CallInstance;
  readonly #deadlines: Deadlines;
  readonly #sentAt = performance.now();
  /** Set while it stays without its attempt. */
  #ticket: Phase | undefined;
  #answered = false;

  constructor(
    attempt: Exchange,
    { instance, deadlines, dueAt }: { instance: CallInstance; deadlines: Deadlines; dueAt: number },
  ) {
    super(attempt);
    this.dueAt = dueAt;
    this.#instance = instance;
    this.#deadlines = deadlines;
    attempt.onCancel = (reason) => {
      if (!this.#ticket) this.onCancel?.(reason);
    };
  }

  override get timeoutMs(): number {
    return Math.max(0, this.dueAt - performance.now());
  }

  /** The attempt has timed out after it was sent. Says whether the witness takes over its ticket. */
  stay(ticket: Phase): boolean {
    if (this.#answered) return false;
    this.#ticket = ticket;
    this.#instance.witnesses.add(this);
    this.#deadlines.add(this);
    return true;
  }

  resolve(value: unknown): void {
    if (!this.#ticket) this.outer.resolve(value);
    else {
      const now = performance.now();
      this.#instance.load.latency.record(now - this.#sentAt, now);
      this.#leave('success');
      if (value instanceof Inbox) value.abort(GIVEN_UP);
    }
  }

  reject(fault: Fault): void {
    this.#answered = true;
    if (!this.#ticket) this.outer.reject(fault);
    else if (isOutOfTime(this.dueAt, performance.now())) this.expire();
    else this.#leave(fault.details.broken ? 'neutral' : verdictOf(fault));
  }

  expire(): void {
    const { load, breaker } = this.#instance;
    const hung = load.blame.ofWitness(this.#sentAt, performance.now()) === 'failure';
    if (hung && this.#ticket) breaker?.trip(this.#ticket);
    this.dismiss();
  }

  dismiss(): void {
    this.#leave('neutral');
    this.onCancel?.(GIVEN_UP);
  }

  #leave(verdict: Verdict): void {
    const instance = this.#instance;
    const ticket = this.#ticket;
    this.#ticket = undefined;
    this.#deadlines.remove(this);
    if (verdict === 'success') instance.load.blame.answered(performance.now());
    if (ticket) instance.breaker?.record(ticket, verdict);
    instance.witnesses.remove(this);
    instance.roomChanged();
  }
}
