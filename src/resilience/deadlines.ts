import { Alarm } from '../core/alarm.js';
import { OnceATick } from '../core/once-a-tick.js';

export interface Timed {
  /** On the clock of `performance.now()`. */
  readonly dueAt: number;
  /** Belongs to `Deadlines`; -1 while it is not scheduled. */
  heapIndex: number;
  expire(): void;
}

/**
 * Many deadlines on one timer, since a timer for each call would cost half the call path. The
 * timer is moved only when a deadline is earlier than it; otherwise it fires, finds nothing due,
 * and is set again.
 */
export class Deadlines {
  readonly #heap: Timed[] = [];
  #timer: Alarm | undefined;
  #armedFor = Infinity;
  /** With nothing pending, the timer must not keep the process alive. */
  readonly #unrefIfIdle = new OnceATick(() => {
    if (this.#heap.length === 0) this.#timer?.unref();
  });

  add(entry: Timed): void {
    entry.heapIndex = this.#heap.push(entry) - 1;
    if (entry.heapIndex > 0) this.#moveUp(entry, entry.heapIndex);
    if (entry.dueAt < this.#armedFor) this.#arm(entry.dueAt);
    else if (this.#heap.length === 1 && !this.#unrefIfIdle.isDue) this.#timer?.ref();
  }

  after(ms: number, expire: () => void): Timed {
    const entry = { dueAt: performance.now() + ms, heapIndex: -1, expire };
    this.add(entry);
    return entry;
  }

  remove(entry: Timed): void {
    const index = entry.heapIndex;
    if (index === -1) return;
    entry.heapIndex = -1;
    const last = this.#heap.pop() as Timed;
    if (last !== entry) this.#moveUp(last, this.#sink(last, index));
    // Not at once, since in-process calls often follow each other within a tick.
    else if (index === 0) this.#unrefIfIdle.request();
  }

  /** Lets go of the timer, if nothing is pending. */
  release(): void {
    if (this.#heap.length === 0) this.#arm(Infinity);
  }

  /** Sets the timer again, with the `setTimeout` that is in force now. */
  rearm(): void {
    this.#arm(this.#heap[0]?.dueAt ?? Infinity);
  }

  #arm(dueAt: number): void {
    this.#timer?.clear();
    this.#armedFor = dueAt;
    const waitMs = Math.ceil(dueAt - performance.now());
    this.#timer =
      dueAt === Infinity ? undefined : new Alarm(waitMs, (firedAt) => this.#fire(firedAt));
  }

  /** A deadline that has passed since `firedAt` gets a new alarm, which reads the replies first. */
  #fire(firedAt: number): void {
    try {
      for (let first; (first = this.#heap[0]) && first.dueAt <= firedAt;) {
        this.remove(first);
        first.expire();
      }
    } finally {
      this.rearm();
    }
  }

  #moveUp(entry: Timed, from: number): void {
    let index = from;
    while (index > 0) {
      const parentIndex = (index - 1) >> 1;
      const parent = this.#heap[parentIndex] as Timed;
      if (parent.dueAt <= entry.dueAt) break;
      this.#place(parent, index);
      index = parentIndex;
    }
    this.#place(entry, index);
  }

  /** Moves earlier children up, and returns the place that this leaves for `entry`. */
  #sink(entry: Timed, from: number): number {
    const heap = this.#heap;
    let index = from;
    for (let next; (next = 2 * index + 1) < heap.length; index = next) {
      if (next + 1 < heap.length && (heap[next + 1] as Timed).dueAt < (heap[next] as Timed).dueAt) {
        next++;
      }
      const child = heap[next] as Timed;
      if (child.dueAt >= entry.dueAt) break;
      this.#place(child, index);
    }
    return index;
  }

  #place(entry: Timed, index: number): void {
    this.#heap[index] = entry;
    entry.heapIndex = index;
  }
}
