import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  failure,
  loadOne,
  NO_RETRY,
  OFF,
  outcome,
  tally,
  times,
  until,
} from '../support/managers.js';
import { subject } from '../support/servers.js';
import { FULL, sized } from '../support/size.js';
import { fixture, linesOf, tempDir, write } from '../support/system.js';

const pidsOf = (manager) => manager.getPlugin('p').pids;

describe.each(sized(['exec'], ['exec', 'hashicorp']))('on %s', (variant) => {
  async function withWorkers(policy) {
    const manager = await loadOne({ ...(await subject(variant)).config, ...policy });
    const folder = tempDir();
    const [journal, gate] = [join(folder, 'journal'), join(folder, 'gate')];
    /** Resolves, with the call, once a worker is blocked in it. */
    const block = async (timeout) => {
      const call = manager.execute('p', { op: 'block', until: gate, journal }, { timeout });
      call.catch(() => {});
      await until(() => linesOf(journal).length > 0);
      return { call };
    };
    const whoami = async (options?) => (await manager.execute('p', { op: 'whoami' }, options)).pid;
    return { manager, block, whoami, unblock: () => write(gate, '') };
  }

  test('with max_concurrency: 1, short calls go to the free worker, not behind a long one', async () => {
    const { block, whoami, unblock } = await withWorkers({
      workers: 2,
      connection: { max_concurrency: 1 },
    });
    const { call } = await block(60_000);
    const pids = new Set(await times(20, () => whoami()));
    unblock();
    expect(pids.size).toBe(1);
    expect(pids.has(await call)).toBe(false);
  });

  test('a stuck worker gets no more calls, and is replaced soon after its last deadline', async () => {
    const { manager, block, whoami } = await withWorkers({
      workers: 2,
      retry: NO_RETRY,
      health_check: { interval: '1h', timeout: '2s' },
    });
    const { call } = await block(1000);
    expect(await outcome(call)).toBe('PLUGIN_1204');
    const pids = new Set(await times(50, () => whoami()));
    expect(pids.size).toBe(1);
    await until(() => manager.events.restart.length > 0);
    expect(manager.events.crash).toMatchObject([
      { message: expect.stringContaining('still silent') },
    ]);
    expect(pids.has(manager.events.crash[0].pid)).toBe(false);
  });

  test('a worker is not killed while it holds a call that is within its deadline', async () => {
    const { manager, block, whoami, unblock } = await withWorkers({
      health_check: { interval: 20, timeout: 300, failure_limit: 1 },
      circuit_breaker: OFF,
    });
    const [pid] = pidsOf(manager);
    const { call } = await block(100_000);
    expect(await outcome(whoami({ timeout: 20 }))).toBe('PLUGIN_1204');
    await until(() => manager.getMetrics().plugins.p.healthCheckFailures >= 4);
    const waiting = whoami();
    unblock();
    expect([await call, await waiting, manager.events.crash]).toEqual([pid, pid, []]);
  });

  test('impatient callers do not open the breaker of a worker that is in a long call', async () => {
    const { manager, block, whoami, unblock } = await withWorkers({});
    const { call } = await block(100_000);
    await outcome(whoami({ timeout: 50 }));
    const patient = outcome(whoami());
    expect(tally(await times(8, () => outcome(whoami({ timeout: 1500 }))))).toEqual({
      PLUGIN_1204: 8,
    });
    unblock();
    await call;
    expect([await patient, manager.events.breaker]).toEqual(['success', []]);
  });

  test('a worker whose call times out, and that is otherwise well, keeps serving', async () => {
    const { manager, whoami } = await withWorkers({ connection: { max_concurrency: 1 } });
    const [pid] = pidsOf(manager);
    expect(await outcome(manager.execute('p', { op: 'hold' }, { timeout: 200 }))).toBe(
      'PLUGIN_1204',
    );
    expect(await whoami()).toBe(pid);
  });

  test.each([10, 300])(
    'its only worker, frozen, opens the breaker for callers who wait %i ms',
    async (timeout) => {
      const { manager, whoami } = await withWorkers({
        health_check: { timeout: '1h' },
        stop_timeout: 1,
      });
      process.kill(await whoami(), 'SIGSTOP');
      while ((await outcome(whoami({ timeout }))) === 'PLUGIN_1204');
      expect(manager.events.breaker).toMatchObject([{ state: 'open' }]);
    },
  );

  test('an idempotent request that crashes its worker takes down two at most', async () => {
    const { manager, whoami } = await withWorkers({ workers: 4, idempotent: true });
    const error = await failure(manager.execute('p', { op: 'crash' }));
    await until(() => manager.events.restart.length === 2);
    expect([error.attempts, error.failureClass, manager.events.crash.length]).toEqual([
      2,
      'failed',
      2,
    ]);
    expect(new Set(await times(40, () => whoami())).size).toBe(4);
  });

  test.runIf(FULL)(
    'a worker that has been serving comes back with no backoff, crash after crash',
    async () => {
      const { manager, whoami } = await withWorkers({
        restart: { initial_interval: 50, max_interval: '1h' },
      });
      const crashed = () => outcome(manager.execute('p', { op: 'crash' }));
      // With a backoff, the wait after the twelfth crash would be over 100 s.
      for (let crashes = 1; crashes <= 12; crashes++) {
        await whoami();
        await crashed();
        await until(() => manager.events.crash.length === crashes);
      }
      expect(await outcome(whoami())).toBe('success');
    },
  );
});

describe('a worker that knows nothing of cancelling', () => {
  const foreign = (policy) => loadOne({ executable: fixture('foreign-lines.mjs'), ...policy });
  const methodsSeen = async (manager) =>
    (await manager.execute('p', { op: 'seen' })).map(({ method, payload }) => payload.op ?? method);

  test('keeps the place of an abandoned call until it answers that call', async () => {
    const manager = await foreign({
      connection: { max_concurrency: 1 },
      health_check: { timeout: '1h' },
    });
    await outcome(manager.execute('p', { op: 'later', ms: 1500 }, { timeout: 100 }));
    const error = await failure(manager.execute('p', { op: 'too-soon' }, { timeout: 100 }));
    expect(error.failureClass).toBe('stopped');
    expect(await methodsSeen(manager)).not.toContain('too-soon');
  });

  test('gets the place back after a time, if it never answers', async () => {
    const manager = await foreign({
      connection: { max_concurrency: 1 },
      health_check: { timeout: '2s' },
    });
    await outcome(manager.execute('p', { op: 'ignore' }, { timeout: 100 }));
    expect([await outcome(manager.execute('p', {})), manager.events.crash]).toEqual([
      'success',
      [],
    ]);
  });

  test('clears itself with an error that has no id', async () => {
    const manager = await foreign({ args: ['no-id'], health_check: { timeout: '1h' } });
    await outcome(manager.execute('p', { op: 'ignore' }, { timeout: 100 }));
    expect(await outcome(manager.execute('p', {}))).toBe('success');
  });

  test('with health checks off, is sent only calls, and gets fewer after abandoned ones', async () => {
    const manager = await foreign({ workers: 2, health_check: OFF });
    await outcome(manager.execute('p', { op: 'ignore' }, { timeout: 100 }));
    const seen = [await methodsSeen(manager), await methodsSeen(manager)];
    expect(tally(seen.flat())).toEqual({ seen: 3 });
  });
});
