// Measures what grows with a config of this many HTTP plugins, in a process of its own.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Manager } from 'plugyard';
import { median } from './report.js';

const { count, endpoint } = JSON.parse(process.argv[2]);
const folder = mkdtempSync(join(tmpdir(), 'plugyard-bench-'));
const file = join(folder, 'plugins.yaml');

function save(plugins, round) {
  const entry = (i) =>
    `  - name: p${i}\n    endpoint: ${endpoint}/${i === 0 ? round : 0}\n    labels: { team: a }\n`;
  const entries = Array.from({ length: plugins }, (_, i) => entry(i)).join('');
  writeFileSync(
    file,
    `default_connection: { idle_timeout: 100ms }\ndefault_health_check: { interval: 1h }\nplugins:\n${entries}`,
  );
}

async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

/** Times `work`, and the longest that the event loop went without a turn meanwhile. */
async function timedWithStall(work) {
  let blockedMs = 0;
  let lastTurn = performance.now();
  const noteTurn = () => {
    const now = performance.now();
    blockedMs = Math.max(blockedMs, now - lastTurn);
    lastTurn = now;
  };
  const timer = setInterval(noteTurn, 1);
  const ms = await timed(work);
  // The last stall ends with the work, before the timer can see it.
  noteTurn();
  clearInterval(timer);
  return { ms, blockedMs };
}

async function idleHeap(manager) {
  while (Object.values(manager.health()).some(({ lastCheck }) => !lastCheck)) await sleep(50);
  await sleep(500);
  for (let i = 0; i < 3; i++) globalThis.gc();
  return process.memoryUsage().heapUsed;
}

// A first manager loads and warms the code, so that neither counts below.
const warm = new Manager();
save(200, 0);
await warm.loadFromConfig(file);
await idleHeap(warm);
await warm.shutdown();

const manager = new Manager();
const heapBefore = await idleHeap(manager);
save(count, 0);
await sleep(50);
const loadMs = await timed(() => manager.loadFromConfig(file));
const heapBytes = (await idleHeap(manager)) - heapBefore;

const reloads = [];
const saves = [];
for (let round = 1; round <= 5; round++) {
  save(count, round);
  await sleep(50);
  reloads.push(await timed(() => manager.reloadConfig()));
}
await manager.loadFromConfig(file, { watch: true });
for (let round = 6; round <= 10; round++) {
  await sleep(100);
  const live = new Promise((resolve) => manager.on('reload', resolve));
  save(count, round);
  saves.push(await timedWithStall(() => live));
}
await manager.shutdown();
rmSync(folder, { recursive: true });
process.send({
  count,
  loadMs,
  heapBytes,
  reloadMs: median(reloads),
  saveMs: median(saves.map(({ ms }) => ms)),
  blockedMs: median(saves.map(({ blockedMs }) => blockedMs)),
});
