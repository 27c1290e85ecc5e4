import { AsyncLocalStorage } from 'node:async_hooks';
import { getEventListeners } from 'node:events';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { PluginError, Refusal } from '../../src/index.js';
import {
  failure,
  fakeTime,
  NO_RETRY,
  OFF,
  outcome,
  registerOne,
  tally,
  times,
} from '../support/managers.js';

const never = () => new Promise(() => {});
const busy = () => Promise.reject(new Refusal('busy', { retryable: true }));
const broken = () => Promise.reject(new TypeError('broken'));

/** Registers on real time, and then runs on fake time. */
async function setUp(execute, policy = {}) {
  const spy = vi.fn(execute);
  const manager = await registerOne(spy, { health_check: OFF, ...policy });
  return {
    manager,
    spy,
    advance: fakeTime(),
    call: (options?, request?) => manager.execute('p', request, options),
  };
}

describe('the deadline', () => {
  test('ends a call on time, and aborts a signal whenever it is read', async () => {
    const { spy, call, advance } = await setUp(never, { connection: { request_timeout: '2s' } });
    const ended = vi.fn();
    for (let i = 0; i < 2; i++) call().catch(ended);
    const [early, late] = spy.mock.calls.map(([, context]) => context);
    const { signal } = early;
    await advance(1999);
    expect([ended.mock.calls.length, early.timeoutMs, signal.aborted]).toEqual([0, 1, false]);
    await advance(1);
    expect(ended).toHaveBeenCalledWith(
      expect.objectContaining({ code: 'PLUGIN_1204', message: 'p: timed out after 2s' }),
    );
    expect([signal.aborted, late.signal.aborted]).toEqual([true, true]);
  });

  test('that has already passed sends nothing', async () => {
    const { spy, call } = await setUp(never);
    expect(await failure(call({ timeout: 0 }))).toMatchObject({
      code: 'PLUGIN_1204',
      failureClass: 'stopped',
    });
    expect(spy).not.toHaveBeenCalled();
  });

  test('attempt_timeout cuts one attempt short, and only an idempotent call goes on', async () => {
    const { spy, call, advance } = await setUp(
      (_, { attempt }) => (attempt === 1 ? never() : 'second'),
      { retry: { attempt_timeout: 100 } },
    );
    const results = Promise.all([call({ idempotent: true }), failure(call())]);
    expect(spy.mock.calls[0][1].timeoutMs).toBe(100);
    await advance(200);
    expect(await results).toMatchObject(['second', { code: 'PLUGIN_1204', attempts: 1 }]);
  });
});

describe('retries', () => {
  async function gapsOf(retry, options?) {
    const startedAt = [];
    const { call, advance } = await setUp(() => startedAt.push(performance.now()) && busy(), {
      circuit_breaker: OFF,
      retry,
    });
    const error = failure(call(options));
    await advance(30_000);
    return { error: await error, gaps: startedAt.slice(1).map((at, i) => at - startedAt[i]) };
  }

  test('back off by the multiplier, up to max_interval', async () => {
    const { gaps } = await gapsOf({
      max_retries: 4,
      initial_interval: 10,
      multiplier: 3,
      max_interval: 100,
      random_jitter: false,
    });
    expect(gaps).toEqual([10, 30, 90, 100]);
  });

  test('are spread by jitter', async () => {
    const { gaps } = await gapsOf({ multiplier: 1 }, { maxRetries: 20 });
    expect([
      gaps.length,
      gaps.every((gap) => gap >= 50 && gap <= 101),
      new Set(gaps).size > 3,
    ]).toEqual([20, true, true]);
  });

  test('stop with the real error when the next could not begin in time', async () => {
    expect((await gapsOf({ random_jitter: false }, { timeout: 250 })).error).toMatchObject({
      code: 'PLUGIN_1203',
      attempts: 2,
    });
  });

  test('end with the real error when jitter makes the backoff outlast the deadline', async () => {
    const { call, advance } = await setUp(busy, { circuit_breaker: OFF });
    const errors = times(40, () => failure(call({ timeout: 75 })));
    await advance(75);
    const ends = (await errors).map(({ code, attempts }) => `${code} after ${attempts}`);
    expect(new Set(ends)).toEqual(new Set(['PLUGIN_1203 after 1', 'PLUGIN_1203 after 2']));
  });

  test('are spread by jitter at max_interval too', async () => {
    const startedAt = [];
    const { call, advance } = await setUp(() => startedAt.push(performance.now()) && busy(), {
      circuit_breaker: OFF,
      retry: { max_retries: 1, initial_interval: 5000, max_interval: 100 },
    });
    const calls = times(40, () => outcome(call()));
    await advance(100);
    await calls;
    const gaps = startedAt.slice(40).map((at) => at - startedAt[0]);
    expect([gaps.length, Math.min(...gaps) >= 50, new Set(gaps).size > 5]).toEqual([
      40,
      true,
      true,
    ]);
  });

  test('leave no timer behind when the call is cancelled during a backoff', async () => {
    const { manager, call, advance } = await setUp(busy, { retry: { initial_interval: '5s' } });
    const controller = new AbortController();
    const cancelled = failure(call({ signal: controller.signal }));
    await advance(1);
    controller.abort();
    await cancelled;
    await manager.shutdown();
    expect(vi.getTimerCount()).toBe(0);
  });

  test('go on after a TypeError, which is kept as the cause', async () => {
    const { call, advance } = await setUp(broken, { idempotent: true });
    const error = failure(call());
    await advance(1000);
    expect(await error).toMatchObject({ attempts: 4, cause: new TypeError('broken') });
  });

  test('never follow from a PluginError that a plugin lets through', async () => {
    const { spy, call } = await setUp(() =>
      Promise.reject(
        new PluginError('PLUGIN_1205', 'inner', { failureClass: 'not_sent', retryable: true }),
      ),
    );
    expect(await failure(call())).toMatchObject({ failureClass: 'failed', retryable: false });
    expect(spy).toHaveBeenCalledOnce();
  });

  test('report why the attempts failed, not the breaker that they opened', async () => {
    const { call, advance } = await setUp(busy, { circuit_breaker: { failure_threshold: 2 } });
    const error = failure(call());
    await advance(1000);
    expect(await error).toMatchObject({ code: 'PLUGIN_1203', attempts: 2 });
  });

  test.each([
    [{}, 1300],
    [{ budget_ratio: 0.5, budget_min_per_second: 0 }, 1500],
  ])('under the budget %j, 1,000 failing calls make %i attempts', async (retry, attempts) => {
    const { manager, spy, call, advance } = await setUp(busy, { circuit_breaker: OFF, retry });
    for (const round of [1, 2]) {
      const calls = times(1000, () => outcome(call()));
      await advance(11_000);
      await calls;
      expect(spy).toHaveBeenCalledTimes(attempts * round);
    }
    expect(manager.getMetrics().plugins.p.retries).toBe(2 * (attempts - 1000));
  });
});

describe('cancellation', () => {
  test.each([
    ['before', never, 0],
    ['during', never, 1],
    ['between', busy, 1],
  ])('%s attempts rejects at once', async (when, execute, attempts) => {
    const { manager, spy, call, advance } = await setUp(execute);
    const controller = new AbortController();
    if (when === 'before') controller.abort('stop');
    const reason = failure(call({ signal: controller.signal, fallback: () => 'not for this' }));
    await advance(1);
    controller.abort('stop');
    expect(await reason).toBe('stop');
    await advance(60_000);
    expect(spy).toHaveBeenCalledTimes(attempts);
    expect(manager.getMetrics().plugins.p).toMatchObject({
      calls: 1,
      inFlight: 0,
      errors: { cancelled: 1 },
    });
  });

  test('10,000 calls on one signal leave no listener and raise no warning', async () => {
    const warn = vi.spyOn(process, 'emitWarning');
    onTestFinished(() => warn.mockRestore());
    const manager = await registerOne(async () => 1);
    const { signal } = new AbortController();
    for (let i = 0; i < 10; i++) await times(1000, () => manager.execute('p', {}, { signal }));
    expect([getEventListeners(signal, 'abort'), warn.mock.calls]).toEqual([[], []]);
  });
});

describe('the breaker', () => {
  test('is not closed by a slow call from before it opened, nor stuck by a cancelled trial', async () => {
    const policy = {
      retry: NO_RETRY,
      circuit_breaker: { failure_threshold: 1, success_threshold: 1, recovery_timeout: 100 },
    };
    const { manager, call, advance } = await setUp((work) => work(), policy);
    const state = () => manager.getPlugin('p').breaker;
    const slow = call({}, () => new Promise((resolve) => setTimeout(resolve, 150)));
    await failure(call({}, broken));
    await advance(150);
    await slow;
    expect(state()).toBe('half-open');
    const controller = new AbortController();
    const trial = failure(call({ signal: controller.signal }, never));
    expect(await failure(call({}, () => 1))).toMatchObject({
      code: 'CIRCUIT_1401',
      failureClass: 'stopped',
      attempts: 0,
      retryable: true,
    });
    controller.abort();
    await trial;
    await call({}, () => 1);
    expect(state()).toBe('closed');
  });

  test.each([
    [{}, [1, 2, 4, 8, 16, 30, 30, 1]],
    [{ recovery_timeout: '5s' }, [5, 5, 5, 5, 5, 5, 5, 5]],
    [{ recovery_timeout: '10s', initial_recovery_timeout: '3s' }, [3, 6, 10, 10, 10, 10, 10, 3]],
  ])(
    'under %j stays open for %j seconds, starting afresh once it has closed',
    async (keys, expected) => {
      const { manager, call, advance } = await setUp((work) => work(), {
        circuit_breaker: { failure_threshold: 1, success_threshold: 1, ...keys },
      });
      const periods = [];
      for (let i = 0; i < 8; i++) {
        if (i === 7) await call({}, () => 1);
        await failure(call({}, broken));
        for (periods[i] = 0; manager.getPlugin('p').breaker === 'open'; periods[i]++)
          await advance(1000);
      }
      expect(periods).toEqual(expected);
    },
  );

  test('opens on failure_rate once it has seen min_request_threshold, and resetBreaker closes it', async () => {
    const { manager, call } = await setUp((work) => work(), {
      circuit_breaker: { failure_rate: 50, min_request_threshold: 10 },
    });
    const outcomes = [];
    for (let i = 0; i < 11; i++) outcomes.push(await outcome(call({}, i % 2 ? broken : () => 1)));
    expect(outcomes.indexOf('CIRCUIT_1401')).toBe(10);
    manager.resetBreaker('p');
    expect(await call({}, () => 1)).toBe(1);
    expect(manager.events.breaker).toEqual([
      { plugin: 'p', state: 'open', previous: 'closed' },
      { plugin: 'p', state: 'closed', previous: 'open' },
    ]);
  });

  test('stays open for a plugin whose checks pass while its calls fail', async () => {
    const health = vi.fn(() => ({ status: 'healthy' }));
    const manager = await registerOne(
      broken,
      { circuit_breaker: { failure_threshold: 1 } },
      { health },
    );
    await failure(manager.execute('p', {}));
    await expect.poll(() => manager.getMetrics().plugins.p.healthChecks).toBe(2);
    expect(manager.getPlugin('p').breaker).toBe('open');
  });
});

describe('limits', () => {
  test('the bucket allows its burst, and then its rate in each time_window', async () => {
    const advance = fakeTime();
    const manager = await registerOne(() => 1, {
      health_check: OFF,
      rate_limit: { requests_per_second: 6, burst_size: 3, time_window: '1m' },
    });
    const five = async () => tally(await times(5, () => outcome(manager.execute('p', {}))));
    expect(await five()).toEqual({ success: 3, RATELIMIT_1501: 2 });
    await advance(20_000);
    expect(await five()).toEqual({ success: 2, RATELIMIT_1501: 3 });
  });

  test('max_wait queues calls in order, within their deadlines', async () => {
    const advance = fakeTime();
    const order = [];
    const manager = await registerOne((name) => order.push(name), {
      rate_limit: { requests_per_second: 10, burst_size: 1, max_wait: 250 },
    });
    const calls = [['a'], ['b'], ['hurried', { timeout: 150 }], ['c'], ['late']].map(
      ([name, options]) => outcome(manager.execute('p', name, options)),
    );
    await advance(300);
    expect(await Promise.all(calls)).toEqual([
      'success',
      'success',
      'RATELIMIT_1501',
      'success',
      'RATELIMIT_1501',
    ]);
    expect(order).toEqual(['a', 'b', 'c']);
  });

  test('a deadline that was spent waiting for a token does not count against the breaker', async () => {
    const advance = fakeTime();
    const policy = {
      rate_limit: { requests_per_second: 100, burst_size: 1, max_wait: 1000 },
      circuit_breaker: { failure_threshold: 1 },
    };
    const manager = await registerOne(
      () => new Promise((resolve) => setTimeout(resolve, 50)),
      policy,
    );
    const calls = times(100, () => outcome(manager.execute('p', {}, { timeout: 1000 })));
    await advance(1000);
    expect([tally(await calls).PLUGIN_1204 >= 4, manager.events.breaker]).toEqual([true, []]);
  });

  test("a call that waited runs in its own caller's context, with the options that it was given", async () => {
    const storage = new AsyncLocalStorage();
    const manager = await registerOne((_, { method }) => [storage.getStore(), method], {
      rate_limit: { requests_per_second: 200, burst_size: 1, max_wait: '10s' },
    });
    const options = {};
    const replies = await times(4, (i) =>
      storage.run(i, () => manager.execute('p', {}, Object.assign(options, { method: `m${i}` }))),
    );
    expect(replies).toEqual([0, 1, 2, 3].map((i) => [i, `m${i}`]));
  });

  test('a call that waits for a token is not sent to a plugin that has been disabled meanwhile', async () => {
    const advance = fakeTime();
    const manager = await registerOne(() => 1, {
      rate_limit: { requests_per_second: 1, burst_size: 1, max_wait: '5s' },
    });
    const calls = times(2, () => outcome(manager.execute('p', {})));
    await manager.setEnabled('p', false);
    await advance(1000);
    expect(await calls).toEqual(['success', 'PLUGIN_1202']);
  });

  test('past max_in_flight a call is refused at once, until one ends', async () => {
    const { call, advance } = await setUp((work) => work(), { connection: { max_in_flight: 2 } });
    const held = times(2, () => outcome(call({ timeout: 10 }, never)));
    expect(await failure(call({}, never))).toMatchObject({
      code: 'RATELIMIT_1502',
      failureClass: 'stopped',
    });
    await advance(10);
    await held;
    expect(await call({}, () => 1)).toBe(1);
  });
});

test('an async plugin that answers at once needs no timer, and one that does not gets its deadline', async () => {
  const manager = await registerOne((work) => work(), { health_check: OFF });
  const timers = vi.spyOn(globalThis, 'setTimeout');
  onTestFinished(() => timers.mockRestore());
  expect(await manager.execute('p', async () => 1, { timeout: 10 })).toBe(1);
  expect(timers).not.toHaveBeenCalled();
  expect(await outcome(manager.execute('p', never, { timeout: 10 }))).toBe('PLUGIN_1204');
});

test("a retry that a shared timer starts runs in its own caller's context", async () => {
  const storage = new AsyncLocalStorage();
  const manager = await registerOne(
    async (_, { attempt }) => (attempt === 1 ? never() : storage.getStore()),
    { idempotent: true, circuit_breaker: OFF, retry: { attempt_timeout: 10, initial_interval: 1 } },
  );
  expect(await times(3, (i) => storage.run(i, () => manager.execute('p', {})))).toEqual([0, 1, 2]);
});

test('options that an object inherits count as its own', async () => {
  const { call, advance } = await setUp((work, context) => work(context));
  const options = Object.create({ timeout: 10, requestId: 'mine', headers: { 'X-A': 'b' } });
  expect(await call(options, ({ requestId, headers }) => [requestId, headers])).toEqual([
    'mine',
    { 'x-a': 'b' },
  ]);
  const late = outcome(call(options, never));
  await advance(10);
  expect(await late).toBe('PLUGIN_1204');
});

test('fallback answers for any failure, and the failure still counts', async () => {
  const { manager, call } = await setUp(broken);
  const fallback = ({ code }) => code;
  expect([await call({ fallback }), await manager.execute('nobody', {}, { fallback })]).toEqual([
    'PLUGIN_1203',
    'PLUGIN_1201',
  ]);
  expect(manager.getMetrics().plugins.p.errors.failed).toBe(1);
});

test.each([
  { timeout: NaN },
  { timeout: '5s' },
  { maxRetries: -1 },
  { signal: {} },
  { key: 7 },
  { idempotent: 'no' },
  { headers: { a: 1 } },
  { headers: new Headers() },
  { metadata: [] },
])('the options %j are a coded error', async (options) => {
  const { spy, call } = await setUp(() => 1);
  expect([await outcome(call(options)), spy.mock.calls.length]).toEqual(['PLUGIN_1208', 0]);
});

test.each([undefined, null, 'text', Object.create(null), Symbol('s')].map((thrown) => [thrown]))(
  'a plugin may throw anything (%#)',
  async (thrown) => {
    const { call } = await setUp(() => {
      throw thrown;
    });
    expect(await outcome(call())).toBe('PLUGIN_1203');
  },
);
