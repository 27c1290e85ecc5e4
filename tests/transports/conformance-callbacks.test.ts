import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/index.js';
import { drain, feedBehind } from '../support/feeds.js';
import { failure, OFF, pluginOf, tally, until } from '../support/managers.js';
import { sized } from '../support/size.js';

describe.each(sized(['exec', 'in-process'], ['exec', 'unix', 'in-process']))(
  'callbacks over %s',
  (variant) => {
    /** `ledger` is a service of the host, registered after the load. */
    async function setUp(policy = {}, config = {}) {
      const parts = await feedBehind(
        variant,
        { can_call: ['ledger', 'p', 'absent'], ...policy },
        config,
      );
      const held = [];
      const ledger = (request, context) => {
        if (request === 'refuse') throw new Refusal('no funds', { code: 'NO_FUNDS' });
        if (request === 'context')
          return { timeoutMs: context.timeoutMs, method: context.method, headers: context.headers };
        if (request !== 'hold' && typeof request !== 'number') return request;
        return new Promise((resolve) => held.push({ resolve, signal: context.signal }));
      };
      await parts.manager.register(pluginOf('ledger', ledger));
      await parts.manager.register(pluginOf('secret', () => 'leaked'));
      const ask = (name, request, options?, outer?) =>
        parts.feed.call('ask', { name, request, options }, outer);
      return { ...parts, held, ask };
    }

    test('a plugin calls the names under can_call, with values, options and coded errors', async () => {
      const { manager, feed, ask, records } = await setUp({ health_check: OFF });
      const value = { bytes: Buffer.of(1, 10), at: new Date(7), big: 2n ** 70n };
      expect(await ask('ledger', value)).toEqual({ value });
      const options = { method: 'add', headers: { 'X-Tenant': 't' }, timeout: 60_000 };
      expect((await ask('ledger', 'context', options, { timeout: 20_000 })).value).toEqual({
        method: 'add',
        headers: { 'x-tenant': 't' },
        timeoutMs: expect.toSatisfy((ms) => ms > 0 && ms <= 20_000),
      });
      expect(await ask('ledger', 'refuse')).toMatchObject({
        name: 'PluginError',
        code: 'PLUGIN_1203',
        failureClass: 'refused',
        pluginCode: 'NO_FUNDS',
      });
      expect(await ask('secret', {})).toMatchObject({
        code: 'SECURITY_1902',
        message: expect.stringContaining('can_call'),
      });
      expect((await ask('absent', {})).code).toBe('PLUGIN_1201');
      expect((await ask('ledger', {}, { timeout: 'soon' })).code).toBe('PLUGIN_1208');
      expect(
        await drain(feed.stream('askForEach', { name: 'ledger', requests: ['a', 'b', 'c'] })),
      ).toEqual({
        items: ['a', 'b', 'c'],
      });
      await feed.call('askAfterReply', { name: 'ledger' }, { requestId: 'late' });
      await expect.poll(async () => (await records()).callbacks.late?.code).toBe('PLUGIN_1204');
      expect(manager.getMetrics().plugins).toMatchObject({
        ledger: { calls: 7 },
        secret: { calls: 0 },
      });
    });

    test('cancelling the outer call cancels the inner, and a flood is refused', async () => {
      const { feed, ask, held, records } = await setUp();
      const controller = new AbortController();
      const outer = failure(
        ask('ledger', 'hold', {}, { signal: controller.signal, requestId: 'outer' }),
      );
      await until(() => held.length === 1);
      controller.abort();
      await outer;
      expect(held.pop().signal.aborted).toBe(true);
      await expect.poll(async () => (await records()).callbacks.outer?.code).toBe('PLUGIN_1204');

      const flood = feed.call('askMany', { name: 'ledger', count: 1200 });
      await until(() => held.length === 1000);
      await records();
      for (const { resolve } of held) resolve('ok');
      expect(tally((await flood).map(({ value, code }) => value ?? code))).toEqual({
        ok: 1000,
        RATELIMIT_1502: 200,
      });
    });

    test('a chain deeper than 8, or one that could only wait for itself, is refused', async () => {
      const nested = (depth) =>
        depth === 1
          ? { name: 'ledger', request: 'end' }
          : { name: 'p', request: nested(depth - 1), options: { method: 'ask' } };
      const innermost = (outcome) =>
        outcome.value?.constructor === Object ? innermost(outcome.value) : outcome;
      const { feed } = await setUp();
      expect(innermost(await feed.call('ask', nested(8)))).toEqual({ value: 'end' });
      expect(innermost(await feed.call('ask', nested(9)))).toMatchObject({
        code: 'SECURITY_1902',
        message: expect.stringContaining('8 deep'),
      });

      const narrow = await setUp({ connection: { max_concurrency: 2 } });
      expect(innermost(await narrow.feed.call('ask', nested(2)))).toEqual({ value: 'end' });
      expect(innermost(await narrow.feed.call('ask', nested(3)))).toMatchObject({
        code: 'SECURITY_1902',
        message: expect.stringContaining('max_concurrency'),
      });
    });

    test('a call in flight still calls back during a shutdown', async () => {
      const { manager, feed } = await setUp();
      const asked = feed.call('ask', { name: 'ledger', request: 'late', afterMs: 200 });
      const closed = manager.shutdown();
      expect(await asked).toEqual({ value: 'late' });
      await closed;
    });
  },
);

test.each(sized(['http'], ['http', 'grpc', 'unix-pooled', 'hashicorp']))(
  'over %s, context.call gives a clear error',
  async (variant) => {
    const { feed } = await feedBehind(variant, { can_call: ['p'] });
    expect(await feed.call('ask', { name: 'p' })).toMatchObject({
      code: 'PLUGIN_1008',
      message: expect.stringContaining('stdio'),
    });
  },
);
