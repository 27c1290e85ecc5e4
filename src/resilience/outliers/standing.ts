import { BadSpell, type Results } from './bad-spell.js';
import { Pace } from './pace.js';
import { Ramp } from './ramp.js';
import { Silence } from './silence.js';

const FIRST_EJECTION_MS = 5000;
const LONGEST_EJECTION_MS = 30_000;
/** A member that has been back in full for this long starts again from the first ejection time. */
const FORGIVEN_AFTER_MS = 60_000;

type Phase =
  | { readonly is: 'in'; readonly since: number }
  | { readonly is: 'ejected'; readonly until: number }
  | { readonly is: 'returning'; readonly ramp: Ramp };

/** All that a group knows of how one member is doing, and whether the member is in or out. */
export class Standing {
  readonly results: Results = { good: 0, bad: 0, pending: 0 };
  readonly silence = new Silence();
  readonly pace = new Pace();
  #phase: Phase = { is: 'in', since: -Infinity };
  #spell: BadSpell | undefined;
  #ejectionMs = 0;

  get ejected(): boolean {
    return this.#phase.is === 'ejected';
  }

  /** Present while the member is being taken back. */
  get ramp(): Ramp | undefined {
    return this.#phase.is === 'returning' ? this.#phase.ramp : undefined;
  }

  get spell(): BadSpell | undefined {
    return this.#spell;
  }

  get holdsStalledCall(): boolean {
    return this.silence.held > this.results.pending;
  }

  addGood(): void {
    this.results.good++;
    this.#spell?.addGood();
    this.ramp?.addGood();
  }

  addBad(tick: number, group: readonly Results[], goodMeanwhile = 0): void {
    if (!this.ejected) (this.#spell ??= new BadSpell(tick, group, goodMeanwhile)).addBad(tick);
    this.results.bad++;
  }

  endSpell(): void {
    this.#spell = undefined;
  }

  /** Takes the member out, and gives the time for which it stays out, in milliseconds. */
  eject(now: number): number {
    const forgiven = this.#phase.is === 'in' && now - this.#phase.since >= FORGIVEN_AFTER_MS;
    this.#ejectionMs = forgiven
      ? FIRST_EJECTION_MS
      : Math.min(2 * this.#ejectionMs, LONGEST_EJECTION_MS);
    this.#phase = { is: 'ejected', until: now + this.#ejectionMs };
    this.endSpell();
    return this.#ejectionMs;
  }

  hasServedEjection(now: number): boolean {
    return this.#phase.is === 'ejected' && now >= this.#phase.until;
  }

  beginReturn(now: number): void {
    this.#phase = { is: 'returning', ramp: new Ramp(now) };
    this.silence.reset();
    // The replies that got it ejected would make a peer's stalls pass for normal.
    this.pace.forgetPeak();
  }

  advanceReturn(now: number): void {
    const { ramp } = this;
    ramp?.advance(now);
    if (ramp?.isComplete) this.#phase = { is: 'in', since: now };
  }
}
