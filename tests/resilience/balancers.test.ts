import { describe, expect, test, vi } from 'vitest';
import { LoadBalancer } from '../../src/resilience/index.js';
import { fakeTime, seedRandom, tally } from '../support/managers.js';
import { runModule } from '../support/system.js';

const named = (...names) => names.map((name) => ({ name }));

function picks(balancer, count, optionsOf = () => ({})) {
  return Array.from({ length: count }, (_, i) => {
    const lease = balancer.pick(optionsOf(i));
    lease.release();
    return lease.member.name;
  });
}

test('round-robin takes turns, evenly also when one is passed over', () => {
  const balancer = new LoadBalancer('round-robin', named('a', 'b', 'c'));
  expect(picks(balancer, 4)).toEqual(['a', 'b', 'c', 'a']);
  expect(tally(picks(balancer, 100, () => ({ filter: ({ name }) => name !== 'b' })))).toEqual({
    a: 50,
    c: 50,
  });
  expect(balancer.pick({ filter: () => false })).toBeUndefined();
});

test.each([
  ['random', [1 / 3, 1 / 3, 1 / 3]],
  ['weighted-random', [0.25, 0.75, 0]],
])('%s gives the shares %j', (strategy, shares) => {
  seedRandom();
  const counts = tally(
    picks(
      new LoadBalancer(strategy, [{ name: 0 }, { name: 1, weight: 3 }, { name: 2, weight: 0 }]),
      20_000,
    ),
  );
  for (const [i, share] of shares.entries())
    expect((counts[i] ?? 0) / 20_000).toBeCloseTo(share, 1.5);
});

test('least-connections avoids the busy', () => {
  const balancer = new LoadBalancer('least-connections', named('a', 'b', 'c'));
  const leases = Array.from({ length: 6 }, () => balancer.pick());
  for (const lease of leases) if (lease.member.name === 'b') lease.release();
  expect(picks(balancer, 3)).toEqual(['b', 'b', 'b']);
});

test('priority takes the highest that is left, in turns', () => {
  const balancer = new LoadBalancer('priority', [
    { name: 'low', priority: -1 },
    { name: 'a', priority: 5 },
    { name: 'b', priority: 5 },
  ]);
  expect(picks(balancer, 4)).toEqual(['a', 'b', 'a', 'b']);
  expect(picks(balancer, 1, () => ({ filter: ({ priority }) => priority < 0 }))).toEqual(['low']);
});

describe('least-latency', () => {
  function simulate(balancer, count, behaviour) {
    return tally(
      Array.from({ length: count }, () => {
        const lease = balancer.pick();
        const [ms, ending] = behaviour[lease.member.name];
        vi.advanceTimersByTime(ms);
        lease.release(ending);
        return lease.member.name;
      }),
    );
  }

  test('gives a member that fails in 1 ms less than a healthy one of 50 ms, until it recovers', () => {
    fakeTime();
    seedRandom();
    const balancer = new LoadBalancer('least-latency', named('flaky', 'steady'));
    expect(simulate(balancer, 1000, { flaky: [1, 'failure'], steady: [50] }).flaky).toBeLessThan(
      20,
    );
    simulate(balancer, 1000, { flaky: [1], steady: [50] });
    expect(simulate(balancer, 1000, { flaky: [1], steady: [50] }).flaky).toBeGreaterThan(950);
  });

  test('multiplies latency by calls in flight plus one', () => {
    fakeTime();
    seedRandom();
    const balancer = new LoadBalancer('least-latency', named('fast', 'slow'));
    simulate(balancer, 2, { fast: [10], slow: [30] });
    expect(tally(Array.from({ length: 40 }, () => balancer.pick().member.name))).toEqual({
      fast: 30,
      slow: 10,
    });
  });
});

describe('consistent-hash', () => {
  const ten = Array.from({ length: 10 }, (_, i) => ({ name: `replica-${i}` }));
  const owners = (members, count = 100_000) =>
    picks(new LoadBalancer('consistent-hash', members), count, (i) => ({ key: `user-${i}` }));

  test('keeps each of 10 members within 15% of its share of 100,000 keys', () => {
    const counts = Object.values(tally(owners(ten)));
    expect(counts).toHaveLength(10);
    for (const count of counts) expect(Math.abs(count - 10_000)).toBeLessThan(1500);
  });

  test('respects weights', () => {
    expect(
      tally(owners([{ name: 'a', weight: 3 }, { name: 'b' }, { name: 'c', weight: 0 }], 20_000)).a /
        20_000,
    ).toBeCloseTo(0.75, 1.5);
  });

  test('moves only the keys of a member that joins or leaves, whatever the order', () => {
    const [before, after] = [owners(ten, 20_000), owners(ten.slice(1).reverse(), 20_000)];
    expect(new Set(before.filter((owner, i) => owner !== after[i]))).toEqual(
      new Set(['replica-0']),
    );
  });

  test('gives the same answer in another process, and in every release', async () => {
    const { stdout } = await runModule(`import { LoadBalancer } from 'plugyard/resilience';
      const balancer = new LoadBalancer('consistent-hash', ${JSON.stringify(ten)});
      for (let i = 0; i < 20; i++) process.stdout.write(balancer.pick({ key: 'user-' + i }).member.name.at(-1));`);
    expect(stdout).toBe(
      owners(ten, 20)
        .map((name) => name.at(-1))
        .join(''),
    );
    expect(stdout).toMatchInlineSnapshot(`"98211141331323776779"`);
  });
});

test.each([
  ['fastest', named('a')],
  ['random', named('a', 'a')],
  ['random', [{ name: 'a', weight: -1 }]],
])('%s over %j is a coded error', (strategy, members) => {
  expect(() => new LoadBalancer(strategy, members)).toThrow(
    expect.objectContaining({ code: expect.stringMatching(/^PLUGIN_101/) }),
  );
});
