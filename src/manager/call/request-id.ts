import { randomBytes } from 'node:crypto';

const PROCESS_ID = randomBytes(9).toString('hex');
const IDS_IN_BLOCK = 1000;
/** The text of each place in a block. */
const places: string[] = [];
let idsMade = 0;
let blockPrefix = '';

/**
 * A counter behind a random prefix, since a UUID for each call would be a tenth of its cost. It
 * counts in blocks, so that the same few numbers are turned into text only once.
 */
export function newRequestId(): string {
  const place = idsMade % IDS_IN_BLOCK;
  if (place === 0) blockPrefix = `${PROCESS_ID}-${idsMade / IDS_IN_BLOCK}-`;
  idsMade++;
  return blockPrefix + (places[place] ??= String(place));
}
