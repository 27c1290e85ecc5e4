import { InFlight, type Tracked } from '../in-flight.js';
import type { Results } from './bad-spell.js';
import { Pace, stallTicksOf } from './pace.js';
import type { Standing } from './standing.js';
import { TICK_MS, Ticker } from './ticker.js';

/** A member that is this many times slower than a peer holds most calls even when it is well. */
const SLOW_FACTOR = 3;
/** Times below this differ by chance, as processes wait their turn for a core. */
const NOISE_MS = 5;

/** How a call ended. An `abandoned` call timed out or was cancelled; `neutral` shows nothing. */
export type CallResult = 'good' | 'bad' | 'abandoned' | 'neutral';

/** A call that a member holds, from the moment at which the member was chosen. */
export interface WatchedCall extends Tracked {
  readonly standing: Standing;
  readonly startedAt: number;
  readonly startedAtTick: number;
  /** The member's count of good replies when the call began. */
  readonly goodAtStart: number;
}

/** Follows a group's calls, and keeps each member's standing up to date with them. */
export class CallWatch {
  #standings: readonly Standing[] = [];
  #results: readonly Results[] = [];
  /** Calls in flight that have not stalled. */
  readonly #pending = new InFlight<WatchedCall>();
  readonly #pace = new Pace();
  readonly #ticker: Ticker;
  #stallTicks = stallTicksOf([]);
  #held = 0;
  /** When the newest call that has had a good reply began. */
  #newestAnsweredAt = -Infinity;
  #newestAnsweredBy: Pace | undefined;
  /** Calls that began before the last recovery of a member are not held against any member. */
  #recoveredAt = -Infinity;

  /** `review` runs at each tick. There are ticks only while the group has calls. */
  constructor(review: (now: number) => void) {
    this.#ticker = new Ticker((now) => {
      this.#findStalls();
      review(now);
      if (this.#held === 0) this.#ticker.stop();
    });
  }

  get tick(): number {
    return this.#ticker.ticks;
  }

  get stallTicks(): number {
    return this.#stallTicks;
  }

  setStandings(standings: readonly Standing[]): void {
    this.#standings = standings;
    this.#results = standings.map(({ results }) => results);
  }

  begin(standing: Standing, now: number): WatchedCall {
    const { tick } = this;
    const call = {
      flightIndex: -1,
      standing,
      startedAt: now,
      startedAtTick: tick,
      goodAtStart: standing.results.good,
    };
    this.#ticker.start(now);
    this.#held++;
    this.#pending.add(call);
    standing.results.pending++;
    standing.silence.callBegan(now, tick);
    standing.ramp?.callBegan();
    return call;
  }

  end(call: WatchedCall, result: CallResult, now: number): void {
    const { tick } = this;
    const { standing } = call;
    const { silence } = standing;
    // A call that stalled was counted as bad then, and is not counted again.
    const stalled = call.flightIndex === -1;
    this.#held--;
    if (!stalled) this.#settle(call);
    if (result === 'good' || result === 'bad') {
      const woke = silence.ticks(tick) >= this.#stallTicks;
      silence.callAnswered();
      if (result === 'good') this.#noteGoodReply(call, stalled, now);
      else if (!stalled) standing.addBad(tick, this.#results);
      if (woke && result === 'good') this.noteRecovery(standing, now);
    } else if (stalled) {
      silence.callLost(tick);
      standing.spell?.keepFresh(tick);
    } else if (result === 'abandoned' && this.#hadItsTime(call, now)) {
      silence.callLost(tick);
      standing.addBad(tick, this.#results);
    } else silence.callWithdrawn(call.startedAt);
  }

  /** The member's fault may have been shared, so the others get a fresh start as well. */
  noteRecovery(recovered: Standing, now: number): void {
    if (recovered.ejected || recovered.ramp) return;
    this.#recoveredAt = now;
    for (const standing of this.#standings) {
      if (standing === recovered || standing.ejected) continue;
      standing.endSpell();
      standing.silence.reset();
    }
  }

  /** Whether the member has answered nothing for as long as makes a stall. */
  isSilent({ silence }: Standing): boolean {
    return silence.isLong(this.tick, this.#stallTicks);
  }

  /** Whether a further call would most likely only wait with those that the member has. */
  seemsStuck(standing: Standing): boolean {
    return (
      (this.#isTrappingCallers(standing) || this.isSilent(standing)) &&
      !standing.silence.isDueForCall(this.tick)
    );
  }

  /** This cannot wait for a stall: by then, a fixed set of callers would all be with the member. */
  #isTrappingCallers({ silence, pace }: Standing): boolean {
    if (!silence.isOvertaken(this.#newestAnsweredAt)) return false;
    const usualMs = pace.usualMs ?? this.#pace.usualMs ?? 0;
    const isSlowByNature =
      usualMs > SLOW_FACTOR * Math.max(this.#newestAnsweredBy?.usualMs ?? 0, NOISE_MS);
    return (2 * silence.held > this.#held && !isSlowByNature) || silence.isOverdue(usualMs);
  }

  #noteGoodReply(call: WatchedCall, stalled: boolean, now: number): void {
    const { standing, startedAt } = call;
    const tookTicks = this.tick - call.startedAtTick;
    standing.pace.observePeak(tookTicks, this.tick);
    if (stalled) return;
    // The ticks bound the time, so that a pause of the host does not pass for latency.
    const tookMs = Math.min(now - startedAt, (tookTicks + 1) * TICK_MS);
    standing.pace.observe(tookMs);
    this.#pace.observe(tookMs);
    if (startedAt > this.#newestAnsweredAt) {
      this.#newestAnsweredAt = startedAt;
      this.#newestAnsweredBy = standing.pace;
    }
    standing.addGood();
  }

  /** Neither an impatient caller nor a pause of the host is held against a member. */
  #hadItsTime({ startedAt }: WatchedCall, now: number): boolean {
    return (
      startedAt >= this.#recoveredAt &&
      now - startedAt > (this.#pace.usualMs ?? 0) &&
      !this.#ticker.pausedSince(startedAt, now)
    );
  }

  #findStalls(): void {
    const { tick } = this;
    this.#stallTicks = stallTicksOf(
      this.#standings.flatMap(({ ejected, pace }) => (ejected ? [] : pace)),
    );
    for (const call of this.#pending.list()) {
      if (tick - call.startedAtTick <= this.#stallTicks) continue;
      this.#settle(call);
      const { standing, startedAt, goodAtStart } = call;
      if (startedAt < this.#recoveredAt) continue;
      standing.addBad(tick, this.#results, standing.results.good - goodAtStart);
    }
  }

  #settle(call: WatchedCall): void {
    this.#pending.remove(call);
    call.standing.results.pending--;
  }
}
