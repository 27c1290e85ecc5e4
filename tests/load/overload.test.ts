import { describe, expect, test } from 'vitest';
import { tally, times } from '../support/managers.js';
import { randomOf, simulate, simulatedServer } from '../support/simulation.js';
import { sized } from '../support/size.js';

const within = (timeout, more = {}) => ({ connection: { request_timeout: timeout, ...more } });

/** Servers by name: their slots, their mean time for a call, and how that time varies. */
const SHAPES = {
  'one at a time': [1, 20, () => 1],
  'eight in step': [8, 100, () => 1],
  'eight that vary': [8, 100, (random) => 0.5 + random()],
  'four with a long tail': [4, 40, (random) => -Math.log(1 - random())],
  'twenty slow': [20, 250, (random) => 0.8 + 0.4 * random()],
};

/** For each server, the one overload factor and timeout in seconds that `npm test` tries. */
const QUICK_CASES = {
  'one at a time': [10, 1],
  'eight in step': [2, 30],
  'eight that vary': [4, 2],
  'four with a long tail': [2, 1],
  'twenty slow': [4, 1],
};

function serverOf(shape, random, more = {}) {
  const [slots, meanMs, factor] = SHAPES[shape];
  const serviceMs = () => Math.round(meanMs * factor(random));
  return {
    server: simulatedServer({ slots, serviceMs, ...more }),
    capacity: (slots * 1000) / meanMs,
    meanMs,
  };
}

const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];
const tookMs = ({ startedAt, endedAt }) => endedAt - startedAt;

describe.each(Object.keys(SHAPES))('a server of %s', (shape) => {
  const cases = [2, 4, 10].flatMap((factor) => [1, 2, 30].map((seconds) => [factor, seconds]));
  test.each(sized([QUICK_CASES[shape]], cases))(
    'serves near capacity at %i times that, with a %i s timeout',
    async (factor, seconds) => {
      const random = randomOf(factor * 100 + seconds);
      const { server, capacity, meanMs } = serverOf(shape, random);
      const run = await simulate(server, within(seconds * 1000), random);
      const length = seconds === 30 ? 55 : 25;
      await run.offer(capacity * factor, length);
      // The first replies come after one call's time, and all that was sent until then is worked off.
      const settled = Math.max(5, (4 * factor * meanMs) / 1000);
      for (let from = settled; from + 10 <= length; from += 10) {
        expect(run.successesBetween(from, from + 10).length / 10).toBeGreaterThan(capacity * 0.9);
      }
      expect(run.manager.events.breaker).toEqual([]);
      expect(run.codes()).toContain('RATELIMIT_1503');
      // The excess is shed unsent: the server gets little more than it can do.
      expect(server.received).toBeLessThan(capacity * (length + 5 + seconds / 2) * 1.1);
      if (seconds === 30) return;
      await run.offer(capacity / 2, 6);
      expect(median(run.successesBetween(length + 3, length + 6).map(tookMs))).toBeLessThan(
        meanMs * 2,
      );
    },
  );

  test.each(sized([1], [1, 2, 3]))(
    'is not held back at 70%% of capacity (seed %i)',
    async (seed) => {
      const random = randomOf(seed);
      const { server, capacity } = serverOf(shape, random);
      const run = await simulate(server, within(2000), random);
      await run.offer(capacity * 0.7, 60);
      await run.advance(2000);
      expect(run.codes()).toEqual(['success']);
    },
  );
});

test('a server that skips abandoned calls serves near capacity too', async () => {
  const random = randomOf(1);
  const { server, capacity } = serverOf('eight that vary', random, { skipsAbandoned: true });
  const run = await simulate(server, within(1000), random);
  await run.offer(capacity * 10, 15);
  expect(run.successesBetween(5, 15).length / 10).toBeGreaterThan(capacity * 0.9);
});

test.each(sized([1], [1, 2, 3]))(
  'an overloaded mix of 1 ms and 1 s calls keeps being served (seed %i)',
  async (seed) => {
    const random = randomOf(seed);
    const server = simulatedServer({ slots: 50, serviceMs: () => (random() < 0.5 ? 1 : 1000) });
    const run = await simulate(server, within(5000), random);
    await run.offer(300, 45);
    expect(run.successesBetween(15, 45).length / 30).toBeGreaterThan(90);
    expect(run.manager.events.breaker).toEqual([]);
  },
);

describe('under a limit', () => {
  async function overloaded() {
    const random = randomOf(7);
    const { server } = serverOf('eight that vary', random);
    const run = await simulate(server, within(2000), random);
    await run.offer(320, 10);
    return { server, ...run };
  }

  test('a plugin that loses most of its capacity serves what it has left', async () => {
    const { server, offer, successesBetween, manager } = await overloaded();
    server.slots = 2;
    await offer(320, 20);
    expect(successesBetween(20, 30).length / 10).toBeGreaterThan(18);
    expect(manager.events.breaker).toEqual([]);
  });

  test('a plugin that gains capacity is given all its calls again', async () => {
    const { server, offer, results } = await overloaded();
    server.slots = 1000;
    await offer(320, 10);
    const late = results.filter(({ startedAt }) => startedAt > 13_000);
    expect(tally(late.map(({ code }) => code))).toEqual({ success: late.length });
    expect(Math.max(...late.map(tookMs))).toBeLessThanOrEqual(150);
  });

  test('a plugin that becomes slow but has room is not throttled to nothing', async () => {
    const { server, offer, successesBetween } = await overloaded();
    Object.assign(server, { slots: 10_000, serviceMs: () => 1000 });
    await offer(320, 40);
    expect(successesBetween(40, 50).length / 10).toBeGreaterThan(300);
  });

  test('the limit is lifted once the load has gone', async () => {
    const { server, advance, call } = await overloaded();
    await advance(4000);
    server.slots = 2000;
    const calls = times(2000, () => call({ ms: 1000 }));
    await advance(1000);
    expect(server.busy).toBe(0);
    expect(tally(await calls)).toEqual({ success: 2000 });
  });

  test('a plugin that hangs opens its breaker', async () => {
    const { server, offer, manager } = await overloaded();
    server.slots = 0;
    await offer(320, 8);
    expect(manager.events.breaker[0].state).toBe('open');
  });
});

describe('a plugin that keeps up', () => {
  test.each(sized([2000], [2000, 30_000]))(
    'is never held back when its calls turn slow (timeout %i)',
    async (timeout) => {
      const random = randomOf(timeout);
      const server = simulatedServer({
        slots: Infinity,
        serviceMs: () => 1 + Math.round(random() * 8),
      });
      const { offer, call, advance, results } = await simulate(server, within(timeout), random);
      await offer(500, 2);
      const burst = times(2000, () => call({ ms: 1000 }));
      await offer(1000, 5, () => call({ ms: 1000 }));
      await advance(1000);
      await burst;
      const slow = results.filter(({ request }) => request);
      expect(slow.filter((one) => one.code !== 'success' || tookMs(one) !== 1000)).toEqual([]);
    },
  );

  test.each(sized([5, 50], [5, 50, 1000]))(
    'is not held back by a mix of 1 ms and 1 s calls, %i a second',
    async (rate) => {
      const random = randomOf(rate);
      const server = simulatedServer({ slots: Infinity, serviceMs: () => 0 });
      const { offer, call, advance, results } = await simulate(server, within(2000), random);
      await offer(rate, rate > 100 ? 10 : 120, () => call({ ms: random() < 0.5 ? 1 : 1000 }));
      await advance(1000);
      expect(results.filter((one) => tookMs(one) !== one.request.ms)).toEqual([]);
    },
  );

  test.each(['auto', 1, 8])(
    'serves a burst that fits its deadlines (max_concurrency %s)',
    async (limit) => {
      const server = simulatedServer({ slots: 1, serviceMs: () => 20 });
      const run = await simulate(server, within(2000, { max_concurrency: limit }));
      // 110 calls over 440 ms: the last waits for 1.76 s.
      for (let i = 0; i < 110; i++) {
        void run.call();
        await run.advance(4);
      }
      await run.advance(2000);
      expect(tally(run.results.map(({ code }) => code))).toEqual({ success: 110 });
    },
  );

  test('loses no patient call because impatient ones miss their deadlines', async () => {
    const server = simulatedServer({ slots: 1, serviceMs: () => 20 });
    const run = await simulate(server, within(10_000, { max_concurrency: 1 }));
    await run.offer(200, 2, () => [run.call({ patient: true }), run.call({}, { timeout: 50 })]);
    await run.advance(10_000);
    const patient = run.results.filter(({ request }) => request.patient);
    expect(tally(patient.map(({ code }) => code))).toEqual({ success: patient.length });
  });
});

test('with max_concurrency: unlimited, every call is sent and none is shed', async () => {
  const server = simulatedServer({ slots: 1, serviceMs: () => 20 });
  const policy = {
    ...within(1000, { max_concurrency: 'unlimited' }),
    circuit_breaker: { enabled: false },
  };
  const run = await simulate(server, policy);
  await run.offer(200, 5);
  await run.advance(1000);
  expect(server.received).toBe(run.results.length);
  expect(run.codes()).toEqual(['PLUGIN_1204', 'success']);
});

test('a shed call is stopped, unsent and safe to make again', async () => {
  const server = simulatedServer({ slots: 1, serviceMs: () => 20 });
  const { manager, offer } = await simulate(server, within(1000));
  const errors = [];
  await offer(500, 3, () => manager.execute('p', {}).catch((error) => errors.push(error)));
  expect(errors.findLast(({ code }) => code === 'RATELIMIT_1503')).toMatchObject({
    failureClass: 'stopped',
    attempts: 0,
    retryable: true,
  });
});

test.each(sized([7], [7, 8, 9]))(
  'calls of any length up to 1.5 s are not held back by a jump in traffic (seed %i)',
  async (seed) => {
    const random = randomOf(seed);
    const server = simulatedServer({ slots: Infinity, serviceMs: () => 0 });
    const { offer, call, advance, results } = await simulate(server, within(2000), random);
    const any = () => call({ ms: Math.ceil(1500 * random()) });
    await offer(5, 100, any);
    await offer(50, 5, any);
    await advance(1500);
    expect(results.filter((one) => tookMs(one) !== one.request.ms)).toEqual([]);
  },
);
