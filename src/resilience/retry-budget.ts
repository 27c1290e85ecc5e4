const WINDOW_SECONDS = 10;

/** Caps retries at a share of the last 10 s of calls, so that they cannot multiply an outage. */
export class RetryBudget {
  readonly #seconds = Array.from({ length: WINDOW_SECONDS }, () => ({ calls: 0, retries: 0 }));
  #current = { calls: 0, retries: 0 };
  #second = -1;

  countCall(now: number): void {
    this.#advance(now);
    this.#current.calls++;
  }

  /** Takes one retry or hedge from the budget, if it has one. */
  withdraw(now: number, ratio: number, minPerSecond: number): boolean {
    this.#advance(now);
    let left = minPerSecond * WINDOW_SECONDS;
    for (const { calls, retries } of this.#seconds) left += calls * ratio - retries;
    if (left < 1 - 1e-9) return false;
    this.#current.retries++;
    return true;
  }

  #advance(now: number): void {
    const second = Math.floor(now / 1000);
    if (second !== this.#second) this.#moveTo(second);
  }

  #moveTo(second: number): void {
    const passed = Math.min(Math.abs(second - this.#second), WINDOW_SECONDS);
    for (let i = 0; i < passed; i++) {
      this.#current = { calls: 0, retries: 0 };
      this.#seconds.shift();
      this.#seconds.push(this.#current);
    }
    this.#second = second;
  }
}
