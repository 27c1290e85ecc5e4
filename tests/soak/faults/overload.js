import { setTimeout as sleep } from 'node:timers/promises';
import { percent } from '../checks/tally.js';
import { CAPACITY, NARROW } from '../fleet/names.js';
import { CAPACITY_SHARE } from '../limits.js';

/** On top of the paced calls. */
const OFFERED = 3 * CAPACITY;
/** A plugin with no limit in front of it meets its callers' deadlines for a little less than this. */
const ONSET_MS = 3000;
const WINDOW_MS = 2000;
const WINDOWS = 2;
const LONGEST_CATCH_UP_MS = 200;

export function overloadFaults({ calls, clock, standings, problems, figures }) {
  /** The plugin works on while the host is starved, so the rate goes by the wall. */
  async function offer(name, ms) {
    const until = clock.now() + ms;
    const made = [];
    for (let due = 0, last = performance.now(); clock.now() < until;) {
      due += (Math.min(performance.now() - last, LONGEST_CATCH_UP_MS) * OFFERED) / 1000;
      last = performance.now();
      while (made.length < due) made.push(calls.make(name));
      await sleep(10);
    }
    await Promise.all(made);
  }

  async function judge(name) {
    await clock.sleep(ONSET_MS);
    for (let window = 0; window < WINDOWS; window++) {
      const [start, before] = [clock.now(), standings[name].successes];
      await clock.sleep(WINDOW_MS);
      const served = standings[name].successes - before;
      const share = served / (((clock.now() - start) / 1000) * CAPACITY);
      figures.leastOfCapacity = Math.min(figures.leastOfCapacity ?? Infinity, share);
      if (share < CAPACITY_SHARE)
        problems.add(`under overload, ${name} served ${percent(share)} of its capacity`);
    }
  }

  const overloadOf = (name) => ({
    on: [name],
    effect: 'outage',
    everyMs: 30_000,
    act: () => Promise.all([offer(name, ONSET_MS + WINDOWS * WINDOW_MS), judge(name)]),
  });
  return Object.fromEntries(NARROW.map((name) => [`overload of ${name}`, overloadOf(name)]));
}
