import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_IN_FLIGHT } from '../fleet/config.js';
import { TARGETS } from '../fleet/names.js';

/** Callers that give up must cost the other callers nothing. A burst over the cap may. */
export function callerFaults({ calls, random }) {
  const some = (results, outcome) => results.some((result) => result.outcome === outcome);
  return {
    cancellations: {
      on: [...TARGETS, 'mcp', 'replicated', 'local'],
      everyMs: 1000,
      async act(name) {
        const controller = new AbortController();
        const plan = { delayMs: 60, signal: controller.signal };
        const made = Promise.all([calls.many(25, name, plan), calls.many(10, 'group', plan)]);
        await sleep(random.int(40));
        controller.abort();
        return some((await made).flat(), 'cancelled');
      },
    },
    'impatient callers': {
      on: [...TARGETS, 'steady', 'steady', 'steady', 'mcp', 'replicated', 'trio', 'local'],
      everyMs: 1000,
      holds: (name) => [`timeouts on ${name}`],
      act: async (name) => some(await calls.many(20, name, { delayMs: 50, timeout: 10 }), 'failed'),
    },
    burst: {
      on: TARGETS,
      effect: 'outage',
      overlaps: true,
      everyMs: 12_000,
      act: async (name) =>
        some(await calls.many(10 * MAX_IN_FLIGHT, name, { delayMs: 30 }), 'stopped'),
    },
  };
}
