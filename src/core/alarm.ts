/** A timer that fires this much after its time was held up by a blocked or stopped process. */
const LATE_MS = 5;
/** Some replies take several turns of the event loop to read. */
const READ_MS = 5;
const BUSY_TURN_MS = 50;

/**
 * A timer for giving up on a peer. After the process has been blocked, Node runs timers before it
 * reads sockets and pipes. So an alarm that is late first lets the replies that have arrived be read.
 */
export class Alarm {
  #timer: NodeJS.Timeout;
  /** Kept, since a test's fake `clearTimeout` cannot clear a real timer. */
  readonly #clearTimeout = clearTimeout;
  #immediate: NodeJS.Immediate | undefined;

  /**
   * `ms` is negative for a time that has already passed. `ring` gets the time at which the timer
   * fired. The process may have been blocked since, so replies from after it may still be unread.
   */
  constructor(ms: number, ring: (firedAt: number) => void) {
    const dueAt = performance.now() + ms;
    const ringAfterReading = (firedAt: number) => {
      // A host that stays busy has had one long turn of reading, and must not wait for another.
      if (performance.now() - firedAt >= BUSY_TURN_MS) {
        ring(firedAt);
        return;
      }
      const keepsAlive = this.#timer.hasRef();
      this.#timer = setTimeout(ring, READ_MS, firedAt);
      if (!keepsAlive) this.#timer.unref();
    };
    this.#timer = setTimeout(
      () => {
        const now = performance.now();
        if (now - dueAt < LATE_MS) ring(now);
        else this.#immediate = setImmediate(ringAfterReading, now);
      },
      Math.max(1, ms),
    );
  }

  ref(): this {
    this.#timer.ref();
    return this;
  }

  /** Lets the process exit while the alarm is set. */
  unref(): this {
    this.#timer.unref();
    return this;
  }

  clear(): void {
    this.#clearTimeout.call(undefined, this.#timer);
    if (this.#immediate) clearImmediate(this.#immediate);
  }
}
