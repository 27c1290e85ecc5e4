export { setImmediate as nextTurn } from 'node:timers/promises';

/** About 10 ms of work. With a count and not a clock, a small config never waits for a faked timer. */
const PLUGINS_A_TURN = 250;

/** Whether a loop over plugins should let the host serve its calls before this index. */
export function isTimeToYield(index: number): boolean {
  return index % PLUGINS_A_TURN === PLUGINS_A_TURN - 1;
}
