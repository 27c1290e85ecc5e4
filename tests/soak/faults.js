import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_IN_FLIGHT, TRANSPORTS } from './fleet.js';

/** Each fault undoes itself before it resolves, and gives false if it had nothing to act on. */
export function faultsOf({ manager, fleet, calls, problems, random }) {
  const editions = Object.fromEntries(TRANSPORTS.map((name) => [name, 0]));
  const pidOf = (name) =>
    name === 'exec' ? manager.getPlugin(name).pids[0] : fleet.remotes[name].child?.pid;
  const signal = (pid, name) => {
    try {
      return pid !== undefined && process.kill(pid, name);
    } catch {
      return false;
    }
  };
  const onTheWire = (fault) => async (name) => {
    const child = fleet.remotes[name]?.child;
    if (child) return child.send({ fault, ms: random.int(600) }, () => {});
    if (name !== 'exec' || fault !== 'garble') return false;
    await Promise.all(Array.from({ length: 4 }, () => calls.make(name, { mood: 'garble' })));
  };
  const strategy = () => random.pick(['graceful', 'rolling', 'recreate']);

  return {
    async SIGKILL(name) {
      if (name === 'exec') return signal(pidOf(name), 'SIGKILL');
      if (!pidOf(name)) return false;
      await fleet.remotes[name].kill();
      await fleet.remotes[name].start();
    },
    async SIGSTOP(name) {
      const pid = pidOf(name);
      if (!signal(pid, 'SIGSTOP')) return false;
      await sleep(random.int(1200));
      signal(pid, 'SIGCONT');
    },
    reset: onTheWire('reset'),
    stall: onTheWire('stall'),
    garbage: onTheWire('garble'),
    async 'good reload'(name) {
      editions[name]++;
      // Another fault may hold its plugin down, and then the gate rightly refuses it.
      await manager.reloadConfig(fleet.configOf(editions, strategy())).catch((error) => {
        if (error.code !== 'RELOAD_1801') problems.add(`a good reload failed: ${error.stack}`);
      });
    },
    async 'bad reload'(name) {
      const config = fleet.configOf({ ...editions, [name]: -1 }, strategy());
      const flaws = [
        { nonsense: 1 },
        { executable: './missing' },
        { endpoint: `unix://${fleet.journal}.nobody` },
      ];
      config.plugins.push({ name: 'flawed', depends_on: [name], ...random.pick(flaws) });
      await manager.reloadConfig(config).then(
        () => problems.add('a bad reload was applied'),
        () => {},
      );
    },
    async cancellations(name) {
      const controller = new AbortController();
      const made = Array.from({ length: 50 }, (_, i) =>
        calls.make(i % 2 ? name : 'group', { mood: 'slow', signal: controller.signal }),
      );
      await sleep(random.int(40));
      controller.abort();
      await Promise.all(made);
    },
    async overload(name) {
      await Promise.all(
        Array.from({ length: 10 * MAX_IN_FLIGHT }, () => calls.make(name, { mood: 'slow' })),
      );
    },
  };
}
