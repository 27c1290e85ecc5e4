import { existsSync } from 'node:fs';
import { IDLE_STOP_MS } from '../fleet/config.js';
import { CHANGE_MS, PATIENT_MS, RECOVERY_MS } from '../limits.js';

/** Faults that end a process and start another on purpose. No call may fail for them. */
export function lifetimeFaults({ manager, fleet, calls, clock, problems, random }) {
  async function demandCalls(name, when) {
    const start = clock.now();
    const results = await calls.many(10, name, { timeout: PATIENT_MS });
    const failure = results.find((result) => result.failure)?.failure;
    if (failure) problems.add(`a call to ${name} failed ${when}: ${failure}`);
    if (clock.now() - start > RECOVERY_MS) problems.add(`${name} was slow to wake ${when}`);
  }

  return {
    'idle stop': {
      on: ['sleeper'],
      everyMs: 20_000,
      holds: (name) => [name],
      async act(name) {
        await demandCalls(name, 'while it slept');
        await clock.sleep(IDLE_STOP_MS - 10 + random.int(50));
        await demandCalls(name, 'as it went to sleep');
        const sleeps = () => {
          const { asleep, pids } = manager.getPlugin(name);
          return asleep && pids.length === 0;
        };
        if (!(await clock.until(sleeps, RECOVERY_MS))) problems.add(`${name} did not go to sleep`);
      },
    },
    'store switch': {
      on: ['stored'],
      effect: 'disturb',
      everyMs: 30_000,
      holds: () => ['store'],
      async act(name) {
        const [old] = manager.getPlugin(name).pids;
        await fleet.store.switch();
        const { active } = fleet.store;
        const isLive = async () =>
          !isRunning(old) && (await calls.make(name)).reply?.tag === active;
        if (!(await clock.until(isLive, CHANGE_MS)))
          problems.add(`${name} had not moved to ${active} ${CHANGE_MS} ms after the switch`);
      },
    },
  };
}

const isRunning = (pid) => existsSync(`/proc/${pid}`);
