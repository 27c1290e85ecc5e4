import { backoffMs } from '../../core/timing.js';

const GAP = { initialMs: 500, maxMs: Infinity };

/**
 * A server that did not answer `info` may only have been frozen or cut off at that moment. This says
 * when to ask again: once it has answered something else, and each time after twice as long, since
 * some servers never answer `info`.
 */
export class Doubt {
  #askAt = 0;
  #asked = 0;

  /** The server has just answered a request. Calls `ask` if that is due and none is under way. */
  heardReply(ask: () => Promise<void>): void {
    if (performance.now() < this.#askAt) return;
    this.#askAt = Infinity;
    void ask().then(() => {
      this.#askAt = performance.now() + backoffMs(++this.#asked, GAP);
    });
  }
}
