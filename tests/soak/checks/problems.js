const MOST_SHOWN = 50;

/** What the soak has found wrong. Each problem is printed at once, so a long run can be cut short. */
export class Problems {
  count = 0;
  #messages = new Set();

  constructor(clock) {
    this.clock = clock;
  }

  add(message) {
    this.count++;
    if (this.#messages.has(message) || this.#messages.size >= MOST_SHOWN) return;
    this.#messages.add(message);
    console.error(`Problem at ${(this.clock.now() / 1000).toFixed(1)} s: ${message}`);
  }

  toString() {
    return [...this.#messages].join('\n');
  }
}
