import { setTimeout as sleep } from 'node:timers/promises';
import * as limits from '../limits.js';
import { percent, Tally } from './tally.js';

const SHORTEST_REST_MS = 700;

/**
 * Whether one name is well, and how its calls have fared while it was. It is well except from the
 * start of an outage until it serves again. Every call that begins while it is well is judged.
 */
export class Standing {
  /** The standings of its members, if it is a group. */
  members = [];
  successes = 0;
  /** Judged calls that have not ended. */
  open = 0;
  /** Outages under way. */
  outages = 0;
  outagesBegun = 0;
  isWell = true;
  lastFault = 'none';
  streams = new Tally();
  #calls = new Tally();
  #pacedCalls = new Tally();
  #window = { all: new Tally(), paced: new Tally() };
  #worstWindow = 1;
  #lastPaced = 0;
  /** While it recovers: the numbers of the paced calls since the outage that have succeeded. */
  #recovery;
  #slowestRecoveryMs = 0;
  #unwellMs = 0;
  #unwellSince = 0;
  #restedAt = 0;
  #disturbances = 0;
  #disturbing = 0;

  constructor(name, { clock, problems }) {
    Object.assign(this, { name, clock, problems });
  }

  /** It rests for as long as it was out, so that it is well for about half of the run or more. */
  get isRested() {
    return this.isWell && this.clock.now() >= this.#restedAt;
  }

  /** A number that stays the same while nothing may cut its streams, and NaN while something may. */
  get calm() {
    const own = this.isWell && this.#disturbing === 0 ? this.#disturbances : NaN;
    return this.members.reduce((sum, member) => sum + member.calm, own);
  }

  /** Runs a fault that may cut streams, but must not fail calls. */
  async disturb(kind, act) {
    this.lastFault = kind;
    this.#disturbances++;
    this.#disturbing++;
    try {
      return await act();
    } finally {
      this.#disturbing--;
    }
  }

  /** Runs a fault under which calls may fail, and then waits until the name serves again. */
  async outage(kind, act) {
    if (this.isWell) this.#unwellSince = this.clock.now();
    this.isWell = false;
    this.outages++;
    this.outagesBegun++;
    // Otherwise a call that hangs for no good reason would be excused by the next fault.
    while (this.open > 0) await sleep(2);
    try {
      return await this.disturb(kind, act);
    } finally {
      if (--this.outages === 0) await this.#recover(kind);
    }
  }

  /** Gives the number of a paced call that begins. */
  nextPaced() {
    return ++this.#lastPaced;
  }

  succeeded(pacedNumber) {
    this.successes++;
    const recovery = this.#recovery;
    if (!recovery || !(pacedNumber > recovery.after)) return;
    recovery.numbers.add(pacedNumber);
    let [first, last] = [pacedNumber, pacedNumber];
    while (recovery.numbers.has(first - 1)) first--;
    while (recovery.numbers.has(last + 1)) last++;
    if (last - first + 1 >= limits.SERVING_STREAK) recovery.serves = true;
  }

  /** Paced calls are also counted apart, since callers that wait make few calls in an outage. */
  judge(isPaced, failure) {
    if (failure) failure += ` (last fault: ${this.lastFault})`;
    this.#calls.add(failure);
    this.#window.all.add(failure);
    if (!isPaced) return;
    this.#pacedCalls.add(failure);
    this.#window.paced.add(failure);
    if (this.#window.paced.count === limits.WINDOW_CALLS) this.#closeWindow();
  }

  /** Makes the checks of a whole run, and gives its row of the report. */
  conclude(runMs, isFullRun) {
    const { name, problems } = this;
    // The last window is short, and may have as many failures as a whole one.
    const { paced, all } = this.#window;
    for (const tally of [paced, all]) tally.count = Math.max(tally.count, limits.WINDOW_CALLS);
    this.#closeWindow();
    this.#calls.demand(limits.RUN_SHARE, `calls to ${name} while it was well`, problems);
    this.streams.demand(limits.STREAM_SHARE, `undisturbed streams from ${name}`, problems);
    const wellShare = 1 - this.#unwellMs / runMs;
    if (isFullRun && wellShare < limits.WELL_SHARE)
      problems.add(`too little was judged: ${name} was well for ${percent(wellShare)} of the run`);
    if (isFullRun && this.#pacedCalls.count < limits.JUDGED_CALLS)
      problems.add(`too little was judged: ${this.#pacedCalls.count} paced calls to ${name}`);
    return {
      'well s': Math.round((runMs - this.#unwellMs) / 1000),
      'well %': Math.round(100 * wellShare),
      judged: this.#calls.count,
      failed: this.#calls.failed,
      'worst window %': Math.floor(1000 * this.#worstWindow) / 10,
      'slowest recovery ms': Math.round(this.#slowestRecoveryMs),
      streams: this.streams.count,
      broken: this.streams.failed,
    };
  }

  /** The last judged call and stream that failed, also where the shares were met. */
  get lastFailures() {
    return [this.#calls.lastFailure, this.streams.lastFailure].filter(Boolean);
  }

  #closeWindow() {
    for (const [which, tally] of Object.entries(this.#window)) {
      const what = `calls (${which}) to ${this.name} in one window while it was well`;
      tally.demand(limits.WINDOW_SHARE, what, this.problems);
      this.#worstWindow = Math.min(this.#worstWindow, tally.share);
    }
    this.#window = { all: new Tally(), paced: new Tally() };
  }

  async #recover(kind) {
    const { clock } = this;
    const start = clock.now();
    const recovery = (this.#recovery = { after: this.#lastPaced, numbers: new Set() });
    if (!(await clock.until(() => recovery.serves, limits.RECOVERY_MS)))
      this.problems.add(`${this.name} was not serving ${limits.RECOVERY_MS} ms after ${kind}`);
    const now = clock.now();
    this.#recovery = undefined;
    this.#slowestRecoveryMs = Math.max(this.#slowestRecoveryMs, now - start);
    this.#unwellMs += now - this.#unwellSince;
    this.#restedAt = now + Math.max(SHORTEST_REST_MS, now - this.#unwellSince);
    this.isWell = true;
  }
}
