import { setTimeout as sleep } from 'node:timers/promises';

const TICK_MS = 25;
const FIRST_WITHIN_MS = 3000;

/**
 * Starts each kind of fault when it is due and has a name to act on. A kind has these members:
 *
 * - `everyMs`: the mean time between two of its faults.
 * - `on`: the names that it may act on.
 * - `act(name)`: undoes the fault before it resolves, and gives false if it had nothing to act on.
 * - `effect`: with `outage`, the name's calls may fail; with `disturb`, only its streams may.
 * - `overlaps`: it may join an outage of another such kind.
 * - `isReady()`: a further condition for the start of an outage.
 * - `holds(name)`: the locks that it needs. Faults with a lock in common do not overlap.
 */
export class Schedule {
  /** How often each kind has acted. */
  counts = {};
  underWay = new Set();
  #kinds;
  #held = new Set();

  constructor(kinds, { clock, problems, standings }, random) {
    Object.assign(this, { clock, problems, standings, random });
    this.#kinds = Object.entries(kinds).map(([kind, fault]) => {
      this.counts[kind] = 0;
      return { kind, ...fault, dueAt: clock.now() + random.int(FIRST_WITHIN_MS) };
    });
  }

  get total() {
    return Object.values(this.counts).reduce((sum, count) => sum + count);
  }

  /** The kinds that have not acted yet. */
  get missing() {
    return Object.keys(this.counts).filter((kind) => this.counts[kind] === 0);
  }

  /** Starts faults until `isOver`. The kind that has waited longest goes first. */
  async run(isOver) {
    while (!isOver()) {
      const now = this.clock.now();
      const due = this.#kinds.filter(({ dueAt }) => dueAt <= now).sort((a, b) => a.dueAt - b.dueAt);
      for (const fault of due) {
        const name = this.random.shuffled(fault.on).find((one) => this.#mayStart(fault, one));
        if (name !== undefined) this.#start(fault, name);
      }
      await sleep(TICK_MS);
    }
  }

  #mayStart(fault, name) {
    if (locksOf(fault, name).some((lock) => this.#held.has(lock))) return false;
    if (fault.effect !== 'outage') return true;
    const standing = this.standings[name];
    if (standing.outages === 1) return fault.overlaps === true && this.#isJoinable(name);
    // A group must keep serving, so it keeps half of its members.
    const leavesHalf = ({ members }) =>
      !members.includes(standing) ||
      members.filter(({ isWell }) => !isWell).length + 1 <= members.length / 2;
    if (!standing.isRested || !Object.values(this.standings).every(leavesHalf)) return false;
    return fault.isReady?.() ?? true;
  }

  #isJoinable(name) {
    return [...this.underWay].some((one) => one.name === name && one.isJoinable);
  }

  #start(fault, name) {
    const { kind, everyMs, effect, overlaps } = fault;
    const locks = locksOf(fault, name);
    const standing = this.standings[name];
    const isJoinable = overlaps && standing.isWell && this.random.int(5) === 0;
    const running = { kind, name, isJoinable };
    fault.dueAt = this.clock.now() + everyMs / 2 + this.random.int(everyMs);
    for (const lock of locks) this.#held.add(lock);
    const act = async () => {
      try {
        if ((await fault.act(name)) !== false) this.counts[kind]++;
        else if (this.counts[kind] === 0) fault.dueAt = this.clock.now();
      } catch (error) {
        this.problems.add(`${kind} on ${name} threw: ${error.stack}`);
      }
      running.isJoinable = false;
      for (const lock of locks) this.#held.delete(lock);
    };
    this.underWay.add(running);
    running.done = (effect ? standing[effect](kind, act) : act()).then(() =>
      this.underWay.delete(running),
    );
  }
}

const locksOf = (fault, name) => fault.holds?.(name) ?? [];
