import { parseArgs } from 'node:util';
import { FULL_RUN_SECONDS } from './limits.js';

const SECONDS_FOR_TOTALS = 3600;

/** Gives `{ seconds, seed, calls, faults }`. A total that was not asked for is 0. */
export function readOptions() {
  const names = ['seconds', 'seed', 'calls', 'faults'];
  const options = Object.fromEntries(names.map((name) => [name, { type: 'string' }]));
  const given = {};
  for (const [name, text] of Object.entries(parseArgs({ options }).values)) {
    if (!/^\d+$/.test(text)) throw new Error(`--${name} takes a whole number, not "${text}"`);
    given[name] = Number(text);
  }
  const seconds = given.calls || given.faults ? SECONDS_FOR_TOTALS : FULL_RUN_SECONDS;
  return { seconds, seed: 1, calls: 0, faults: 0, ...given };
}
