import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { EXCUSING_MS } from '../limits.js';

const PAUSE_MS = 1400;
/** Long enough to count against a plugin, and over by the end of the pause. */
const TIMEOUT_MS = 1100;

const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, PAUSE_MS);
const stop = () =>
  promisify(execFile)('sh', [
    '-c',
    `kill -STOP ${process.pid}; sleep ${PAUSE_MS / 1000}; kill -CONT ${process.pid}`,
  ]);

/** A pause excuses no plugin: calls that begin after it are judged at once. */
export function hostFaults({ calls, clock, problems }) {
  const pauseBy = (pause) => ({
    on: ['steady'],
    everyMs: 60_000,
    holds: (name) => ['host', `timeouts on ${name}`],
    async act(name) {
      const { starvedMs } = clock;
      const held = calls.many(5, name, { delayMs: 300, timeout: TIMEOUT_MS, once: true });
      // Calls leave in order, so this reply shows that the plugin has the five.
      const { failure: unsure } = await calls.make(name, { timeout: 300 });
      if (!unsure) await clock.pausing(pause);
      const failure = (await held).find((result) => result.failure)?.failure;
      if (unsure || (failure && clock.starvedMs - starvedMs >= EXCUSING_MS)) return false;
      if (failure) problems.add(`a reply that came while the host was paused was lost: ${failure}`);
    },
  });
  return { 'host blocked': pauseBy(block), 'host stopped': pauseBy(stop) };
}
