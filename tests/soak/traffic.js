import { setTimeout as sleep } from 'node:timers/promises';
import { CALLING_BACK, NARROW, PACED, STREAMED } from './fleet/names.js';
import { PACE_MS } from './limits.js';

/** Callers that wait for each reply. Those on the cheap transports make most of the calls. */
const CALLERS = [
  { names: ['exec-a', 'exec-b', 'unix-a', 'unix-b'], count: 192, thinkMs: 0 },
  { names: ['pool'], count: 48, thinkMs: 0 },
  { names: ['http', 'grpc', 'group'], count: 4, thinkMs: 120 },
];

/** Callers drop out while a turn of the event loop takes longer, so the soak does not swamp itself. */
const LONGEST_TURN_MS = 60;

const ORDINARY = { judged: true };
/** These fail on purpose, or may. An idempotent throw would be repeated until the breaker opened. */
const HASTY = { timeout: 100 };
const MOODY = [
  { judged: true, delayMs: 30 },
  { judged: true, delayMs: 30 },
  { judged: true, mood: 'busy' },
  { mood: 'refuse' },
  { mood: 'throw', once: true },
];

/** The calls and streams that go on whatever the faults do. Gives the function that ends them. */
export function startTraffic({ calls, streams, standings, clock, random }) {
  let running = true;
  /** The share of the callers that are calling. */
  let busyShare = 0;
  const unsettled = new Set();

  function callerPlan() {
    const roll = random.int(1000);
    if (roll < MOODY.length) return MOODY[roll];
    if (roll < 10) return { judged: true, method: 'reverse', bytes: 1 + random.int(1000) };
    return roll < 100 ? HASTY : ORDINARY;
  }

  function pacedPlan(name) {
    const roll = random.int(100);
    if (name === 'mcp' || NARROW.includes(name)) return {};
    if (roll < 10 && CALLING_BACK.includes(name)) return { method: 'relay' };
    if (roll < 80) return {};
    // HTTP and gRPC cannot tell garbage inside a long body of bytes from the bytes themselves.
    const isLarge = roll === 99 && !Number.isNaN(standings[name].calm) && name !== 'group';
    return { method: 'reverse', bytes: 1 + random.int(isLarge ? 300_000 : 1000) };
  }

  async function caller(name, thinkMs, rank) {
    while (running) {
      if (rank >= busyShare) {
        await sleep(200 + random.int(200));
        continue;
      }
      const { failure } = await calls.make(name, callerPlan());
      if (thinkMs) await sleep(random.int(2 * thinkMs));
      else if (failure) await sleep(20);
    }
  }

  async function reader(name) {
    while (running) {
      const isQuick = random.int(4) === 0;
      const items = 1 + random.int(isQuick ? 100 : 40);
      const leaveAfter = random.int(10) === 0 ? 1 + random.int(items - 1) : undefined;
      await streams.read(name, {
        items,
        pauseMs: isQuick ? 0 : 80,
        leaveAfter: items > 1 ? leaveAfter : undefined,
      });
      await sleep(random.int(600));
    }
  }

  const pacer = setInterval(() => {
    busyShare =
      clock.turnMs > LONGEST_TURN_MS ? 0.9 * busyShare - 0.01 : Math.min(1, busyShare + 0.06);
    for (const name of PACED) {
      const call = calls.make(name, { ...pacedPlan(name), judged: true, isPaced: true });
      unsettled.add(call);
      void call.then(() => unsettled.delete(call));
    }
  }, PACE_MS);
  const loops = [
    ...CALLERS.flatMap(({ names, count, thinkMs }) =>
      names.flatMap((name) =>
        Array.from({ length: count }, (_, index) => caller(name, thinkMs, index / count)),
      ),
    ),
    ...STREAMED.map(reader),
  ];

  return () => {
    running = false;
    clearInterval(pacer);
    return Promise.all([...loops, ...unsettled]);
  };
}
