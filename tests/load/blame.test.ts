import { describe, expect, test } from 'vitest';
import { fakeTime, OFF, outcome, registerOne, tally, times } from '../support/managers.js';
import { simulate, simulatedServer } from '../support/simulation.js';
import { sized } from '../support/size.js';

const states = ({ events }) => events.breaker.map(({ state }) => state);

describe('impatient callers of a healthy 50 ms plugin', () => {
  const healthy = () => simulatedServer({ slots: Infinity, serviceMs: () => 50 });

  test.each([0, 3])('fail only their own calls (after %i earlier ones)', async (earlier) => {
    const { call, advance, manager } = await simulate(healthy());
    await Promise.all([times(earlier, () => call()), advance(50)]);
    const impatient = times(5, () => call({}, { timeout: 10 }));
    await advance(10);
    expect(tally(await impatient)).toEqual({ PLUGIN_1204: 5 });
    const [patient] = await Promise.all([call(), advance(50)]);
    expect([patient, states(manager)]).toEqual(['success', []]);
  });

  test('never open the breaker, however long they go on', async () => {
    const { call, offer, codes, results, manager } = await simulate(healthy());
    await offer(100, 30, () => call({}, { timeout: 10 }));
    expect([codes(), states(manager)]).toEqual([['PLUGIN_1204'], []]);
    expect(Math.max(...results.map(({ startedAt, endedAt }) => endedAt - startedAt))).toBe(10);
  });
});

test('impatient callers of a slow operation do not shut out the quick ones', async () => {
  const { call, advance, manager } = await simulate(
    simulatedServer({ slots: Infinity, serviceMs: () => 2 }),
  );
  await Promise.all([times(20, () => call()), advance(2)]);
  await Promise.all([times(6, () => call({ ms: 300 }, { timeout: 100 })), advance(100)]);
  const [quick] = await Promise.all([call(), advance(2)]);
  expect([quick, states(manager)]).toEqual(['success', []]);
});

test('calls that hang while the plugin finishes others do not count', async () => {
  const server = simulatedServer({ slots: Infinity, serviceMs: () => 5 });
  const policy = { connection: { request_timeout: 500 }, circuit_breaker: { failure_rate: 30 } };
  const { call, offer, codes, manager } = await simulate(server, policy);
  await offer(50, 10, () => [times(6, () => call({ ms: 1e6 })), call()]);
  expect([codes(), states(manager)]).toEqual([['PLUGIN_1204', 'success'], []]);
});

test('deadlines that run out in the queue do not count', async () => {
  const server = simulatedServer({ slots: 1, serviceMs: () => 5000 });
  const { call, advance, manager } = await simulate(server, { connection: { max_concurrency: 1 } });
  const long = call();
  const queued = times(20, () => call({}, { timeout: 2000 }));
  await advance(5000);
  expect([await long, tally(await queued)]).toEqual(['success', { PLUGIN_1204: 20 }]);
  expect([server.received, states(manager)]).toEqual([1, []]);
});

describe.each(sized([10, 2000], [1, 10, 200, 2000, 30_000]))(
  'with callers who wait %i ms, a plugin that hangs',
  (timeout) => {
    const cases = ['auto', 1].flatMap((limit) => [
      [limit, 0],
      [limit, 10],
    ]);
    test.each(cases)(
      'opens its breaker, and closes it when it is well (limit %s, %i earlier calls)',
      async (limit, earlier) => {
        let hangs = false;
        const server = {
          execute: () => new Promise((resolve) => hangs || setTimeout(resolve, 20)),
        };
        const run = await simulate(server, { connection: { max_concurrency: limit } });
        await Promise.all([times(earlier, () => run.call()), run.advance(1000)]);
        hangs = true;
        await run.offer(20, 3 + (6 * timeout) / 1000, () => run.call({}, { timeout }));
        expect(states(run.manager)[0]).toBe('open');
        expect(states(run.manager)).not.toContain('closed');
        hangs = false;
        await run.offer(20, 65, () => run.call({}, { timeout }));
        expect(states(run.manager).at(-1)).toBe('closed');
      },
    );
  },
);

describe('a witness', () => {
  async function afterFiveTimeouts(policy = {}) {
    const advance = fakeTime();
    const seen = [];
    const manager = await registerOne((_, { signal, timeoutMs }) => {
      seen.push({ signal, timeoutMs });
      return new Promise(() => {});
    }, policy);
    const impatient = (options = {}) =>
      outcome(manager.execute('p', {}, { timeout: 10, ...options }));
    await Promise.all([times(5, () => impatient()), advance(10)]);
    return { manager, advance, seen, impatient };
  }

  test('stays with the plugin after its caller has timed out, and is then cancelled', async () => {
    const { advance, seen, impatient } = await afterFiveTimeouts();
    await Promise.all([impatient(), impatient(), advance(10)]);
    expect(seen.map(({ timeoutMs }) => timeoutMs)).toEqual([10, 10, 10, 10, 10, 1000, 10]);
    expect(seen.filter(({ signal }) => !signal.aborted)).toEqual([seen[5]]);
    await advance(990);
    expect(seen[5].signal.aborted).toBe(true);
  });

  test('is cancelled with its call', async () => {
    const { seen, impatient } = await afterFiveTimeouts();
    const controller = new AbortController();
    const call = impatient({ signal: controller.signal });
    controller.abort();
    await call;
    expect(seen[5].signal.aborted).toBe(true);
  });

  test('does not hold up a shutdown', async () => {
    const { manager, advance, seen, impatient } = await afterFiveTimeouts();
    await Promise.all([impatient(), advance(10)]);
    await manager.shutdown();
    expect(seen[5].signal.aborted).toBe(true);
  });

  test('is not made where there is no breaker', async () => {
    const { advance, seen, impatient } = await afterFiveTimeouts({ circuit_breaker: OFF });
    await Promise.all([impatient(), advance(10)]);
    expect(seen[5]).toMatchObject({ timeoutMs: 10, signal: { aborted: true } });
  });
});
