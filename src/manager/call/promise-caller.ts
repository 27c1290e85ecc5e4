import type { Caller } from './contracts.js';

/**
 * The caller of `execute`. A class, since V8 may decide to allocate an object literal in the old
 * generation, from where it would keep every reply alive until a full collection.
 */
export class PromiseCaller implements Caller {
  resolve!: (value: unknown) => void;
  reject!: (reason: unknown) => void;
  readonly promise = new Promise((resolve, reject) => {
    this.resolve = resolve;
    this.reject = reject;
  });
}
