import { AutoLimit } from './auto-limit.js';
import { Blame, hostWasBlocked } from './blame.js';
import { Latency } from './latency.js';
import { PushbackLimit } from './pushback-limit.js';
import type { SentCall } from './sent-call.js';
import type { Outlook } from './shedder.js';

type Setting = number | 'auto' | 'unlimited';

/** Of replies quicker than this, one in each such span is recorded. The rest would tell nothing new. */
const INSTANT_MS = 0.5;

/** What is known of how one instance of a plugin copes with its calls. */
export class PluginLoad {
  readonly latency = new Latency();
  readonly #auto = new AutoLimit();
  readonly blame = new Blame(this.latency, this.#auto);
  /** Made at the plugin's first overload reply. */
  #pushback: PushbackLimit | undefined;
  #setting: Setting = 'auto';
  /** Calls that are sent and answered within this span are not recorded. */
  #skipFrom = 0;
  #skipUntil = 0;

  /** `setting` is `max_concurrency`, which holds for each of the workers. */
  configure(setting: Setting, workers: number): void {
    this.#setting = typeof setting === 'number' ? setting * workers : setting;
  }

  /** Whether waiting calls may be shed. */
  get sheds(): boolean {
    return this.#setting !== 'unlimited';
  }

  /** False while there is no limit at all, which is the usual case. */
  get isLimited(): boolean {
    if (this.#setting !== 'auto') return this.#setting !== 'unlimited';
    return this.#auto.isEngaged || this.#pushback?.isActive === true;
  }

  /** How many calls the plugin may hold at once. */
  limit(inFlight: number, now: number): number {
    const setting = this.#setting;
    if (setting !== 'auto') return setting === 'unlimited' ? Infinity : setting;
    const pushback = this.#pushback?.limit(inFlight, now) ?? Infinity;
    return Math.min(this.#auto.limit(inFlight, now), pushback);
  }

  /** How long a call is likely to take once it is its turn. Latency falls as a backlog is worked off. */
  outlook(inFlight: number, now: number): Outlook {
    const { latency } = this;
    const share = latency.shareAt(Math.min(inFlight + 1, this.limit(inFlight, now)));
    return { lowMs: latency.lowMs * share, meanMs: latency.meanMs * share };
  }

  /** Gives the sequence of a call that is being sent. */
  send(inFlight: number, now: number): number {
    return this.#auto.send(inFlight, now);
  }

  /** A call is ending other than in success. `inFlight` still includes it. */
  ending(inFlight: number, now: number): void {
    this.#auto.ending(inFlight, now);
  }

  succeeded(call: SentCall, inFlight: number, now: number): void {
    this.#pushback?.count(call, { overloaded: false, inFlight, sent: this.#auto.sent }, now);
    if (now >= this.#skipUntil || call.sentAt < this.#skipFrom) this.#record(call, inFlight, now);
  }

  #record(call: SentCall, inFlight: number, now: number): void {
    if (now - call.sentAt < INSTANT_MS) [this.#skipFrom, this.#skipUntil] = [now, now + INSTANT_MS];
    this.blame.answered(now);
    // Such a reply lay unread, so its time says nothing about the plugin. It did use the limit.
    if (hostWasBlocked(call.dueAt, now)) this.#auto.ending(inFlight, now);
    else {
      this.latency.record(now - call.sentAt, now, call.load);
      this.#auto.answered(call, inFlight, now);
    }
  }

  /** The plugin has answered that it has too much to do. */
  overloaded(call: SentCall, inFlight: number, now: number): void {
    this.#pushback ??= new PushbackLimit();
    this.#pushback.count(call, { overloaded: true, inFlight, sent: this.#auto.sent }, now);
  }

  timedOut(call: SentCall, inFlight: number, now: number): void {
    this.#auto.timedOut(call, inFlight, now);
  }
}
