import type { Readable } from 'node:stream';

/**
 * Gives `consume` chunks that it may change and free. A plugin may read its stdin too, and
 * `consume` then gets copies.
 */
export function readOwnChunks(input: Readable, consume: (chunk: Buffer) => void): void {
  // It goes first, since a `once` listener that has already had the chunk would not be counted.
  input.prependListener('data', (chunk: Buffer) => {
    const isShared = input.listenerCount('data') > 1 || input.listenerCount('readable') > 0;
    consume(isShared ? Buffer.from(chunk) : chunk);
  });
  input.resume();
}
