import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  failure,
  fakeTime,
  loadOne,
  NO_RETRY,
  outcome,
  registerOne,
  tally,
  times,
  until,
} from '../support/managers.js';
import { httpServer, subject, VARIANTS } from '../support/servers.js';
import { sized } from '../support/size.js';
import { linesOf, tempDir } from '../support/system.js';

describe.each(sized(['http', 'exec'], VARIANTS))('on %s, with max_concurrency: 1', (variant) => {
  test('calls go one at a time and in order, and one that has expired is never sent', async () => {
    const { config } = await subject(variant);
    const manager = await loadOne({ ...config, connection: { max_concurrency: 1 } });
    const journal = join(tempDir(), 'journal');
    const call = (requestId, op, options = {}) =>
      manager.execute('p', { op, journal }, { requestId, ...options });
    const controller = new AbortController();
    const held = outcome(call('held', 'hold', { signal: controller.signal }));
    await until(() => linesOf(journal).length === 1);
    const patient = times(3, (i) => call(`patient-${i}`, 'echo'));
    const errors = await times(18, (i) => failure(call(`late-${i}`, 'echo', { timeout: 50 })));
    expect(tally(errors.map(({ code, failureClass }) => `${code} ${failureClass}`))).toEqual({
      'PLUGIN_1204 stopped': 18,
    });
    controller.abort();
    await Promise.all([held, patient]);
    expect(linesOf(journal)).toEqual(['held', 'patient-0', 'patient-1', 'patient-2']);
  });
});

test.each(sized(['exec'], ['exec', 'hashicorp', 'unix', 'grpc', 'http']))(
  'on %s, calls that wait for a plugin that has stopped reading are not serialised',
  async (variant) => {
    const { config } = await subject(variant);
    const manager = await loadOne({ ...config, retry: NO_RETRY });
    const { pid } = await manager.execute('p', { op: 'whoami' });
    let serialised = 0;
    const text = 'x'.repeat(200_000);
    const request = { op: 'length', value: { toJSON: () => (serialised++, text) } };
    process.kill(pid, 'SIGSTOP');
    const calls = [];
    try {
      for (let batch = 0; batch < 8; batch++) {
        for (let i = 0; i < 50; i++) calls.push(outcome(manager.execute('p', request)));
        await new Promise((resolve) => setImmediate(resolve));
      }
      expect(serialised).toBeLessThanOrEqual(128);
    } finally {
      process.kill(pid, 'SIGCONT');
    }
    expect(tally(await Promise.all(calls.slice(0, 200)))).toEqual({ success: 200 });
  },
);

test('calls that were never sent to a hung endpoint move to its replacement', async () => {
  const hung = await httpServer(() => undefined);
  const good = await httpServer(() => ({ data: 'good' }));
  const configOf = ({ endpoint }) => ({
    plugins: [{ name: 'p', endpoint, connection: { max_connections: 4 } }],
    reload: { drain_timeout: 50 },
  });
  const manager = await loadOne(configOf(hung).plugins[0]);
  const calls = times(100, () => outcome(manager.execute('p', {})));
  await until(() => hung.calls.length === 4);
  await manager.loadFromConfig(configOf(good));
  expect(tally(await calls)).toEqual({ success: 96, PLUGIN_1204: 4 });
  expect([hung.calls.length, good.calls.length]).toEqual([4, 96]);
});

test('a reload that raises max_concurrency lets the waiting calls go', async () => {
  const server = await httpServer(() => undefined);
  const plugin = (limit) => ({
    name: 'p',
    endpoint: server.endpoint,
    connection: { max_concurrency: limit },
  });
  const manager = await loadOne(plugin(2));
  void times(6, () => outcome(manager.execute('p', {})));
  await until(() => server.calls.length === 2);
  await manager.loadFromConfig({ plugins: [plugin('unlimited')] });
  await expect.poll(() => server.calls.length).toBe(6);
});

describe('on fake time', () => {
  async function stalling(policy) {
    const advance = fakeTime();
    const arrivals = [];
    const stall = new Promise((resolve) => setTimeout(resolve, 3000));
    const manager = await registerOne(() => (arrivals.push(performance.now()), stall), policy);
    return { advance, arrivals, manager };
  }

  test.each([0, '10s'])(
    'the rate limit holds at the plugin after a stall (max_wait %s)',
    async (max_wait) => {
      const { advance, arrivals, manager } = await stalling({
        connection: { max_concurrency: 2 },
        rate_limit: { requests_per_second: 10, burst_size: 1, max_wait },
      });
      for (let i = 0; i < 60; i++) {
        void outcome(manager.execute('p', {}));
        await advance(100);
      }
      await advance(10_000);
      expect(arrivals.length).toBe(max_wait ? 60 : 32);
      const gaps = arrivals.slice(1).map((at, i) => at - arrivals[i]);
      expect(Math.min(...gaps)).toBeGreaterThanOrEqual(100);
    },
  );

  test('a high rate is reached although timers are coarser than its tokens', async () => {
    const advance = fakeTime();
    let served = 0;
    const rate_limit = { requests_per_second: 5000, burst_size: 1, max_wait: '1s' };
    const manager = await registerOne(() => served++, { rate_limit });
    void times(1000, () => manager.execute('p', {}));
    await advance(100);
    expect(served).toBe(501);
    await advance(100);
  });

  test('a waiting call can be cancelled, and gives up its place', async () => {
    const { advance, arrivals, manager } = await stalling({ connection: { max_concurrency: 1 } });
    const controller = new AbortController();
    const calls = [undefined, controller.signal, undefined].map((signal) =>
      manager.execute('p', {}, { signal }).then(
        () => 'done',
        (reason) => reason,
      ),
    );
    controller.abort('enough');
    await advance(3000);
    expect([await Promise.all(calls), arrivals.length]).toEqual([['done', 'enough', 'done'], 2]);
  });

  test('waiting calls are refused, unsent, when the plugin is disabled', async () => {
    const { arrivals, manager } = await stalling({ connection: { max_concurrency: 1 } });
    const [, waiting] = [0, 1].map(() => outcome(manager.execute('p', {})));
    await manager.setEnabled('p', false);
    expect([await waiting, arrivals.length]).toEqual(['PLUGIN_1202', 1]);
  });

  test('waiting calls are served before a shutdown ends', async () => {
    const { advance, manager } = await stalling({ connection: { max_concurrency: 1 } });
    const calls = times(3, () => outcome(manager.execute('p', {})));
    await Promise.all([manager.shutdown(), advance(3000)]);
    expect(tally(await calls)).toEqual({ success: 3 });
  });
});
