import { setTimeout as sleep } from 'node:timers/promises';
import { SUBPROCESSES, TARGETS } from '../fleet/names.js';

function pidOf({ manager, fleet, random }, name) {
  const remote = fleet.remotes[name];
  return remote ? remote.child?.pid : random.pick(manager.getPlugin(name).pids);
}

function signal(pid, name) {
  try {
    return pid !== undefined && process.kill(pid, name);
  } catch {
    return false;
  }
}

export async function kill(soak, name) {
  const remote = soak.fleet.remotes[name];
  if (!remote) return signal(pidOf(soak, name), 'SIGKILL');
  if (!remote.child) return false;
  await remote.kill();
  await remote.start();
}

/** Stops one process of a plugin until `meanwhile` has resolved. */
export async function freeze(soak, name, meanwhile) {
  const pid = pidOf(soak, name);
  if (!signal(pid, 'SIGSTOP')) return false;
  try {
    await meanwhile();
  } finally {
    signal(pid, 'SIGCONT');
  }
}

/** Runs a fault while the plugin holds some calls, also one that gets few. */
export async function withCallsInFlight({ calls }, name, fault) {
  const held = calls.many(6, name, { delayMs: 30 });
  await sleep(5);
  const [acted] = await Promise.all([fault(), held]);
  return acted;
}

export function processFaults(soak) {
  const { calls, random } = soak;
  const outage = { on: [...TARGETS, 'mcp'], effect: 'outage', overlaps: true };
  return {
    SIGKILL: {
      ...outage,
      everyMs: 6000,
      act: (name) => withCallsInFlight(soak, name, () => kill(soak, name)),
    },
    SIGSTOP: {
      ...outage,
      everyMs: 1700,
      // One in five outlasts the attempts and health checks that the plugin holds.
      act: (name) => freeze(soak, name, () => sleep(random.int(random.int(5) ? 600 : 2500))),
    },
    'request that crashes': {
      on: ['pool'],
      effect: 'outage',
      everyMs: 20_000,
      // The journal shows how many workers it took down.
      act: async (name) =>
        (await calls.make(name, { mood: 'crash', once: false })).outcome === 'failed',
    },
    'log flood': {
      on: [...SUBPROCESSES, 'stored'],
      everyMs: 15_000,
      async act(name) {
        const mood = random.pick(['long lines', 'many lines']);
        return (await calls.make(name, { mood, once: true, judged: true })).outcome === 'success';
      },
    },
  };
}
