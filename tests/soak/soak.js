// npm run soak -- [--seconds 20] [--seed 1]
import { mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { Manager } from 'plugyard';
import { Calls, SLACK_MS } from './calls.js';
import { faultsOf } from './faults.js';
import { startFleet, TRANSPORTS } from './fleet.js';

const NAMES = [...TRANSPORTS, 'group'];
const CALLERS_A_NAME = 8;
const FAULT_EVERY_MS = 250;
const WARM_UP_MS = 5000;
/** Compiled code goes on growing for minutes. A leak of 100 B a call passes this in 80,000 calls. */
const HEAP_SLACK_BYTES = 8_000_000;

const options = {
  seconds: { type: 'string', default: '20' },
  seed: { type: 'string', default: '1' },
};
const { seconds, seed } = parseArgs({ options }).values;

function seeded(state) {
  const int = (below) =>
    Math.floor(((state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32) * below);
  return { int, pick: (list) => list[int(list.length)] };
}

const problems = new Set();
for (const event of ['uncaughtException', 'unhandledRejection', 'warning']) {
  process.on(event, (error) => problems.add(`${event}: ${error?.stack}`));
}
process.exitCode = 1;

const folder = mkdtempSync(join(tmpdir(), 'plugyard-soak-'));
const fleet = await startFleet(folder);
const manager = new Manager({ logger: { debug() {}, info() {}, warn() {}, error() {} } });
await manager.loadFromConfig(fleet.configOf({ http: 0, grpc: 0, unix: 0, exec: 0 }));
const calls = new Calls(manager, problems, seeded(Number(seed) + 1));
const faults = faultsOf({ manager, fleet, calls, problems, random: seeded(Number(seed) + 2) });
// A generator of its own, so that one seed gives one order of faults whatever the timing.
const schedule = seeded(Number(seed));
const faultCounts = Object.fromEntries(Object.keys(faults).map((kind) => [kind, 0]));

async function runFor(ms) {
  const until = performance.now() + ms;
  const caller = async (name) => {
    while (performance.now() < until) if ((await calls.make(name)) === 'stopped') await sleep(10);
  };
  const work = NAMES.flatMap((name) => Array.from({ length: CALLERS_A_NAME }, () => caller(name)));
  const underWay = new Set();
  while (performance.now() < until) {
    const kind = schedule.pick(Object.keys(faults));
    const done = faults[kind](schedule.pick(TRANSPORTS)).then((acted) => {
      if (acted !== false) faultCounts[kind]++;
      underWay.delete(done);
    });
    underWay.add(done);
    await sleep(schedule.int(2 * FAULT_EVERY_MS));
  }
  const finished = await Promise.race([
    Promise.all([...work, ...underWay]),
    sleep(60_000, false, { ref: false }),
  ]);
  if (!finished) problems.add(`${calls.open} calls and ${underWay.size} faults never ended`);
}

const children = () =>
  readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').split(' ').filter(Boolean).length;

/** Waits until every plugin answers again and idle connections have closed, and then measures. */
async function atRest() {
  for (const name of NAMES) {
    let tries = 200;
    while ((await calls.make(name, { mood: 'plain' })) !== 'success' && --tries > 0)
      await sleep(100);
    if (tries === 0) problems.add(`${name} never recovered`);
  }
  await sleep(2500);
  globalThis.gc();
  return {
    heap: process.memoryUsage().heapUsed,
    descriptors: readdirSync('/dev/fd').length,
    children: children(),
  };
}

await runFor(WARM_UP_MS);
const before = await atRest();
await runFor(Number(seconds) * 1000);
const after = await atRest();

if (calls.latestMs > SLACK_MS)
  problems.add(`a call settled ${Math.round(calls.latestMs)} ms after its deadline`);
if (after.heap > before.heap + HEAP_SLACK_BYTES) problems.add('the heap grew');
// Health checks may hold a pooled connection or two at either moment.
if (after.descriptors > before.descriptors + 2) problems.add('descriptors leaked');
if (after.children !== before.children) problems.add('the number of children changed');
const metrics = await manager.metricsText();
const total = (pattern) =>
  [...metrics.matchAll(new RegExp(`^plugyard_${pattern}.* (\\d+)$`, 'gm'))].reduce(
    (sum, [, value]) => sum + Number(value),
    0,
  );
const agree = Object.entries(calls.outcomes).every(
  ([outcome, count]) => total(`requests_total.*outcome="${outcome}"`) === count,
);
if (
  !agree ||
  total('requests_total') !== calls.made ||
  total('request_duration_seconds_count') !== calls.made ||
  total('active_requests') !== 0
) {
  problems.add('the metrics do not add up to the calls made');
}

await manager.shutdown();
await Promise.all(Object.values(fleet.remotes).map((remote) => remote.kill()));
if (children() > 0) problems.add('children outlived the shutdown');
calls.checkAgainst(readFileSync(fleet.journal, 'utf8'));
rmSync(folder, { recursive: true });

const faultTotal = Object.values(faultCounts).reduce((sum, count) => sum + count);
console.log({
  seed,
  calls: calls.made,
  outcomes: calls.outcomes,
  faults: faultTotal,
  faultCounts,
  latestMs: Math.round(calls.latestMs),
  before,
  after,
});
console.log(
  problems.size === 0 ? 'The soak passed.' : `The soak FAILED:\n${[...problems].join('\n')}`,
);
process.exitCode = problems.size === 0 ? 0 : 1;
setTimeout(() => {
  console.log(`The soak FAILED: the process is held by ${process.getActiveResourcesInfo()}`);
  process.exit(1);
}, 5000).unref();
