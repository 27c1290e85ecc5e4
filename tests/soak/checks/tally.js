export const percent = (share) => `${Number((100 * share).toFixed(2))}%`;

/** Counts the calls or streams that had to succeed. */
export class Tally {
  count = 0;
  failed = 0;
  lastFailure;

  add(failure) {
    this.count++;
    if (failure === undefined) return;
    this.failed++;
    this.lastFailure = failure;
  }

  get share() {
    return this.count === 0 ? 1 : 1 - this.failed / this.count;
  }

  /** Adds a problem unless `share` of them succeeded. */
  demand(share, what, problems) {
    if (this.failed <= Math.floor(this.count * (1 - share) + 1e-9)) return;
    problems.add(
      `${this.failed} of ${this.count} ${what} failed, and ${percent(share)} must succeed; the last: ${this.lastFailure}`,
    );
  }
}
