import { DRAIN_MS } from '../fleet/config.js';
import { CHANGE_MS, RECOVERY_MS } from '../limits.js';

/** Replicas come and go, and DNS fails. No call may fail for either. */
export function dnsFaults({ fleet: { dns, replicaPorts }, calls, clock, problems, random }) {
  const onReplicas = { on: ['replicated'], holds: () => ['dns'] };
  return {
    'DNS change': {
      ...onReplicas,
      effect: 'disturb',
      everyMs: 3500,
      async act(name) {
        const ports = random.shuffled(replicaPorts).slice(0, 2);
        if (ports.every((port) => dns.ports.includes(port))) return false;
        dns.ports = ports;
        // A replica's tag is its place among the ports.
        const hasMoved = async () => {
          await clock.sleep(50);
          const results = await calls.many(6, name, { judged: true });
          const answered = new Set(results.map(({ reply }) => replicaPorts[reply?.tag]));
          return answered.size === ports.length && ports.every((port) => answered.has(port));
        };
        // A lookup that got no answer may have to run out first.
        if (!(await clock.until(hasMoved, CHANGE_MS)))
          problems.add(`the calls to ${name} had not followed DNS after ${CHANGE_MS} ms`);
        await clock.sleep(DRAIN_MS + 100);
      },
    },
    'DNS failure': {
      ...onReplicas,
      everyMs: 8000,
      async act() {
        const { queries } = dns;
        dns.trouble = random.pick(['fail', 'empty', 'silent']);
        const wasAsked = await clock.until(() => dns.queries > queries, RECOVERY_MS);
        await clock.sleep(random.int(600));
        dns.trouble = undefined;
        return wasAsked;
      },
    },
  };
}
