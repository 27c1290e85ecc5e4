import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { dropIn } from '../support/drop-ins.js';
import {
  failure,
  load,
  newManager,
  OFF,
  outcome,
  pluginOf,
  registerOne,
  until,
} from '../support/managers.js';
import { SUBJECT, subject } from '../support/servers.js';
import { sized } from '../support/size.js';
import { childrenOf, freePort, runModule, tempDir, write } from '../support/system.js';

test('a registered plugin is described, outlives reloads, and drains when unregistered', async () => {
  let finish;
  const close = vi.fn();
  const manager = await registerOne(
    () => new Promise((resolve) => (finish = resolve)),
    { labels: { team: 'a' }, annotations: { note: 'b' } },
    { close },
  );
  await manager.loadFromConfig({ plugins: [] });
  expect(await manager.reloadConfig()).toEqual({
    added: [],
    updated: [],
    removed: [],
    unchanged: [],
  });
  expect(manager.listPlugins()).toMatchObject([
    {
      name: 'p',
      transport: 'in-process',
      origin: 'register',
      info: { version: '1.0.0' },
      labels: { team: 'a' },
      annotations: { note: 'b' },
      breaker: 'closed',
      health: { status: 'healthy' },
    },
  ]);
  const reply = manager.execute('p', {});
  const gone = manager.unregister('p');
  await until(() => !manager.getPlugin('p'));
  expect([await outcome(manager.execute('p', {})), close.mock.calls.length]).toEqual([
    'PLUGIN_1201',
    0,
  ]);
  finish('done');
  await gone;
  expect([await reply, close.mock.calls.length]).toEqual(['done', 1]);
  expect([manager.events.pluginAdded, manager.events.pluginRemoved]).toEqual([
    [{ plugin: 'p' }],
    [{ plugin: 'p' }],
  ]);
  expect(manager.getMetrics().totals.calls).toBe(1);
});

test("a registered plugin's policy goes over the default sections in force", async () => {
  const manager = await load({ default_connection: { request_timeout: 5 }, plugins: [] });
  await manager.register(pluginOf('p', () => new Promise(() => {})));
  expect((await failure(manager.execute('p', {}))).message).toBe('p: timed out after 5ms');
});

test('misuse gets a coded error', async () => {
  const manager = await registerOne(() => 1);
  const attempts = {
    PLUGIN_1010: [
      () => manager.register(pluginOf('p', () => 1)),
      () => manager.loadFromConfig({ plugins: [{ name: 'p', executable: SUBJECT }] }),
    ],
    PLUGIN_1001: [() => manager.register(pluginOf('', () => 1))],
    PLUGIN_1011: [
      () => manager.register({}),
      () =>
        manager.register(
          pluginOf('q', () => 1),
          { endpoint: 'x' },
        ),
      () => manager.reloadConfig(),
      () => manager.reloadConfig({ plugins: [] }, { strategy: 'fast' }),
      () => manager.loadFromConfig(7),
      () => manager.restart('p'),
      () => manager.on('relaod', () => {}),
      () => manager.registerFactory('t', {}),
    ],
    PLUGIN_1201: [
      () => manager.unregister('q'),
      () => manager.restart('q'),
      () => manager.setEnabled('q', true),
      () => manager.resetBreaker('q'),
    ],
  };
  for (const [code, list] of Object.entries(attempts)) {
    for (const attempt of list)
      expect(await outcome((async () => attempt())()), String(attempt)).toBe(code);
  }
});

test('a factory is picked by type, and gets the resolved config', async () => {
  const manager = newManager();
  manager.registerFactory('queue', (config) => pluginOf('q', () => config));
  await manager.loadFromConfig({
    plugins: [
      {
        name: 'p',
        type: 'queue',
        endpoint: 'amqp://x',
        options: { depth: 3 },
        retry: { max_interval: '2s' },
      },
    ],
  });
  expect(await manager.execute('p', {})).toMatchObject({
    name: 'p',
    endpoint: 'amqp://x',
    options: { depth: 3 },
    retry: { max_retries: 3, max_interval: 2000 },
  });
});

test('a factory that is too slow fails the load, and what it makes later is closed', async () => {
  const manager = newManager();
  const close = vi.fn();
  let finish;
  manager.registerFactory('slow', () => new Promise((resolve) => (finish = resolve)));
  expect(
    await outcome(
      manager.loadFromConfig({ plugins: [{ name: 'p', type: 'slow', start_timeout: 10 }] }),
    ),
  ).toBe('PLUGIN_1205');
  finish(pluginOf('late', () => 1, { close }));
  await expect.poll(() => close).toHaveBeenCalledOnce();
});

test('a remote plugin that is down does not stop the first load', async () => {
  const manager = await load({
    plugins: [{ name: 'p', endpoint: `http://127.0.0.1:${await freePort()}` }],
  });
  await expect
    .poll(() => manager.overallHealth())
    .toMatchObject({ status: 'unhealthy', message: expect.stringContaining('p: cannot connect') });
});

test('an executable that cannot start does, leaves nothing, and the load can be made again', async () => {
  const manager = newManager();
  const good = { name: 'good', executable: SUBJECT };
  const bad = {
    name: 'bad',
    executable: write(join(tempDir(), 'bad.mjs'), 'setTimeout(() => process.exit(1), 300)'),
  };
  expect(await failure(manager.loadFromConfig({ plugins: [good, bad] }))).toMatchObject({
    code: 'PLUGIN_1205',
    plugin: 'bad',
  });
  expect([childrenOf(), manager.listPlugins()]).toEqual([[], []]);
  await manager.loadFromConfig({ plugins: [good] });
  expect(await outcome(manager.execute('good', { op: 'echo' }))).toBe('success');
});

test('a disabled plugin is not started until setEnabled, which lasts until its key changes', async () => {
  const config = (enabled) => ({ plugins: [{ name: 'p', executable: SUBJECT, enabled }] });
  const manager = await load(config(false));
  const call = () => outcome(manager.execute('p', { op: 'echo' }));
  expect([await call(), childrenOf(), manager.overallHealth().status]).toEqual([
    'PLUGIN_1202',
    [],
    'healthy',
  ]);
  await manager.setEnabled('p', true);
  await manager.reloadConfig();
  expect(await call()).toBe('success');
  await manager.reloadConfig(config(true));
  await manager.setEnabled('p', false);
  expect(await call()).toBe('PLUGIN_1202');
  await manager.reloadConfig(config(false));
  expect(childrenOf()).toEqual([]);
});

test('a setEnabled that fails leaves the plugin disabled, and later reloads free', async () => {
  const manager = await load({ plugins: [{ name: 'p', executable: './missing', enabled: false }] });
  expect(await outcome(manager.setEnabled('p', true))).toBe('PLUGIN_1205');
  expect([
    manager.getPlugin('p').enabled,
    manager.overallHealth().status,
    await outcome(manager.reloadConfig()),
  ]).toEqual([false, 'healthy', 'success']);
});

test('restart touches no other plugin', async () => {
  const folder = tempDir();
  for (const name of ['a', 'b', 'c']) dropIn(join(folder, `${name}-plugin`));
  const manager = await load({ discovery: { directories: [folder] } });
  await manager.unregister('c');
  for (const name of ['a', 'b', 'd']) dropIn(join(folder, `${name}-plugin`), { tag: 'second' });
  await manager.restart('b');
  const tags = await Promise.all(
    manager
      .listPlugins()
      .map(async ({ name }) => `${name} ${(await manager.execute(name, {})).tag}`),
  );
  expect(tags).toEqual(['a first', 'b second']);
});

test('a second shutdown can hurry the first, and totals never drop while a plugin drains', async () => {
  const manager = await registerOne((hang) => (hang ? new Promise(() => {}) : 1));
  await manager.execute('p', false);
  const held = outcome(manager.execute('p', true, { timeout: 3_600_000 }));
  const gone = manager.unregister('p');
  await until(() => !manager.getPlugin('p'));
  expect(manager.getMetrics().totals).toMatchObject({ calls: 1, inFlight: 1 });
  await Promise.all([
    gone,
    manager.shutdown({ timeout: 3_600_000 }),
    manager.shutdown({ timeout: 0 }),
  ]);
  expect(await held).toBe('PLUGIN_1206');
});

test.each([
  [false, 'unhealthy'],
  [{ status: 'UNHEALTHY' }, 'unhealthy'],
  [{ status: 'down' }, 'unhealthy'],
  [{ status: 'ok' }, 'healthy'],
  [{ status: 'meh' }, 'unknown'],
])('the health report %j is %s', async (report, status) => {
  expect((await registerOne(() => 1, {}, { health: () => report })).health().p.status).toBe(status);
});

test('a listener that throws or rejects is logged, and off removes one', async () => {
  const manager = newManager();
  const removed = vi.fn();
  manager
    .on('pluginAdded', () => JSON.parse('{'))
    .on('pluginAdded', () => Promise.reject(new Error('later')));
  manager.on('pluginAdded', removed).off('pluginAdded', removed);
  await manager.register(pluginOf('p', () => 1));
  await expect.poll(() => manager.logged(/listener/)).toHaveLength(2);
  expect(removed).not.toHaveBeenCalled();
});

test('shutdown cuts off what outlasts its timeout, survives close(), and can be repeated', async () => {
  const close = vi.fn(() => Promise.reject(new Error('no')));
  const manager = await registerOne(() => new Promise(() => {}), { health_check: OFF }, { close });
  const held = failure(manager.execute('p', {}));
  await Promise.all([manager.shutdown({ timeout: 10 }), manager[Symbol.asyncDispose]()]);
  expect(await held).toMatchObject({ code: 'PLUGIN_1206', failureClass: 'failed' });
  expect(close).toHaveBeenCalledOnce();
  expect([
    await outcome(manager.loadFromConfig({ plugins: [] })),
    await outcome(manager.register(pluginOf('q', () => 1))),
  ]).toEqual(['PLUGIN_1206', 'PLUGIN_1206']);
});

test('after shutdown no handle remains, and the process exits by itself', async () => {
  const plugins = [];
  for (const name of sized(['https', 'exec'], ['https', 'grpc-tls', 'unix', 'exec', 'hashicorp']))
    plugins.push({ name, ...(await subject(name)).config });
  const file = write(join(tempDir(), 'plugins.json'), {
    metrics_port: await freePort(),
    default_circuit_breaker: { failure_rate: 50 },
    plugins,
  });
  const { code, stdout, stderr } = await runModule(`import { Manager } from 'plugyard';
    const manager = new Manager();
    await manager.loadFromConfig(${JSON.stringify(file)}, { watch: true });
    for (const { name } of manager.listPlugins()) await manager.execute(name, { op: 'echo' });
    await manager.shutdown();
    for (let i = 0; i < 3; i++) await new Promise((resolve) => setImmediate(resolve));
    const { libuv } = process.report.getReport();
    console.log(JSON.stringify(libuv.filter(({ type, fd, is_active }) => /tcp|pipe|process|fs_event/.test(type) && is_active && !(fd <= 2))));`);
  expect({ code, stdout, stderr }).toEqual({ code: 0, stdout: '[]\n', stderr: '' });
});

test('a call in flight keeps a script alive, and an idle manager does not', async () => {
  const { code, stdout } = await runModule(`import { Manager } from 'plugyard';
    const manager = new Manager({ logger: false });
    await manager.register({ info: { name: 'p', version: '1' }, execute: (hang) => (hang ? new Promise(() => {}) : Promise.resolve()) });
    await manager.execute('p', false, { timeout: 50 });
    await manager.execute('p', true, { timeout: 200 }).catch((error) => console.log(error.code));
    await manager.execute('p', false, { timeout: 3_600_000 });`);
  expect([code, stdout]).toEqual([0, 'PLUGIN_1204\n']);
});
