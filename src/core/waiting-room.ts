import type { Exchange } from './exchange.js';
import { asFault, type Fault } from './fault.js';

/** Exchanges that wait for something, oldest first. One that is cancelled leaves by itself. */
export class WaitingRoom {
  readonly #waiting = new Map<Exchange, () => void>();

  get size(): number {
    return this.#waiting.size;
  }

  /** What `resume` throws ends the exchange, as it would have if it had not waited. */
  add(exchange: Exchange, resume: () => void): void {
    this.#waiting.set(exchange, () => {
      try {
        resume();
      } catch (error) {
        exchange.reject(asFault(error));
      }
    });
    exchange.onCancel = () => this.#waiting.delete(exchange);
  }

  /** Resumes the oldest, and says whether there was one. */
  resumeNext(): boolean {
    for (const [exchange, resume] of this.#waiting) {
      this.#waiting.delete(exchange);
      resume();
      return true;
    }
    return false;
  }

  /** Resumes those that wait now. They may come back to wait again. */
  resumeAll(): void {
    for (const [exchange, resume] of [...this.#waiting]) {
      if (this.#waiting.delete(exchange)) resume();
    }
  }

  rejectAll(fault: Fault): void {
    for (const exchange of [...this.#waiting.keys()]) {
      if (this.#waiting.delete(exchange)) exchange.reject(fault);
    }
  }
}
