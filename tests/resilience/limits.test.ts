import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { Deadlines } from '../../src/resilience/deadlines.js';
import { HealthMonitor, RateLimiter } from '../../src/resilience/index.js';
import { failure, fakeTime, outcome } from '../support/managers.js';

describe('the token bucket', () => {
  test('agrees with a model that counts in whole thousandths', () => {
    fakeTime();
    const whole = (max) => fc.integer({ min: 1, max });
    fc.assert(
      fc.property(
        whole(200),
        whole(10),
        fc.array(fc.oneof(fc.constant(0), fc.nat(120)), { minLength: 100, maxLength: 300 }),
        (rate, burstSize, waits) => {
          const limiter = new RateLimiter({ requestsPerSecond: rate, burstSize });
          let thousandths = burstSize * 1000;
          for (const wait of waits) {
            vi.advanceTimersByTime(wait);
            thousandths = Math.min(burstSize * 1000, thousandths + wait * rate);
            expect(limiter.tryAcquire()).toBe(thousandths >= 1000);
            if (thousandths >= 1000) thousandths -= 1000;
          }
        },
      ),
      { seed: 3 },
    );
  });

  test('serves waiters in order, lets none jump the queue, and refuses a wait that is too long', async () => {
    const advance = fakeTime();
    const limiter = new RateLimiter({ requestsPerSecond: 10, burstSize: 1, maxWaitMs: 300 });
    const start = performance.now();
    const served = [];
    const controller = new AbortController();
    const wait = (name, options?) =>
      limiter.acquire(options).then(() => served.push([name, performance.now() - start]));
    const waits = [
      wait('a'),
      wait('b'),
      failure(wait('gone', { signal: controller.signal })),
      wait('c'),
    ];
    expect(await outcome(wait('too late'))).toBe('RATELIMIT_1501');
    controller.abort('bored');
    await advance(150);
    expect(limiter.tryAcquire()).toBe(false);
    waits.push(wait('d'));
    await advance(150);
    expect((await Promise.all(waits))[2]).toBe('bored');
    expect(served).toEqual([
      ['a', 0],
      ['b', 100],
      ['c', 200],
      ['d', 300],
    ]);
  });

  test('ignores the wall clock', () => {
    fakeTime();
    const limiter = new RateLimiter({ requestsPerSecond: 1, burstSize: 1 });
    limiter.tryAcquire();
    vi.setSystemTime(Date.now() + 3_600_000);
    expect(limiter.tryAcquire()).toBe(false);
  });
});

test('deadlines on one timer fire on time, whatever is added and removed', () => {
  fakeTime();
  const entry = fc.record({
    ms: fc.integer({ min: 1, max: 100 }),
    pause: fc.nat(5),
    remove: fc.option(fc.nat()),
  });
  fc.assert(
    fc.property(fc.array(entry, { maxLength: 80, size: 'max' }), (entries) => {
      const deadlines = new Deadlines();
      const all = [];
      for (const { ms, pause, remove } of entries) {
        const record = { expected: [performance.now() + ms], fired: [] };
        all.push({
          record,
          timed: deadlines.after(ms, () => record.fired.push(performance.now())),
        });
        const victim = remove === null ? undefined : all[remove % all.length];
        if (victim?.record.fired.length === 0) victim.record.expected = [];
        if (victim) deadlines.remove(victim.timed);
        vi.advanceTimersByTime(pause);
        expect(vi.getTimerCount()).toBeLessThanOrEqual(1);
      }
      vi.advanceTimersByTime(100);
      expect(all.map(({ record }) => record.fired)).toEqual(
        all.map(({ record }) => record.expected),
      );
    }),
    { seed: 4 },
  );
});

describe('the health monitor', () => {
  test('goes from unhealthy to offline and back, checking every 2 s or sooner while down', async () => {
    const advance = fakeTime();
    const checkedAt = [];
    let up = false;
    const onChange = vi.fn();
    const check = () =>
      checkedAt.push(performance.now()) && up
        ? { status: 'healthy' }
        : Promise.reject(new Error('refused'));
    const monitor = new HealthMonitor({ check, onChange });
    expect(monitor.health.status).toBe('unknown');
    monitor.start();
    await advance(4000);
    expect(monitor.health).toMatchObject({ status: 'offline', message: 'refused' });
    up = true;
    await advance(2000 + 600_000);
    monitor.stop();
    expect(onChange.mock.calls.map(([{ status }]) => status)).toEqual([
      'unhealthy',
      'offline',
      'healthy',
    ]);
    const gaps = checkedAt.slice(1).map((at, i) => at - checkedAt[i]);
    expect(gaps.slice(0, 3).every((gap) => gap <= 2000)).toBe(true);
    expect(gaps.slice(3).every((gap) => gap >= 23_999 && gap <= 30_000)).toBe(true);
    expect(new Set(gaps.slice(3)).size).toBeGreaterThan(5);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('never overlaps checks, and aborts one that takes too long', async () => {
    const advance = fakeTime();
    const signals = [];
    const monitor = new HealthMonitor({
      intervalMs: 10,
      timeoutMs: 1000,
      check: (signal) => new Promise(() => signals.push(signal)),
    });
    monitor.start();
    const joined = monitor.check();
    await advance(999);
    expect(signals).toHaveLength(1);
    await advance(1);
    expect([await joined, signals[0].aborted]).toMatchObject([
      { status: 'unhealthy', responseTimeMs: 1000 },
      true,
    ]);
    monitor.stop();
  });
});
