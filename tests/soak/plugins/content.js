import { setTimeout as sleep } from 'node:timers/promises';

/** As the head of an HTTP/2 frame this is too long, so no protocol can take it for a message. */
export const GARBAGE = Buffer.from('\xff\x00\x01{"garbage\n', 'latin1');

const ITEMS_AT_ONCE = 5;

/** Bytes that differ with `seed`, and hold the marks by which frames begin and end. */
export function bytesOf(seed, length) {
  return Buffer.alloc(length, Buffer.from(`${seed}\n{"\x00\xff"{\nend\ndne\n\x80`, 'latin1'));
}

/** Item `n` of the stream `id`. Some have bytes, so that lines and frames are mixed. */
export const itemOf = (id, n) => (n % 7 === 6 ? { id, n, bytes: bytesOf(n, 40) } : { id, n });

export async function* itemsOf({ id, items, pauseMs }, signal) {
  for (let n = 0; n < items; n++) {
    yield itemOf(id, n);
    if (pauseMs && n % ITEMS_AT_ONCE === 0) await sleep(pauseMs, undefined, { signal });
  }
}
