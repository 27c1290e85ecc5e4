import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { PluginError } from '../../src/index.js';
import {
  failure,
  loadOne,
  NO_RETRY,
  OFF,
  outcome,
  steadyLoad,
  tally,
  times,
  until,
} from '../support/managers.js';
import { subject, VARIANTS } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { linesOf, tempDir } from '../support/system.js';

describe.each(VARIANTS)('over %s', (variant) => {
  const inDepth = test.runIf(FULL || ['http', 'grpc', 'exec'].includes(variant));

  async function setUp(policy = {}) {
    const server = await subject(variant);
    const manager = await loadOne({ ...server.config, ...policy });
    const call = (request, options?) => manager.execute('p', request, options);
    const records = () => call({ op: 'records' });
    const holding = (count) => until(async () => (await records()).held.length === count);
    return { server, manager, call, records, holding };
  }

  test('payloads, context and info arrive whole', async () => {
    const { manager, call } = await setUp();
    const text = 'naïve 日本語 🎉 \u2028 \u2029 \n "quoted" \\ \0';
    for (const value of [{ text, list: [1, 2.5, null] }, text, 0, false, null, '', [], undefined]) {
      expect(await call({ op: 'echo', value })).toEqual(value);
    }
    const options = {
      requestId: 'r-1',
      headers: { 'X-Tenant': 'a b' },
      metadata: { Région: 'é' },
      timeout: 20_000,
    };
    const context = await call({ op: 'context' }, options);
    expect(context).toEqual({
      requestId: 'r-1',
      attempt: 1,
      headers: expect.objectContaining({ 'x-tenant': 'a b' }),
      metadata: { Région: 'é' },
      timeoutMs: expect.toSatisfy((ms) => ms > 0 && ms <= 20_010),
    });
    await expect
      .poll(() => manager.getPlugin('p').info)
      .toEqual({ name: 'subject', version: '1.2.3', capabilities: ['test'] });
    expect(manager.health().p.status).toBe('healthy');
  });

  inDepth('each of many concurrent calls gets its own reply', async () => {
    const { call } = await setUp();
    const replies = await times(300, (i) => call({ op: 'sleep', ms: (i * 7) % 20, value: i }));
    expect(replies).toEqual([...Array(300).keys()]);
  });

  inDepth('a refusal is an answer: not retried, and harmless to the breaker', async () => {
    const { manager, call, records } = await setUp({ idempotent: true });
    const error = await failure(call({ op: 'refuse', message: 'nö user' }, { requestId: 'once' }));
    expect(error).toBeInstanceOf(PluginError);
    expect(error).toMatchObject({
      code: 'PLUGIN_1203',
      failureClass: 'refused',
      pluginCode: 'NO_USER',
      plugin: 'p',
      requestId: 'once',
      attempts: 1,
      retryable: false,
    });
    expect(error.message).toContain('nö user');
    await times(20, () => failure(call({ op: 'refuse' })));
    expect((await records()).runs.once).toBe(1);
    expect(manager.getPlugin('p').breaker).toBe('closed');
  });

  inDepth('a retryable refusal is retried under one request id', async () => {
    const { call } = await setUp();
    expect(await call({ op: 'busy', times: 2 })).toBe(3);
  });

  inDepth('a throw is retried only if the call is idempotent', async () => {
    const { call, records } = await setUp({ circuit_breaker: OFF });
    const once = await failure(call({ op: 'throw' }, { requestId: 'once' }));
    const often = await failure(call({ op: 'throw' }, { requestId: 'often', idempotent: true }));
    expect(once).toMatchObject({
      code: 'PLUGIN_1203',
      failureClass: 'failed',
      retryable: false,
      attempts: 1,
    });
    expect(often).toMatchObject({ retryable: true, attempts: 4 });
    expect((await records()).runs).toMatchObject({ once: 1, often: 4 });
  });

  inDepth(
    'of ten concurrent calls only the slow one times out, and the plugin is told',
    async () => {
      const { call, records } = await setUp();
      const slow = failure(call({ op: 'hold' }, { timeout: 1000, requestId: 'slow' }));
      const others = times(9, (i) => call({ op: 'sleep', ms: 1100, value: i }));
      expect(await slow).toMatchObject({ code: 'PLUGIN_1204', failureClass: 'failed' });
      expect(await others).toHaveLength(9);
      await expect.poll(async () => (await records()).aborted).toEqual(['slow']);
    },
  );

  inDepth("cancelling rejects with the signal's reason and reaches the plugin", async () => {
    const { call, records, holding } = await setUp();
    const controller = new AbortController();
    const held = failure(
      call({ op: 'hold' }, { signal: controller.signal, requestId: 'held', timeout: 100_000 }),
    );
    await holding(1);
    const reason = new Error('enough');
    controller.abort(reason);
    expect(await held).toBe(reason);
    await expect.poll(async () => (await records()).aborted).toEqual(['held']);
  });

  inDepth(
    'just under max_message_bytes works both ways, and just over is PLUGIN_1207',
    async () => {
      const limit = 5 * 1024 * 1024;
      const { manager, call } = await setUp({
        idempotent: true,
        connection: { max_message_bytes: limit },
      });
      const under = limit - 400;
      expect(await call({ op: 'length', value: 'x'.repeat(under) })).toBe(under);
      expect(await call({ op: 'text', length: under })).toHaveLength(under);
      expect(await failure(call({ op: 'length', value: 'é'.repeat(limit / 2) }))).toMatchObject({
        code: 'PLUGIN_1207',
        failureClass: 'stopped',
      });
      expect(await failure(call({ op: 'text', length: limit }))).toMatchObject({
        code: 'PLUGIN_1207',
        attempts: 1,
        retryable: false,
      });
      expect(await call({ op: 'echo', value: 1 })).toBe(1);
      expect(manager.getPlugin('p').breaker).toBe('closed');
    },
  );

  inDepth('what cannot be sent is refused with a code, and never reaches the plugin', async () => {
    const { call, records } = await setUp({ request_schema: { type: 'object', required: ['op'] } });
    const circular = { op: 'echo' };
    circular.self = circular;
    const errors = await Promise.all(
      [
        call(circular),
        call({ op: 'echo', value: 1n }),
        call({ misses: 'op' }),
        call({ op: 'echo' }, { headers: { a: 'b\r\nX-Evil: 1' } }),
        call({ op: 'echo' }, { headers: { 'a\nb': 'c' } }),
        call({ op: 'echo' }, { requestId: 'a\nb' }),
      ].map(failure),
    );
    for (const error of errors)
      expect(error).toMatchObject({
        code: 'PLUGIN_1208',
        failureClass: 'stopped',
        retryable: false,
      });
    expect(Object.keys((await records()).runs)).toHaveLength(1);
  });

  inDepth(
    'a reply that JSON cannot hold, or that response_schema forbids, is a coded error',
    async () => {
      const { call } = await setUp({ response_schema: { type: 'number' } });
      expect(await failure(call({ op: 'bigint' }))).toMatchObject({
        code: 'PLUGIN_1203',
        failureClass: 'failed',
      });
      expect(await failure(call({ op: 'echo', value: 'text' }))).toMatchObject({
        code: 'PLUGIN_1208',
        failureClass: 'failed',
      });
      expect(await call({ op: 'echo', value: 2 })).toBe(2);
    },
  );

  inDepth("health follows the plugin's own report", async () => {
    const { manager, call } = await setUp({ health_check: { interval: 20 } });
    for (const [said, seen] of [
      ['degraded', 'degraded'],
      ['unhealthy', 'offline'],
      ['healthy', 'healthy'],
    ]) {
      await call({ op: 'health', value: { status: said, message: `now ${said} é` } });
      await expect.poll(() => manager.health().p.status).toBe(seen);
      if (said !== 'healthy') expect(manager.health().p.message).toBe(`now ${said} é`);
    }
  });

  inDepth(
    'a crash fails the calls in flight once, counts once, and is recovered from',
    async () => {
      const { server, manager, call, holding } = await setUp();
      const journal = join(tempDir(), 'journal');
      const held = times(20, () => failure(call({ op: 'hold', journal }, { timeout: 100_000 })));
      await holding(20);
      if (server.kill) await server.kill();
      else process.kill(manager.getPlugin('p').pids[0], 'SIGKILL');
      const errors = await held;
      expect(
        tally(errors.map(({ code, failureClass }) => `${code.slice(0, 12)} ${failureClass}`)),
      ).toEqual({ 'TRANSPORT_13 failed': 20 });
      expect(manager.events.breaker).toEqual([]);
      await server.revive?.();
      expect(await call({ op: 'echo', value: 'back' })).toBe('back');
      expect(linesOf(journal)).toHaveLength(20);
    },
  );

  if (!/exec|hashicorp|pooled/.test(variant))
    test.runIf(FULL || !/https|tls/.test(variant))(
      'a server that is away is not-sent, and its return closes the breaker early',
      async () => {
        const { server, manager, call } = await setUp({
          retry: NO_RETRY,
          circuit_breaker: { recovery_timeout: '1h' },
        });
        await server.kill();
        await expect
          .poll(() => failure(call({ op: 'echo' })))
          .toMatchObject({ code: 'PLUGIN_1205', failureClass: 'not_sent', retryable: true });
        await expect.poll(() => outcome(call({ op: 'echo' }))).toBe('CIRCUIT_1401');
        await until(() => manager.health().p.status !== 'healthy');
        await server.revive();
        await until(() => manager.getPlugin('p').breaker === 'half-open');
        await call({ op: 'echo' });
        await call({ op: 'echo' });
        expect(manager.events.breaker.map(({ state }) => state)).toEqual([
          'open',
          'half-open',
          'closed',
        ]);
      },
    );

  if (/^(http|unix-pooled)$/.test(variant))
    test('a plugin whose every connection is busy still passes its checks', async () => {
      const { manager, call } = await setUp({
        connection: { max_connections: 1 },
        health_check: { interval: 10 },
      });
      const held = outcome(call({ op: 'hold' }, { timeout: 100_000 }));
      const { healthChecks } = manager.getMetrics().plugins.p;
      await until(() => manager.getMetrics().plugins.p.healthChecks > healthChecks + 3);
      expect(manager.getMetrics().plugins.p).toMatchObject({ inFlight: 1, healthCheckFailures: 0 });
      await Promise.all([held, manager.shutdown({ timeout: 0 })]);
    });

  if (/exec|hashicorp/.test(variant))
    inDepth('under load, one crash fails only the calls that it held', async () => {
      const { manager, call } = await setUp({ retry: NO_RETRY, health_check: OFF });
      const traffic = steadyLoad(20, () => call({ op: 'echo' }));
      for (let i = 0; i < 3; i++) {
        await traffic.moreSuccesses(100);
        process.kill(manager.getPlugin('p').pids[0], 'SIGKILL');
        await until(() => manager.events.restart.length > i);
      }
      const { errors } = await traffic.stop();
      expect([
        errors.filter(({ failureClass }) => failureClass !== 'failed'),
        manager.events.breaker,
      ]).toEqual([[], []]);
    });

  inDepth('shutdown lets calls in flight finish, and refuses new ones', async () => {
    const { manager, call } = await setUp();
    const slow = call({ op: 'sleep', ms: 100, value: 'done' });
    const closed = manager.shutdown();
    expect(await outcome(call({ op: 'echo' }))).toBe('PLUGIN_1206');
    expect(await slow).toBe('done');
    await closed;
  });
});
