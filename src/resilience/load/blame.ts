import type { Verdict } from '../failure-policy.js';
import type { AutoLimit } from './auto-limit.js';
import type { Latency } from './latency.js';
import type { SentCall } from './sent-call.js';

/** A deadline that is noticed this late passed while the host itself was blocked. */
const HOST_BLOCKED_MS = 50;
/** Even a plugin whose calls have all been quick may get a slow one, so less than this is never fair. */
const BENEFIT_MS = 1000;

type Timeout = Pick<SentCall, 'sentAt' | 'dueAt' | 'usualMs'>;

/**
 * Decides which timeouts show that a plugin is broken. One does if the plugin had a fair time for
 * the call, and finished nothing in that time. Impatient callers prove nothing, so after a run of
 * their timeouts one call is made a witness: the plugin gets a fair time for it, caller or no caller.
 */
export class Blame {
  readonly #latency: Latency;
  readonly #limit: AutoLimit;
  #answeredAt = -Infinity;
  /** Timeouts since the last answer that proved nothing either way. */
  #doubts = 0;
  #silentWitnesses = 0;
  #nextWitnessAt = 0;
  /** A run of attempts that all timed out while a connection was being made. */
  #connecting = { since: 0, until: -Infinity };

  constructor(latency: Latency, limit: AutoLimit) {
    this.#latency = latency;
    this.#limit = limit;
  }

  get hasDoubts(): boolean {
    return this.#doubts > 0;
  }

  /** The plugin has finished a call, with a result or a refusal. */
  answered(now: number): void {
    this.#answeredAt = now;
    this.#doubts = this.#silentWitnesses = this.#nextWitnessAt = 0;
  }

  /** Judges a call that the plugin had, and did not answer in time. */
  ofTimeout(call: Timeout, now: number): Verdict {
    if (this.#isBusy(call.sentAt, now)) return 'neutral';
    const wasFair = call.dueAt - call.sentAt >= this.#fairMs(call.usualMs);
    if (wasFair && !hostWasBlocked(call.dueAt, now)) return 'failure';
    this.#doubts++;
    return 'neutral';
  }

  /** Judges a call that timed out while its connection was being made. */
  ofUnsent({ sentAt, dueAt, usualMs }: Timeout, now: number): Verdict {
    const run = this.#connecting;
    if (sentAt - run.until > BENEFIT_MS || this.#answeredAt > run.since) run.since = sentAt;
    run.until = dueAt;
    const tooLong = dueAt - run.since >= Math.max(BENEFIT_MS, this.#fairMs(usualMs));
    return tooLong && !hostWasBlocked(dueAt, now) ? 'failure' : 'neutral';
  }

  /** Judges a call that timed out in the queue, as every worker has been stuck since `since`. */
  ofStall(since: number, { dueAt, usualMs }: Omit<Timeout, 'sentAt'>, now: number): Verdict {
    const tooLong = !this.#isBusy(since, now) && dueAt - since >= this.#fairMs(usualMs);
    return tooLong && !hostWasBlocked(dueAt, now) ? 'failure' : 'neutral';
  }

  /**
   * The deadline for a call that is to be a witness, or `undefined` for any other. A breaker's trial
   * call needs no run of doubts, but only a deadline that is too short to prove anything.
   */
  witnessDeadline(call: Timeout, doubtsNeeded: number | 'trial'): number | undefined {
    const { sentAt, dueAt, usualMs } = call;
    if (doubtsNeeded !== 'trial' && (this.#doubts < doubtsNeeded || sentAt < this.#nextWitnessAt)) {
      return undefined;
    }
    const fairMs = this.#fairMs(usualMs);
    if (doubtsNeeded === 'trial' && dueAt - sentAt >= fairMs && !this.hasDoubts) return undefined;
    // Each silent witness doubles the time, in case the plugin is only slower than we know.
    const patienceMs = Math.max(BENEFIT_MS, fairMs) * 2 ** this.#silentWitnesses;
    return (this.#nextWitnessAt = Math.max(dueAt, sentAt + Math.min(usualMs, patienceMs)));
  }

  /** Judges a witness that was not answered. A failure means that the plugin has hung. */
  ofWitness(sentAt: number, now: number): Verdict {
    if (this.#isBusy(sentAt, now)) return 'neutral';
    this.#doubts = 0;
    this.#silentWitnesses++;
    return 'failure';
  }

  #isBusy(since: number, now: number): boolean {
    return this.#answeredAt > since || this.#limit.hasBacklog(now);
  }

  /** Half of the configured timeout is always fair: the operator has said that it is plenty. */
  #fairMs(usualMs: number): number {
    return Math.min(usualMs / 2, Math.max(BENEFIT_MS, 2 * this.#latency.peakMs));
  }
}

export function hostWasBlocked(dueAt: number, now: number): boolean {
  return now - dueAt >= HOST_BLOCKED_MS;
}
