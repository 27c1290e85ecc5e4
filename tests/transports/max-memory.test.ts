import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { measureWithPs, ProcReader } from '../../src/observability/memory/process-groups.js';
import { MemoryLimit } from '../../src/transports/exec/lifetime/memory-limit.js';
import { resolveObject } from '../support/configs.js';
import { lodger, work } from '../support/lodgers.js';
import {
  failure,
  fakeTime,
  loadOne,
  NO_RETRY,
  sample,
  steadyLoad,
  until,
} from '../support/managers.js';
import { FULL, sized } from '../support/size.js';
import { fixture, freePort, isAlive, linesOf, run, tempDir, write } from '../support/system.js';

const MIB = 2 ** 20;
const hasPs = (await run('ps', ['-p', String(process.pid)])).code === 0;
const LIMITED = { max_memory: '200MiB', retry: NO_RETRY };
const grow = (manager, method = 'grow') => manager.execute('p', { mebibytes: 220 }, { method });

test.each([
  ['512MiB', 512 * MIB],
  ['1.5 gi', 1536 * MIB],
  ['2GB', 2e9],
  ['4096KiB', 4 * MIB],
  [300_000_000, 3e8],
  [0, undefined],
  [512, /no unit; write 512MiB/],
  ['512M', /must be a size such as/],
  ['-1GB', /must be a size such as/],
  ['512KB', /at least 1MB/],
])('max_memory: %s', async (max_memory, expected) => {
  const resolving = resolveObject({ plugins: [{ name: 'p', executable: 'x', max_memory }] });
  if (expected instanceof RegExp) await expect(resolving).rejects.toThrow(expected);
  else expect((await resolving).plugins[0].max_memory).toBe(expected);
});

test.each(
  [
    ['lines', 'beside its successor', false, 'graceful'],
    ['hashicorp', 'beside its successor', false, 'graceful'],
    ['lines', 'first, as it holds a port', true, 'graceful'],
    ['hashicorp', 'first, under recreate', true, 'recreate'],
  ].slice(0, sized(1, Infinity)),
)('%s: no call fails while a worker ends %s', async (kind, _, holdsPort, strategy) => {
  const env = holdsPort ? { PORT: String(await freePort()) } : {};
  const { config, file, starts } = lodger(
    { ...LIMITED, health_check: { interval: 20 }, env },
    kind,
  );
  const manager = await loadOne(config, { reload: { strategy, drain_timeout: 400 } });
  const [old] = starts();
  const journal = file('journal');
  const [brief, endless] = ['go', 'never'].map((name) =>
    manager.stream('p', { until: file(name) }, { method: 'pids' }),
  );
  await Promise.all([brief.next(), endless.next()]);
  const load = steadyLoad(8, () => work(manager, { journal, ms: 10 }));
  await grow(manager);
  if (!holdsPort) await until(() => manager.events.memoryRestart.length > 0);
  write(file('go'), '');
  expect((await brief.next()).value).toBe(old);
  expect((await failure(endless.next())).message).toContain('outlasted reload.drain_timeout');
  await until(() => !isAlive(old));
  await load.moreSuccesses(20);
  const { errors, successes } = await load.stop();

  expect(errors).toEqual([]);
  expect([linesOf(journal).length, new Set(linesOf(journal)).size]).toEqual([successes, successes]);
  expect(starts()).toHaveLength(holdsPort && strategy === 'graceful' ? 3 : 2);
  const { memoryRestart, crash, health } = manager.events;
  expect(memoryRestart).toEqual([
    { plugin: 'p', pid: old, bytes: expect.any(Number), limit: 200 * MIB },
  ]);
  expect([crash, health.map(({ status }) => status)]).toEqual([[], ['healthy']]);
  expect(manager.logged(/over max_memory \(200MiB\), and is replaced/)).toHaveLength(1);
  expect(
    sample(await manager.metricsText(), 'plugyard_subprocess_memory_restarts_total{plugin="p"}'),
  ).toBe(1);
});

test.runIf(FULL)(
  'an MCP server that is over from the start is replaced, and serves throughout',
  async () => {
    const server = { executable: fixture('mcp-server.js'), protocol: 'mcp' };
    const manager = await loadOne({ ...server, ...LIMITED, max_memory: '2MB' });
    const [old] = manager.getPlugin('p').pids;
    const load = steadyLoad(4, () => manager.execute('p', { ms: 20 }, { method: 'count' }));
    await until(() => !isAlive(old));
    await load.moreSuccesses(20);
    expect((await load.stop()).errors).toEqual([]);
    expect(manager.events.memoryRestart).toHaveLength(1);
  },
);

test("a child's memory counts, and the old worker serves on if no successor starts", async () => {
  const { config, file, starts } = lodger(LIMITED);
  const manager = await loadOne(config);
  write(file('broken'), '');
  await grow(manager, 'growChild');
  await until(() => manager.logged(/goes on serving[^]*no database/).length > 0);
  rmSync(file('broken'));
  expect(await work(manager)).toBe(starts()[0]);
  expect(manager.events.memoryRestart).toEqual([]);
});

test('the metrics and the page show each worker without a limit, and who sleeps', async () => {
  const metrics_port = await freePort();
  const manager = await loadOne(lodger({ workers: 2, start: 'on-demand' }).config, {
    metrics_port,
  });
  const page = async () => (await fetch(`http://127.0.0.1:${metrics_port}/`)).text();
  expect(await page()).toContain('>asleep<');
  await grow(manager);
  await until(() => manager.getPlugin('p').pids.length === 2);
  const text = await manager.metricsText();
  const sizes = [0, 1].map((slot) =>
    sample(text, `plugyard_subprocess_memory_bytes{plugin="p",worker="${slot}"}`),
  );
  expect(Math.max(...sizes) - Math.min(...sizes)).toBeGreaterThan(200 * MIB);
  expect(await page()).toMatch(/<small>[\d.]+MiB, [\d.]+MiB<\/small>/);
});

test.runIf(hasPs)('where there is no /proc, ps gives the memory of a worker', async () => {
  const manager = await loadOne(lodger().config);
  await grow(manager);
  const { pids } = manager.getPlugin('p');
  const fromPs = await measureWithPs(new Map(pids.map((pid) => [pid, 0])));
  expect(Math.max(...fromPs.values())).toBeGreaterThan(220 * MIB);
});

test('a group is summed from /proc, with shared pages in part where it matters', async () => {
  const root = tempDir();
  const add = (pid, group, pss?) => {
    write(`${root}/${pid}/stat`, `${pid} (a) S 1 7 (b) S 1 ${group} 1 0`);
    write(`${root}/${pid}/status`, 'Name:\ta\nVmRSS:\t     100 kB\n');
    if (pss) write(`${root}/${pid}/smaps_rollup`, `Rss: 100 kB\nPss: ${pss} kB\n`);
  };
  add(10, 10, 60);
  add(11, 10);
  add(12, 12, 60);
  const reader = new ProcReader(root);
  const measure = async (roughBelow) =>
    (await reader.measure(new Map([[10, roughBelow]]))).get(10) / 1024;
  expect([await measure(MIB), await measure(1024), await measure(0)]).toEqual([200, 160, 160]);
  add(11, 11);
  expect(await measure(0)).toBe(60);
});

test('replacements back off while they do not help, but not for a leak', async () => {
  const advance = fakeTime();
  const context = { config: { max_memory: 100 }, warnOnce: () => undefined };
  const replacements = async (seconds, bytesAtAge) => {
    let [count, age] = [0, 0];
    const limit = new MemoryLimit(context, () => {
      [count, age] = [count + 1, 0];
      limit.backOff();
    });
    for (let i = 0; i < seconds; i++) {
      await advance(1000);
      limit.sampled(bytesAtAge(++age));
    }
    return count;
  };
  expect(await replacements(600, () => 150)).toBe(5);
  expect(await replacements(600, (age) => 5 * age)).toBe(Math.floor(600 / 21));
  expect(await replacements(600, (age) => 50 * age)).toBeGreaterThan(55);
});
