import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/index.js';
import {
  failure,
  fakeTime,
  FAST_RETRY,
  load,
  newManager,
  outcome,
  pluginOf,
  sample,
  steadyLoad,
  tally,
  times,
  until,
} from '../support/managers.js';
import { httpServer, subject } from '../support/servers.js';
import { sized } from '../support/size.js';
import { linesOf, tempDir } from '../support/system.js';

const STRATEGIES = [
  'round-robin',
  'random',
  'least-connections',
  'least-latency',
  'weighted-random',
  'consistent-hash',
  'priority',
];
const busy = () => Promise.reject(new Refusal('busy', { retryable: true }));
const after = (ms, value) => new Promise((resolve) => setTimeout(resolve, ms, value));

/** In-process members a, b and c. Each answers with its name unless `behaviour` says otherwise. */
async function setUp(group = {}, policies = {}) {
  const manager = newManager();
  const [behaviour, status, seen] = [{}, {}, []];
  for (const name of ['a', 'b', 'c']) {
    const execute = (_, context) => seen.push(name) && (behaviour[name]?.(context) ?? name);
    await manager.register(
      pluginOf(name, execute, { health: () => ({ status: status[name] ?? 'healthy' }) }),
      policies[name] ?? policies.all,
    );
  }
  await manager.loadFromConfig({
    plugins: [],
    groups: [{ name: 'g', members: ['a', 'b', 'c'], ...group }],
  });
  return {
    manager,
    behaviour,
    status,
    seen,
    call: (options?) => manager.execute('g', {}, options),
  };
}

test.each(STRATEGIES)('under %s a retry goes to an untried member at once', async (strategy) => {
  const { behaviour, seen, call } = await setUp({ strategy, retry: { max_retries: 2 } });
  for (const name of ['a', 'b', 'c']) behaviour[name] = busy;
  fakeTime();
  expect(await failure(call({ key: 'k' }))).toMatchObject({
    plugin: 'g',
    attempts: 3,
    message: expect.stringMatching(/^g \(member .\): busy/),
  });
  expect(seen.toSorted()).toEqual(['a', 'b', 'c']);
});

test('once all have been tried, retries back off and take turns', async () => {
  const { behaviour, seen, call } = await setUp({
    members: ['a', 'b'],
    retry: { random_jitter: false },
  });
  behaviour.a = behaviour.b = busy;
  const advance = fakeTime();
  const error = failure(call());
  await advance(1);
  expect(seen).toEqual(['a', 'b']);
  await advance(1000);
  await error;
  expect(seen).toEqual(['a', 'b', 'a', 'b']);
});

test("the group's own idempotent and request_timeout govern, not a member's", async () => {
  const advance = fakeTime();
  const { behaviour, seen, call } = await setUp(
    { request_timeout: 10 },
    { all: { idempotent: true } },
  );
  behaviour.a = () => Promise.reject(new Error('half done'));
  behaviour.b = () => new Promise(() => {});
  const failed = await outcome(call());
  const [late] = await Promise.all([outcome(call()), advance(10)]);
  expect([failed, late, seen]).toEqual(['PLUGIN_1203', 'PLUGIN_1204', ['a', 'b']]);
  expect(await call({ prefer: 'a', idempotent: true, timeout: 30_000 })).toBe('c');
});

test("weights and priorities come from the member's entry, or else from the plugin", async () => {
  const weighted = await setUp(
    {
      strategy: 'weighted-random',
      members: ['a', { name: 'b', weight: 0 }, { name: 'c', weight: 1 }],
    },
    { a: { weight: 0 }, c: { weight: 0 } },
  );
  const ranked = await setUp(
    { strategy: 'priority', members: ['a', 'b', { name: 'c', priority: 1 }] },
    { b: { priority: 2 }, c: { priority: 9 } },
  );
  expect([
    tally(await times(20, () => weighted.call())),
    tally(await times(20, () => ranked.call())),
  ]).toEqual([{ c: 20 }, { b: 20 }]);
});

test('key keeps calls on one member, and prefer goes first while it is well', async () => {
  const { manager, call } = await setUp({ strategy: 'consistent-hash' });
  expect(new Set(await times(20, () => call({ key: 'user' }))).size).toBe(1);
  expect(new Set(await times(60, (i) => call({ key: `user-${i}` }))).size).toBe(3);
  expect(tally(await times(9, () => call({ prefer: 'b' })))).toEqual({ b: 9 });
  await manager.setEnabled('b', false);
  expect(await call({ prefer: 'b' })).not.toBe('b');
});

test('a member that is down is passed over, until all are', async () => {
  const { manager, status, call } = await setUp({}, { all: { health_check: { interval: 5 } } });
  status.a = status.b = 'unhealthy';
  await until(
    () => manager.health().a.status === 'offline' && manager.health().b.status === 'offline',
  );
  expect(tally(await times(6, () => call()))).toEqual({ c: 6 });
  status.c = 'unhealthy';
  await until(() => manager.health().c.status === 'offline');
  expect(tally(await times(6, () => call()))).toEqual({ a: 2, b: 2, c: 2 });
  expect(sample(await manager.metricsText(), 'plugyard_group_last_resorts_total{group="g"}')).toBe(
    6,
  );
  expect(manager.logged(/every member looks down/)).not.toEqual([]);
});

test("a member's own limits send the call to another, and with none left each reason is given", async () => {
  const policies = {
    a: { rate_limit: { requests_per_second: 0.001, burst_size: 1 } },
    b: { circuit_breaker: { failure_threshold: 1 } },
  };
  const { manager, behaviour, call } = await setUp({ retry: { max_retries: 0 } }, policies);
  behaviour.b = busy;
  await times(2, () => outcome(call()));
  expect(tally(await times(6, () => call()))).toEqual({ c: 6 });
  await manager.setEnabled('c', false);
  fakeTime();
  const error = await failure(call());
  expect(error).toMatchObject({ code: 'LOADBALANCER_1701', failureClass: 'stopped', attempts: 0 });
  expect(error.message).toMatch(/a: its rate limit.*b: its circuit breaker.*c: it is disabled/);
  await manager.unregister('c');
  expect((await failure(call())).message).toContain('c: it is not loaded');
});

test.each([{}, { rate_limit: { requests_per_second: 0.001, burst_size: 1 } }])(
  "a member's Retry-After holds while another fails or is held back (%j)",
  async (policy) => {
    const a = await httpServer((_, response) =>
      response.writeHead(429, { 'retry-after': '3600' }).end(),
    );
    const b = await httpServer((_, response) => response.writeHead(503).end());
    const plugins = [
      { name: 'a', endpoint: a.endpoint },
      { name: 'b', endpoint: b.endpoint, ...policy },
    ];
    const manager = await load({
      default_retry: FAST_RETRY,
      plugins,
      groups: [{ name: 'g', members: ['a', 'b'] }],
    });
    await outcome(manager.execute('b', {}, { maxRetries: 0 }));
    expect([await outcome(manager.execute('g', {})), a.calls.length]).toEqual(['PLUGIN_1203', 1]);
  },
);

test("a dead member's calls move to a live one, though the retry budget is empty", async () => {
  const plugins = [
    { name: 'a', ...(await subject('exec')).config },
    { name: 'b', ...(await subject('exec')).config },
  ];
  const manager = await load({
    plugins,
    groups: [
      {
        name: 'g',
        members: ['a', 'b'],
        idempotent: true,
        retry: { budget_ratio: 0, budget_min_per_second: 0 },
      },
    ],
  });
  const [pid] = manager.getPlugin('a').pids;
  process.kill(pid, 'SIGSTOP');
  const outcomes = times(200, () => outcome(manager.execute('g', { op: 'echo' })));
  process.kill(pid, 'SIGKILL');
  expect(tally(await outcomes)).toEqual({ success: 200 });
});

test('getMetrics has each member', async () => {
  const { manager, behaviour, call } = await setUp();
  const advance = fakeTime();
  behaviour.a = busy;
  behaviour.b = () => after(40);
  const done = call();
  await advance(1);
  expect(manager.getMetrics().groups.g.members.b.inFlight).toBe(1);
  await advance(39);
  await done;
  expect(manager.getMetrics().plugins.b).toMatchObject({
    calls: 0,
    attempts: { calls: 1, latencyMs: { max: 40 } },
  });
  expect(manager.getMetrics().groups.g).toMatchObject({
    calls: 1,
    retries: 1,
    members: {
      a: { calls: 1, successRate: 0 },
      b: {
        calls: 1,
        successRate: 1,
        inFlight: 0,
        latencyMs: { mean: 40 },
        lastUsed: expect.any(Date),
      },
      c: { calls: 0, lastUsed: undefined },
    },
  });
});

describe('hedge_after', () => {
  test('sends one second copy, takes the first success, and cancels the other', async () => {
    const { manager, behaviour, seen, call } = await setUp({ hedge_after: 50, idempotent: true });
    const advance = fakeTime();
    let loser;
    behaviour.a = (context) => (loser = context.signal) && after(1000, 'a');
    behaviour.b = () => after(200, 'b');
    const reply = call();
    await advance(49);
    expect(seen).toEqual(['a']);
    await advance(201);
    expect([await reply, seen, loser.aborted]).toEqual(['b', ['a', 'b'], true]);
    expect(manager.getMetrics().groups.g).toMatchObject({
      calls: 1,
      hedges: 1,
      members: { a: { errors: { cancelled: 1 } } },
    });
  });

  test('ends with a refusal from either copy, and makes no other', async () => {
    const { behaviour, seen, call } = await setUp({ hedge_after: 50, idempotent: true });
    const advance = fakeTime();
    behaviour.a = () => after(60).then(() => Promise.reject(new Refusal('no', { code: 'NO' })));
    behaviour.b = () => new Promise(() => {});
    const error = failure(call());
    await advance(60);
    expect([(await error).pluginCode, seen]).toEqual(['NO', ['a', 'b']]);
  });

  test('still takes the first copy if the second fails', async () => {
    const { behaviour, seen, call } = await setUp({ hedge_after: 50, idempotent: true });
    const advance = fakeTime();
    behaviour.a = () => after(100, 'a');
    behaviour.b = busy;
    const reply = call();
    await advance(100);
    expect([await reply, seen]).toEqual(['a', ['a', 'b']]);
  });

  test.each([
    { idempotent: false },
    { retry: { budget_ratio: 0, budget_min_per_second: 0 } },
    { members: ['a'] },
  ])('sends none with %j', async (keys) => {
    const { behaviour, seen, call } = await setUp({ hedge_after: 50, idempotent: true, ...keys });
    const advance = fakeTime();
    behaviour.a = () => after(500, 'a');
    const reply = call();
    await advance(500);
    expect([await reply, seen]).toEqual(['a', ['a']]);
  });
});

describe.each(sized(['exec'], ['http', 'grpc', 'unix', 'exec']))(
  'when one of three real replicas, over %s, gets SIGKILL under load',
  (variant) => {
    async function scenario(idempotent) {
      const replicas = [await subject(variant), await subject('http'), await subject('unix')];
      const plugins = replicas.map(({ config }, i) => ({ name: `r${i}`, ...config }));
      const manager = await load({
        plugins,
        groups: [{ name: 'g', members: ['r0', 'r1', 'r2'], idempotent }],
      });
      const journal = join(tempDir(), 'journal');
      const traffic = steadyLoad(24, () => manager.execute('g', { op: 'sleep', ms: 10, journal }));
      await traffic.moreSuccesses(200);
      if (replicas[0].kill) await replicas[0].kill();
      else process.kill(manager.getPlugin('r0').pids[0], 'SIGKILL');
      await traffic.moreSuccesses(400);
      return { ...(await traffic.stop()), runs: linesOf(journal) };
    }

    test('no idempotent call fails', async () => {
      expect((await scenario(true)).errors).toEqual([]);
    });

    test('only other calls that were sent to it fail, and none runs twice', async () => {
      const { errors, runs } = await scenario(false);
      for (const error of errors)
        expect(error).toMatchObject({
          failureClass: 'failed',
          attempts: 1,
          message: expect.stringContaining('member r0'),
        });
      expect(errors.length).toBeLessThanOrEqual(24);
      expect(new Set(runs).size).toBe(runs.length);
    });
  },
);
