// Runs one contender, in a process of its own, for one round at a time.
import { randomBytes } from 'node:crypto';

const [module, factory, options] = JSON.parse(process.argv[2]);
const call = await (await import(`./contenders/${module}.js`))[factory](options);

/** About 20 MB of live objects, as in a small service. */
export const serviceHeap = options?.serviceHeap
  ? Array.from({ length: 250_000 }, (_, i) => ({ i, name: `item ${i}` }))
  : undefined;

/** Reading the clock is a fair part of an in-process call, so only some calls are timed. */
const TIME_ONE_IN = 16;
/** In-process calls never leave the microtask queue, so timers get a turn now and then. */
const YIELD_ONE_IN = 4096;

async function round({ callers, bytes, binary, ms }) {
  const length = bytes - '{"n":100000,"text":""}'.length;
  const text = binary ? randomBytes(length) : 'x'.repeat(length);
  const latencies = [];
  let calls = 0;
  let running = true;
  const cpuBefore = process.cpuUsage();
  const start = performance.now();
  const caller = async () => {
    while (running) {
      const n = calls++;
      const sentAt = n % TIME_ONE_IN === 0 ? performance.now() : undefined;
      const reply = await call({ n, text });
      if (reply.n !== n || reply.text.length !== text.length) throw new Error('a wrong reply');
      if (sentAt === undefined) continue;
      latencies.push(performance.now() - sentAt);
      if (sentAt - start > ms) running = false;
      if (n % YIELD_ONE_IN === 0) await new Promise((resolve) => setImmediate(resolve));
    }
  };
  await Promise.all(Array.from({ length: callers }, caller));
  const tookMs = performance.now() - start;
  const { user, system } = process.cpuUsage(cpuBefore);
  latencies.sort((a, b) => a - b);
  const percentile = (share) => latencies[Math.floor(latencies.length * share)] * 1000;
  return {
    rate: (calls / tookMs) * 1000,
    cpu: (user + system) / calls,
    p50: percentile(0.5),
    p99: percentile(0.99),
  };
}

process.on('message', async (load) => {
  const result = await round(load);
  // A service has had full collections, after which V8 sets a tighter limit for the next.
  if (serviceHeap && load.isWarmUp) for (let i = 0; i < 2; i++) globalThis.gc();
  process.send(result);
});
process.on('disconnect', () => process.exit());
process.send('ready');
