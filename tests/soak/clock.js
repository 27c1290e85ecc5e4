import { setTimeout as sleep } from 'node:timers/promises';
import { EXCUSING_MS } from './limits.js';

const TICK_MS = 10;
/** An event loop that turns within this time is not starved. */
const GAP_MS = 50;
/** How quickly starvation is forgotten. */
const MEMORY_MS = 1000;

function cpuMs() {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/**
 * The time in which the host could run. While the event loop is late, only the CPU time of the
 * process counts. So a busy machine is not held against the product, but a product that blocks its host is.
 */
export class Clock {
  starvedMs = 0;
  pausedMs = 0;
  /** The longest turn of the event loop, by this clock. */
  longestBlockMs = 0;
  /** How long the last turn took by the wall. */
  turnMs = 0;
  #lately = { starvedMs: 0, at: 0 };
  #pausing = false;
  #start = performance.now();
  #sampledAt = this.#start;
  #cpuMs = cpuMs();

  constructor() {
    let last = { now: 0, time: this.#start };
    setInterval(() => {
      const [now, time] = [this.now(), performance.now()];
      this.longestBlockMs = Math.max(this.longestBlockMs, now - last.now);
      this.turnMs = time - last.time;
      last = { now, time };
      this.#sampledAt = time;
      this.#cpuMs = cpuMs();
    }, TICK_MS).unref();
  }

  get lostMs() {
    return this.starvedMs + this.pausedMs;
  }

  now() {
    const time = performance.now();
    if (time - this.#sampledAt > GAP_MS) this.#explain(time);
    return time - this.#start - this.lostMs;
  }

  /** Whether to excuse a failure of something that began when `lostMs` had the given value. */
  excuses(lostMs) {
    this.now();
    return Math.max(this.lostMs - lostMs, this.#starvedLately(performance.now())) >= EXCUSING_MS;
  }

  /** Books the gaps during `pause` as made on purpose. */
  async pausing(pause) {
    this.now();
    this.#pausing = true;
    await pause();
    this.now();
    this.#pausing = false;
  }

  async sleep(ms) {
    const until = this.now() + ms;
    while (this.now() < until) await sleep(until - this.now());
  }

  /** Gives whether `condition` came true within `ms`. */
  async until(condition, ms) {
    const until = this.now() + ms;
    while (!(await condition())) {
      if (this.now() > until) return false;
      await sleep(TICK_MS);
    }
    return true;
  }

  #explain(time) {
    const [gapMs, before] = [time - this.#sampledAt, this.#cpuMs];
    this.#sampledAt = time;
    this.#cpuMs = cpuMs();
    const busyMs = Math.min(gapMs, this.#cpuMs - before);
    const lostMs = gapMs - busyMs;
    if (this.#pausing) this.pausedMs += lostMs;
    else {
      this.starvedMs += lostMs;
      this.#lately = { starvedMs: this.#starvedLately(time) + lostMs, at: time };
    }
  }

  #starvedLately(time) {
    return this.#lately.starvedMs * Math.exp((this.#lately.at - time) / MEMORY_MS);
  }
}
