import { CallWatch } from './call-watch.js';
import { isFarWorse, type Sample, significance } from './comparison.js';
import type { Standing } from './standing.js';

/** Members are compared ten times a second for years, so chance must be all but ruled out. */
const SIGNIFICANCE_TO_EJECT = 28;
const SIGNIFICANCE_TO_EJECT_AGAIN = 8;
/** Fewer stalls than this may be a run of slow requests, if the peers have such requests too. */
const FEW_CALLS = 10;

/** Why a member was ejected, and for how long at least. */
export interface Ejection {
  readonly own: Sample;
  readonly peers: Sample;
  readonly forMs: number;
}

interface OutlierEvents<Member> {
  ejected(member: Member, ejection: Ejection): void;
  /** The ejection is over, and the member's share of calls begins to grow. */
  returned(member: Member): void;
}

/**
 * Finds the members of a group that fail or stall far more than their peers, and keeps calls from
 * them. A call only adds to counts; members are compared at the ticks of the `CallWatch`.
 */
export class OutlierDetector<Member extends { readonly standing: Standing }> {
  readonly watch = new CallWatch((now) => this.#review(now));
  readonly #events: OutlierEvents<Member>;
  #members: readonly Member[] = [];
  /** How many more members may be out, so that at least half stay in. */
  #room = 0;

  constructor(events: OutlierEvents<Member>) {
    this.#events = events;
  }

  /** Takes a new list of members. Ejections that are too many for a smaller group end at once. */
  setMembers(members: readonly Member[]): void {
    const ejected = members.filter(({ standing }) => standing.ejected);
    this.#members = members;
    this.#room = (members.length >> 1) - ejected.length;
    this.watch.setStandings(members.map(({ standing }) => standing));
    for (const member of ejected) if (this.#room < 0) this.#takeBack(member, performance.now());
  }

  /** The members of `pool` that should have the next call, or all of them if none should. */
  narrow(pool: readonly Member[]): readonly Member[] {
    let room = this.#room;
    const allBut = (sitsOut: (standing: Standing) => boolean) => (member: Member) => {
      if (room <= 0 || !sitsOut(member.standing)) return true;
      room--;
      return false;
    };
    const kept = pool
      .filter(({ standing }) => !standing.ejected)
      // Stuck members come first, since only so many may sit out, and they would trap callers.
      .filter(allBut((standing) => this.watch.seemsStuck(standing)))
      .filter(allBut(leavesCallToPeers));
    return kept.length > 0 ? kept : pool;
  }

  #review(now: number): void {
    for (const { standing } of this.#members) this.#endSpellIfOver(standing, now);
    const sound = this.#members
      .map(({ standing }) => standing)
      .filter(
        (standing) => !standing.ejected && !(this.#isSuspect(standing) && standing.spell?.isSevere),
      );
    for (const member of this.#members) {
      const { standing } = member;
      if (standing.ejected) {
        if (this.#mayReturn(standing, now)) this.#takeBack(member, now);
      } else if (standing.ramp || this.#isSuspect(standing)) this.#judge(member, sound, now);
    }
  }

  #endSpellIfOver(standing: Standing, now: number): void {
    const { watch } = this;
    const { spell, silence } = standing;
    // A frozen member's spell must last until there are peers to compare it with.
    const over = spell?.isOver(watch.tick, watch.stallTicks) && !watch.isSilent(standing);
    const quiet = spell?.isQuiet(watch.tick, watch.stallTicks) && !silence.isWaiting;
    if (!over && !quiet) return;
    standing.endSpell();
    if (over && spell?.endedInRecovery) watch.noteRecovery(standing, now);
  }

  #isSuspect(standing: Standing): boolean {
    return standing.spell?.isLasting(this.watch.tick, this.watch.isSilent(standing)) === true;
  }

  /** A member that still sits on its calls would only trap another caller. */
  #mayReturn(standing: Standing, now: number): boolean {
    const { silence } = standing;
    const stillFrozen = silence.isWaiting && !silence.isDueForCall(this.watch.tick);
    return standing.hasServedEjection(now) && !stillFrozen;
  }

  #judge(member: Member, sound: readonly Standing[], now: number): void {
    const { standing } = member;
    const { spell, silence } = standing;
    if (!spell) {
      standing.advanceReturn(now);
      return;
    }
    const others = sound.filter((peer) => peer !== standing);
    const peers = spell.sampleOf(others.map(({ results }) => results));
    // The member's own pending calls may yet go well.
    const own = { calls: spell.calls + standing.results.pending, bad: spell.bad };
    if (others.length > 0 && this.#room > 0) spell.fillSample(peers);
    if (!isFarWorse(own, peers)) {
      standing.advanceReturn(now);
      return;
    }

    const { tick, stallTicks } = this.watch;
    const stalling = silence.isWaiting && silence.ticks(tick) >= stallTicks;
    const needed = standing.ramp ? SIGNIFICANCE_TO_EJECT_AGAIN : SIGNIFICANCE_TO_EJECT;
    const stillBad = stalling || (spell.bad > 1 && spell.hasFreshFailure(tick));
    if (this.#room <= 0 || !stillBad || significance(own, peers) < needed) return;
    if (!standing.ramp && own.calls < FEW_CALLS && others.some((peer) => peer.holdsStalledCall))
      return;
    this.#room--;
    this.#events.ejected(member, { own, peers, forMs: standing.eject(now) });
  }

  #takeBack(member: Member, now: number): void {
    this.#room++;
    member.standing.beginReturn(now);
    this.#events.returned(member);
  }
}

/** A returning member takes only its share, and one in a bad spell lets its peers be sampled. */
function leavesCallToPeers({ ramp, silence, spell }: Standing): boolean {
  return ramp?.offer(silence.isWaiting) === false || spell?.divert() === true;
}
