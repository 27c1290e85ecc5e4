import { createServer } from 'node:net';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Refusal } from '../../src/index.js';
import { fake, gate, managerWithFakes } from '../support/fakes.js';
import { failure, fakeTime, load, NO_RETRY, outcome, sample, until } from '../support/managers.js';
import { listening } from '../support/servers.js';
import { sized } from '../support/size.js';
import { fixture, freePort, linesOf, tempDir } from '../support/system.js';

const STRATEGIES = ['graceful', 'rolling', 'recreate'];
const QUICK_GATE = { health_check_timeout: 30 };

async function loaded(config) {
  const manager = managerWithFakes();
  await manager.loadFromConfig(config);
  manager.story.length = 0;
  return manager;
}

test('the diff names keys and never values, and dryRun changes nothing', async () => {
  const manager = await loaded({
    plugins: [fake('same', 1), fake('changed', 1), fake('gone', 1)],
    groups: [{ name: 'g', members: ['same'] }],
  });
  const next = {
    plugins: [
      fake('same', 1),
      fake('changed', 'SECRET', { auth: { token: 'SECRET' }, retry: { max_retries: 1 } }),
      fake('new', 1),
    ],
    groups: [{ name: 'g', members: ['new'] }],
  };
  const diff = {
    added: ['new'],
    updated: [
      { name: 'changed', changes: ['options.tag', 'auth.token', 'retry.max_retries'] },
      { name: 'g', changes: ['members'] },
    ],
    removed: ['gone'],
    unchanged: ['same'],
  };
  expect(await manager.reloadConfig(next, { dryRun: true })).toEqual(diff);
  expect([manager.story, manager.events.reload, await manager.execute('gone')]).toEqual([
    [],
    [],
    1,
  ]);
  expect(await manager.reloadConfig(next)).toEqual(diff);
  expect(manager.events).toMatchObject({
    reload: [diff],
    pluginUpdated: [{ plugin: 'changed' }],
    pluginRemoved: [{ plugin: 'gone' }],
  });
  expect(manager.openLabels()).toEqual(['changed:SECRET', 'new:1', 'same:1']);
});

test('a change of policy applies in place, and keeps breaker, tokens and counts', async () => {
  const keys = {
    retry: NO_RETRY,
    circuit_breaker: { failure_threshold: 1 },
    rate_limit: { requests_per_second: 0.001, burst_size: 2 },
  };
  const manager = await loaded({ plugins: [fake('p', 1, keys)] });
  await failure(manager.execute('p', () => JSON.parse('{')));
  await manager.reloadConfig();
  await manager.reloadConfig({
    plugins: [
      fake('p', 1, {
        ...keys,
        labels: { a: 'b' },
        weight: 2,
        connection: { request_timeout: 5000 },
        health_check: { interval: 9000 },
      }),
    ],
  });
  expect(await outcome(manager.execute('p'))).toBe('CIRCUIT_1401');
  await manager.reloadConfig({
    plugins: [fake('p', 1, { ...keys, circuit_breaker: { recovery_timeout: 1 } })],
  });
  await until(() => manager.getPlugin('p').breaker === 'half-open');
  expect([await manager.execute('p'), await outcome(manager.execute('p'))]).toEqual([
    1,
    'RATELIMIT_1501',
  ]);
  expect([manager.story, manager.getMetrics().plugins.p.calls]).toEqual([[], 4]);
});

test('a call in flight ends on the old instance, and one between attempts goes to the new', async () => {
  const manager = await loaded({
    plugins: [
      fake('p', 'old', {
        retry: {
          multiplier: 1,
          initial_interval: 10,
          max_retries: 1000,
          budget_min_per_second: 1000,
        },
        circuit_breaker: { enabled: false },
      }),
    ],
  });
  const slow = gate();
  const inFlight = manager.execute('p', slow.wait);
  const retrying = manager.execute('p', (tag) =>
    tag === 'old' ? Promise.reject(new Refusal('busy', { retryable: true })) : tag,
  );
  const reloaded = manager.reloadConfig({ plugins: [fake('p', 'new')] });
  expect([await retrying, manager.story]).toEqual(['new', ['start p:new']]);
  // The drain holds up its own promise, but not the next reload.
  await manager.reloadConfig({ plugins: [fake('p', 'new'), fake('q', 1)] });
  slow.release();
  await reloaded;
  expect([await inFlight, manager.story.at(-1)]).toEqual(['old', 'close p:old']);
});

test('a swap moves the calls that wait for a dead worker, and not one that it was sent', async () => {
  const notes = join(tempDir(), 'notes');
  const configOf = (args) => ({
    plugins: [{ name: 'p', executable: fixture('foreign-lines.mjs'), args, env: { NOTES: notes } }],
  });
  const manager = await load(configOf(['pipe-holder']));
  const holder = Number(linesOf(notes)[1].split(' ')[1]);
  onTestFinished(() => void process.kill(holder, 'SIGKILL'));
  const received = async () =>
    (await manager.execute('p', { op: 'seen' })).flatMap(({ payload }) => payload.tag ?? []);
  const sent = outcome(manager.execute('p', { op: 'ignore', tag: 'sent' }));
  expect(await received()).toEqual(['sent']);

  // While its pipes are open and time stands still, a dead worker may yet answer what it was sent.
  const advance = fakeTime();
  process.kill(manager.getPlugin('p').pids[0], 'SIGKILL');
  await until(() => manager.getPlugin('p').pids.length === 0);
  const waiting = manager.execute('p', { tag: 'waiting' });
  const reloaded = manager.reloadConfig(configOf([]));
  await waiting;
  expect(await received()).toEqual(['waiting']);

  await advance(1000);
  vi.useRealTimers();
  expect(await sent).toBe('TRANSPORT_1304');
  await reloaded;
});

test('drain_timeout cuts off what is left, and only an idempotent call goes on', async () => {
  const manager = await loaded({ plugins: [fake('p', 'old'), fake('gone', 'old')] });
  const hang = (tag) => (tag === 'old' ? new Promise(() => {}) : tag);
  const calls = [
    failure(manager.execute('p', hang)),
    manager.execute('p', hang, { idempotent: true }),
    failure(manager.execute('gone', hang)),
  ];
  await manager.reloadConfig({ reload: { drain_timeout: 10 }, plugins: [fake('p', 'new')] });
  const cut = {
    code: 'PLUGIN_1204',
    failureClass: 'failed',
    message: expect.stringContaining('drain_timeout'),
  };
  expect(await Promise.all(calls)).toMatchObject([cut, 'new', cut]);
});

describe.each(STRATEGIES)('under %s', (strategy) => {
  const all = (tag) => ['a', 'b', 'c', 'd'].map((name) => fake(name, tag));

  test.each([
    ['start', 'PLUGIN_1205'],
    ['gate', 'HEALTH_1601'],
  ])('a last plugin that fails its %s leaves the old state', async (fails, cause) => {
    const manager = await loaded({ plugins: [...all('old'), fake('gone', 'old')] });
    const before = manager.openLabels();
    const next = {
      log_level: 'debug',
      reload: { strategy, ...QUICK_GATE },
      plugins: [fake('new', 1), ...all('new').slice(0, 3), fake('d', 'new', { fails })],
    };
    const error = await failure(manager.reloadConfig(next));
    expect(error).toMatchObject({ code: 'RELOAD_1801', plugin: 'd', cause: { code: cause } });
    expect(manager.openLabels()).toEqual(before);
    for (const { name } of manager.listPlugins()) expect(await manager.execute(name)).toBe('old');
    expect([
      manager.events.reloadError,
      manager.events.reload,
      manager.logs.map(({ level }) => level),
    ]).toEqual([[error], [], ['error']]);
    expect(sample(await manager.metricsText(), 'plugyard_last_reload_successful')).toBe(0);
  });

  test('rollback_on_failure: false applies what works', async () => {
    const manager = await loaded({ plugins: [fake('a', 'old'), fake('b', 'old')] });
    const plugins = [
      fake('a', 'new'),
      fake('b', 'new', { fails: 'gate' }),
      fake('c', 'new', { fails: 'start' }),
    ];
    const result = await manager.reloadConfig({
      reload: { strategy, rollback_on_failure: false, ...QUICK_GATE },
      plugins,
    });
    expect(result).toMatchObject({
      added: [],
      updated: [{ name: 'a' }],
      unchanged: ['b'],
      failed: [{ name: 'b' }, { name: 'c' }],
    });
    expect([
      manager.openLabels(),
      await manager.execute('b'),
      await outcome(manager.execute('c')),
    ]).toEqual([['a:new', 'b:old'], 'old', 'PLUGIN_1205']);
    expect(manager.events.reloadError).toHaveLength(2);
  });

  test('a shutdown during the reload leaves nothing behind', async () => {
    const manager = await loaded({ plugins: all('old') });
    const reloading = failure(
      manager.reloadConfig(
        { plugins: [...all('new').slice(0, 3), fake('d', 'new', { fails: 'gate' })] },
        { strategy },
      ),
    );
    const queued = failure(manager.reloadConfig({ plugins: [] }, { dryRun: true }));
    await until(() => manager.story.includes('start d:new'));
    const call = outcome(manager.execute('a'));
    await manager.shutdown();
    expect([(await reloading).code, (await queued).code, await call, manager.openLabels()]).toEqual(
      ['PLUGIN_1206', 'PLUGIN_1206', strategy === 'recreate' ? 'PLUGIN_1206' : 'success', []],
    );
  });
});

test('rolling swaps a few at a time, and never a whole group at once', async () => {
  const names = ['a', 'b', 'c', 'd', 'e'];
  const groups = [{ name: 'g', members: ['a', 'b'] }];
  const manager = await loaded({ plugins: names.map((name) => fake(name, 'old')), groups });
  const swappedAtStart = {};
  const start = (name) => async () => {
    swappedAtStart[name] = (await Promise.all(names.map((one) => manager.execute(one)))).filter(
      (tag) => tag === 'new',
    ).length;
  };
  await manager.reloadConfig({
    reload: { strategy: 'rolling', max_concurrent_reloads: 2 },
    plugins: names.map((name) => fake(name, 'new', { start: start(name) })),
    groups,
  });
  expect(swappedAtStart).toEqual({ a: 0, b: 1, c: 1, d: 3, e: 3 });
});

test('recreate stops the old first, and calls wait within their deadline', async () => {
  const manager = await loaded({ plugins: [fake('p', 'old'), fake('same', 1)] });
  const starting = gate();
  const reloaded = manager.reloadConfig(
    { plugins: [fake('p', 'new', { start: starting.wait }), fake('same', 1)] },
    { strategy: 'recreate' },
  );
  await until(() => manager.story.length === 2);
  const patient = manager.execute('p');
  expect(await failure(manager.execute('p', undefined, { timeout: 10 }))).toMatchObject({
    code: 'PLUGIN_1204',
    failureClass: 'stopped',
  });
  starting.release();
  await reloaded;
  expect([await patient, manager.story]).toEqual(['new', ['close p:old', 'start p:new']]);
});

test('a plugin that recreate cannot bring back says why, and the next reload starts it', async () => {
  let startsLeft = 1;
  const config = {
    plugins: [
      fake('p', 'old', { start: () => startsLeft-- > 0 || Promise.reject(new Error('lock lost')) }),
    ],
  };
  const manager = await loaded(config);
  await failure(
    manager.reloadConfig(
      { plugins: [fake('p', 'new', { fails: 'start' })] },
      { strategy: 'recreate' },
    ),
  );
  expect([(await failure(manager.execute('p'))).message, manager.health().p.status]).toEqual([
    expect.stringContaining('lock lost'),
    'offline',
  ]);
  startsLeft = 1;
  await manager.reloadConfig();
  expect(await manager.execute('p')).toBe('old');
});

test('the gate waits for a plugin that is warming up', async () => {
  const manager = await loaded({ plugins: [] });
  manager.sick.add('p:1');
  const reloaded = manager.reloadConfig({ plugins: [fake('p', 1)] });
  await until(() => manager.story.length === 1);
  manager.sick.clear();
  await reloaded;
  expect(manager.health().p.status).toBe('healthy');
});

test('graceful_timeout ends a reload that takes too long', async () => {
  const manager = await loaded({ plugins: [] });
  const error = await failure(
    manager.reloadConfig({
      reload: { graceful_timeout: 20 },
      plugins: [
        fake('p', 1, { start: () => new Promise(() => {}), start_timeout: '1h', stop_timeout: 1 }),
      ],
    }),
  );
  expect(error).toMatchObject({
    code: 'RELOAD_1801',
    message: expect.stringContaining('graceful_timeout'),
  });
});

test('reloads queue, the newest wins, and it does not wait for an older gate', async () => {
  const manager = await loaded({ plugins: [] });
  const stuck = {
    reload: { health_check_timeout: '1h', graceful_timeout: '1h' },
    plugins: [fake('p', 0, { fails: 'gate' })],
  };
  const outcomes = await Promise.all(
    [stuck, { plugins: [fake('p', 1)] }, { plugins: [fake('p', 2)] }].map((config) =>
      outcome(manager.reloadConfig(config)),
    ),
  );
  expect([outcomes, manager.openLabels()]).toEqual([
    ['RELOAD_1801', 'success', 'success'],
    ['p:2'],
  ]);
});

test('log level and metrics port reload, and a taken port changes nothing', async () => {
  const [first, second, taken] = [
    await freePort(),
    await freePort(),
    (await listening(createServer())).port,
  ];
  const status = (port) =>
    fetch(`http://127.0.0.1:${port}/health`).then(
      (reply) => reply.status,
      () => 'closed',
    );
  const manager = await loaded({ metrics_port: first, plugins: [fake('p', 1)] });
  await manager.reloadConfig({ metrics_port: second, log_level: 'debug', plugins: [fake('p', 1)] });
  await manager.execute('p');
  expect([await status(first), await status(second), manager.logged(/succeeded/).length]).toEqual([
    'closed',
    200,
    1,
  ]);
  expect(
    (await failure(manager.reloadConfig({ metrics_port: taken, plugins: [fake('p', 2)] }))).message,
  ).toContain(`port ${taken} on 127.0.0.1 is already in use`);
  expect([await status(second), manager.openLabels()]).toEqual([200, ['p:1']]);
  await manager.reloadConfig({ plugins: [] });
  expect(await status(second)).toBe('closed');
});

test('after any run of good and bad configs, the live state is that of a fresh load of the last good one', async () => {
  const plugin = fc.record({
    tag: fc.nat(1),
    enabled: fc.constantFrom(true, true, false),
    weight: fc.integer({ min: 1, max: 2 }),
    label: fc.constantFrom('x', 'y'),
  });
  const step = fc.record({
    plugins: fc.dictionary(fc.constantFrom('a', 'b', 'c', 'g'), plugin),
    grouped: fc.boolean(),
    strategy: fc.constantFrom(...STRATEGIES),
    flaw: fc.constantFrom(undefined, undefined, undefined, 'start', 'gate', 'invalid'),
  });
  const configOf = ({ plugins, grouped, strategy, flaw }) => {
    const list = Object.entries(plugins).map(([name, { tag, label, ...keys }]) =>
      fake(name, tag, { ...keys, labels: { label } }),
    );
    const groups =
      grouped && list.length > 0 && !plugins.g
        ? [{ name: 'g', strategy: 'consistent-hash', members: list.map(({ name }) => name) }]
        : [];
    const flawed = flaw
      ? [fake('z', 0, flaw === 'invalid' ? { nonsense: 1 } : { fails: flaw })]
      : [];
    return {
      reload: {
        strategy,
        max_concurrent_reloads: 1,
        health_check_timeout: flaw === 'gate' ? 5 : 60_000,
      },
      plugins: [...list, ...flawed],
      groups,
    };
  };
  const stateOf = async (manager) => ({
    open: manager.openLabels(),
    plugins: manager
      .listPlugins()
      .map(({ health, ...rest }) => ({ ...rest, status: health.status })),
    series: (await manager.metricsText()).match(/^plugyard_active.*/gm),
    replies: await Promise.all(
      ['a', 'b', 'c', 'z', ...'gggggggg'].map((name, i) =>
        manager.execute(name, undefined, { key: `k${i}`, fallback: ({ code }) => code }),
      ),
    ),
  });
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 3, maxLength: 8 }), async (steps) => {
      let good = { plugins: [] };
      const manager = await loaded(good);
      for (const one of steps) {
        const config = configOf(one);
        expect((await outcome(manager.reloadConfig(config))) === 'success').toBe(!one.flaw);
        if (!one.flaw) good = config;
      }
      const fresh = await loaded(good);
      expect(await stateOf(manager)).toEqual(await stateOf(fresh));
      await Promise.all([manager.shutdown(), fresh.shutdown()]);
    }),
    { seed: 5, numRuns: sized(15, 100), endOnFailure: true },
  );
});
