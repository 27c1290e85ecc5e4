import { onTestFinished, vi } from 'vitest';

const nextTurn = () => new Promise((resolve) => setImmediate(resolve));
/** A tick that a promise asks for comes after all other promise callbacks, and costs no turn. */
const promisesSettled = () => new Promise((resolve) => process.nextTick(resolve));

/**
 * Replaces the timers and `performance.now()` until the test ends. Vitest's fake timers cannot
 * pause the host, and are too slow for simulations with thousands of timers pending.
 */
export function simulatedClock() {
  const latestFirst = [];
  const runNext = () => {
    const { at, work } = latestFirst.pop();
    clock.now = Math.max(clock.now, at);
    work();
  };
  const clock = {
    now: 0,
    /** The timers that have not yet fired for the last time. */
    timers: new Set(),
    after(ms, work) {
      const at = clock.now + ms;
      let [low, high] = [0, latestFirst.length];
      while (low < high) {
        const middle = (low + high) >> 1;
        if (latestFirst[middle].at > at) low = middle + 1;
        else high = middle;
      }
      latestFirst.splice(low, 0, { at, work });
    },
    /** For code without promises. */
    runUntil(time) {
      while (latestFirst.at(-1)?.at <= time) runNext();
      clock.now = time;
    },
    /** Lets promises settle after each timer, as Node does. */
    async advance(ms) {
      const time = clock.now + ms;
      await nextTurn();
      while (latestFirst.at(-1)?.at <= time) {
        runNext();
        await promisesSettled();
      }
      clock.now = time;
      await nextTurn();
    },
    pause: (ms) => void (clock.now += ms),
  };

  const start = (repeats, work, ms, args) => {
    const timer = new Timer();
    const delay = Math.max(1, Math.trunc(ms) || 0);
    const fire = () => {
      if (!clock.timers.has(timer)) return;
      if (repeats) clock.after(delay, fire);
      else clock.timers.delete(timer);
      work(...args);
    };
    clock.timers.add(timer);
    clock.after(delay, fire);
    return timer;
  };
  const clear = (timer) => void clock.timers.delete(timer);
  vi.stubGlobal('performance', { now: () => clock.now });
  vi.stubGlobal('setTimeout', (work, ms, ...args) => start(false, work, ms, args));
  vi.stubGlobal('setInterval', (work, ms, ...args) => start(true, work, ms, args));
  vi.stubGlobal('clearTimeout', clear);
  vi.stubGlobal('clearInterval', clear);
  onTestFinished(() => void vi.unstubAllGlobals());
  return clock;
}

class Timer {
  #keepsAlive = true;

  hasRef() {
    return this.#keepsAlive;
  }

  ref() {
    this.#keepsAlive = true;
    return this;
  }

  unref() {
    this.#keepsAlive = false;
    return this;
  }
}
