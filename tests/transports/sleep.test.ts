import { rmSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { isAsleep, lodger, work } from '../support/lodgers.js';
import {
  failure,
  fakeTime,
  load,
  loadOne,
  newManager,
  NO_RETRY,
  pluginOf,
  sample,
  times,
  until,
} from '../support/managers.js';
import { sized } from '../support/size.js';
import { cli, fixture, freePort, isAlive, linesOf, write } from '../support/system.js';

const ON_DEMAND = { start: 'on-demand' };

test.each(
  [
    ['lines', () => lodger().config, 'work'],
    ['hashicorp', () => lodger({}, 'hashicorp').config, 'work'],
    ['module', () => ({ module: fixture('feed.mjs') }), 'records'],
    ['mcp', () => ({ executable: fixture('mcp-server.js'), protocol: 'mcp' }), 'read'],
  ].slice(0, sized(1, Infinity)),
)('%s: starts once for a burst, sleeps unnoticed, and wakes again', async (_, configOf, method) => {
  const keys = { idle_stop: 200, health_check: { interval: 20 }, retry: NO_RETRY };
  const manager = await loadOne({ ...configOf(), ...ON_DEMAND, ...keys });
  const metric = async (name) =>
    sample(await manager.metricsText(), `plugyard_subprocess_${name}{plugin="p"}`);
  expect(manager.getPlugin('p')).toMatchObject({
    asleep: true,
    pids: [],
    health: { status: 'unknown' },
  });
  expect(await metric('starts_total')).toBe(0);

  await times(20, () => manager.execute('p', {}, { method }));
  const [pid] = manager.getPlugin('p').pids;
  expect(manager.getPlugin('p')).not.toHaveProperty('asleep');
  await until(() => !isAlive(pid));
  const known = manager.getPlugin('p');
  expect(known).toMatchObject({ asleep: true, pids: [], health: { status: 'healthy' } });
  expect(known.info.version).toMatch(/^1\./);
  expect(known.methods.map(({ name }) => name)).toContain(method);
  expect(manager.overallHealth().status).toBe('healthy');
  expect([await metric('starts_total'), await metric('asleep')]).toEqual([1, 1]);

  expect(await manager.executeAll({}, {}, { method })).toMatchObject([{ status: 'fulfilled' }]);
  expect(await metric('starts_total')).toBe(2);
  const { crash, restart, health } = manager.events;
  expect([crash, restart, health.map(({ status }) => status)]).toEqual([[], [], ['healthy']]);
});

test.each(sized(['lines'], ['lines', 'hashicorp']))(
  '%s: calls that race with stops run once, though it holds a port',
  async (kind) => {
    const env = { PORT: String(await freePort()), SLOW_MS: '40' };
    const { config, file, starts } = lodger({ idle_stop: 20, retry: NO_RETRY, env }, kind);
    const manager = await loadOne(config);
    const journal = file('journal');
    let calls = 0;
    // The pauses sweep across the moment of the stop.
    for (let round = 0; starts().length < 5; round++) {
      calls += (await times(4, (i) => sleep(i).then(() => work(manager, { journal })))).length;
      await sleep(15 + ((round * 3) % 25));
    }
    expect(new Set(linesOf(journal)).size).toBe(calls);
    expect(linesOf(journal)).toHaveLength(calls);
    expect(manager.logs).toEqual([]);
  },
);

test('a stream, a callback and an abandoned call each keep it awake', async () => {
  const { config, file, starts } = lodger({ ...ON_DEMAND, idle_stop: 30, can_call: ['slow'] });
  const manager = newManager();
  let sleptDuringCallback;
  await manager.register(
    pluginOf(
      'slow',
      async () => void (sleptDuringCallback = await sleep(200).then(() => isAsleep(manager))),
    ),
  );
  await manager.loadFromConfig({ plugins: [{ name: 'p', ...config }] });
  const stream = manager.stream('p', { until: file('go') }, { method: 'pids' });
  const { value: pid } = await stream.next();
  await sleep(200);
  write(file('go'), '');
  expect((await stream.next()).value).toBe(pid);

  await manager.execute('p', { name: 'slow' }, { method: 'callLater' });
  await until(() => sleptDuringCallback !== undefined);
  expect(sleptDuringCallback).toBe(false);

  await work(manager);
  await failure(work(manager, { ms: 1000 }, { timeout: 20 }));
  await sleep(200);
  expect(isAsleep(manager)).toBe(false);
  await until(() => isAsleep(manager) && !starts().some(isAlive));
});

test('a failed wake fails its calls as not sent, and the tries end when nobody calls', async () => {
  const { config, file, starts } = lodger({ ...ON_DEMAND, idle_stop: 600, retry: NO_RETRY });
  write(file('broken'), '');
  const manager = await loadOne(config);
  for (const error of await times(20, () => failure(work(manager)))) {
    expect(error).toMatchObject({
      failureClass: 'not_sent',
      message: expect.stringContaining('no database'),
    });
  }
  expect(starts()).toHaveLength(1);
  await until(() => manager.health().p.status === 'unhealthy');
  await until(() => isAsleep(manager) && !starts().some(isAlive));
  expect(manager.getPlugin('p')).toMatchObject({
    breaker: 'closed',
    health: { status: 'unknown', message: expect.stringContaining('no database') },
  });
  rmSync(file('broken'));
  expect(await work(manager)).toBe(starts().at(-1));
});

test('the first load reports its files, and the first start its version', async () => {
  const missing = await failure(loadOne({ executable: '/no/such/plugin', ...ON_DEMAND }));
  expect(missing.message).toContain('/no/such/plugin does not exist');
  const { config, file, starts } = lodger({ ...ON_DEMAND, version_constraint: '^2' });
  const whitelist_file = write(file('whitelist.json'), { plugins: {} });
  const security = { enabled: true, policy: 'strict', whitelist_file };
  expect((await failure(loadOne(config, { security }))).message).toContain('whitelist');
  const manager = await loadOne(config);
  expect(starts()).toEqual([]);
  expect((await failure(work(manager))).message).toMatch(/1\.2\.3.*\^2|\^2.*1\.2\.3/);
});

test('a reload or restart starts it for the gate, and the three keys change in place', async () => {
  const { config, file, starts } = lodger(ON_DEMAND);
  const save = (keys) => write(file('p.json'), { plugins: [{ name: 'p', ...config, ...keys }] });
  const manager = await load(save({}));
  const reload = (keys) => (save(keys), manager.reloadConfig());
  write(file('broken'), '');
  expect((await failure(reload({ args: ['{}'] }))).message).toContain('no database');
  rmSync(file('broken'));
  await reload({ args: ['{}'] });
  await until(() => isAsleep(manager));
  expect(manager.getPlugin('p').info.version).toBe('1.2.3');
  await reload({ args: ['{}'], idle_stop: '50ms', max_memory: '1GiB' });
  expect(starts()).toHaveLength(2);
  await manager.restart('p');
  await until(() => isAsleep(manager));
  expect(starts()).toHaveLength(3);

  await reload({ args: ['{}'], start: 'at-load' });
  await until(() => manager.getPlugin('p').pids.length === 1);
  await reload({ args: ['{}'], start: 'at-load', idle_stop: '50ms' });
  await until(() => isAsleep(manager));
  expect(starts()).toHaveLength(4);
});

test('a slow start is held against no member, and uses up no attempt_timeout', async () => {
  const retry = { ...NO_RETRY, attempt_timeout: 400 };
  const slow = lodger({ ...ON_DEMAND, env: { SLOW_MS: '600' } });
  const manager = await load({
    plugins: [
      { name: 'p', ...slow.config },
      { name: 'q', ...lodger().config },
    ],
    groups: [{ name: 'g', members: ['p', 'q'], eject_outliers: true, retry }],
  });
  await times(60, (i) => sleep(i * 10).then(() => manager.execute('g', {}, { method: 'work' })));
  expect(manager.getMetrics().groups.g.members.p).toMatchObject({ calls: 30, ejections: 0 });
  expect(manager.getMetrics().plugins.p).toMatchObject({ breakerTrips: 0, concurrencyLimit: null });
  expect(manager.logs).toEqual([]);
});

test('a callback wakes a plugin that a recreate reload is draining', async () => {
  const { config, file, starts } = lodger(ON_DEMAND);
  const plugins = (env) => [
    { name: 'asker', module: fixture('feed.mjs'), can_call: ['p'], env },
    { name: 'p', ...config, env: { ...config.env, ...env } },
  ];
  const save = (env) =>
    write(file('p.json'), { reload: { strategy: 'recreate' }, plugins: plugins(env) });
  const manager = await load(save({}));
  const request = { name: 'p', request: {}, options: { method: 'work' }, afterMs: 400 };
  const asking = manager.execute('asker', request, { method: 'ask', timeout: 8000 });
  save({ ROUND: '2' });
  await manager.reloadConfig();
  expect(await asking).toEqual({ value: starts()[0] });
  expect(starts()).toHaveLength(2);
});

test('shutdown during a wake leaves no process', async () => {
  const { config, starts } = lodger({ ...ON_DEMAND, env: { SLOW_MS: '5000' } });
  const manager = await loadOne(config);
  const call = failure(work(manager));
  await until(() => starts().length === 1);
  await manager.shutdown({ timeout: 0 });
  expect((await call).failureClass).toBe('stopped');
  expect(starts().some(isAlive)).toBe(false);
});

test('sleeping plugins have no timer, and a dependency that sleeps gets a warning', async () => {
  const { config } = lodger({ ...ON_DEMAND, idle_stop: '1m', max_memory: '1GiB' });
  fakeTime();
  const manager = await load({
    plugins: [
      { name: 'p', ...config },
      { name: 'q', ...config, depends_on: ['p'] },
    ],
  });
  expect(vi.getTimerCount()).toBe(0);
  expect(manager.logged(/q depends on "p", which sleeps/)).toHaveLength(1);
});

test('list leaves it asleep, and info starts it', async () => {
  const { config, file, starts } = lodger(ON_DEMAND);
  const path = write(file('p.json'), { plugins: [{ name: 'p', ...config }] });
  expect((await cli(['list', '-c', path])).stdout).toMatch(/p +- +exec +asleep/);
  expect(starts()).toEqual([]);
  expect((await cli(['info', 'p', '-c', path])).stdout).toMatch(/1\.2\.3[^]*healthy[^]*work/);
});
