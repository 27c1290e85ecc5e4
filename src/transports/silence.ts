const DEAD_AFTER_MS = 1000;

/** Notices a shared connection whose peer has gone without a word, which nothing else would end. */
export class Silence {
  #since: number | undefined;

  heard(): void {
    this.#since = undefined;
  }

  /** A request was given up. Says whether nothing has been heard since an earlier one was. */
  gaveUp(): boolean {
    const now = performance.now();
    this.#since ??= now;
    if (now - this.#since < DEAD_AFTER_MS) return false;
    this.#since = undefined;
    return true;
  }
}
