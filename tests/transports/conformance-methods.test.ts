import { describe, expect, test } from 'vitest';
import { failure, FAST_RETRY, loadOne, newManager, OFF } from '../support/managers.js';
import { subject, VARIANTS } from '../support/servers.js';
import { sized } from '../support/size.js';
import { fixture } from '../support/system.js';

const SHOP = fixture('shop-server.mjs');
const POLICY = {
  circuit_breaker: OFF,
  methods: {
    throw: { idempotent: true },
    sleep: { request_timeout: 50 },
    echo: { request_schema: { type: 'number' }, response_schema: { maximum: 9 } },
  },
};

async function shopBehind(variant) {
  if (variant !== 'in-process')
    return loadOne({ ...(await subject(variant, SHOP)).config, ...POLICY });
  const { default: shop } = await import('../fixtures/shop.mjs');
  const manager = newManager();
  await manager.register(
    { ...shop, info: { ...shop.info, name: 'p' } },
    { ...POLICY, retry: FAST_RETRY },
  );
  return manager;
}

describe.each([...sized(['http', 'grpc', 'unix', 'exec'], VARIANTS), 'in-process'])(
  'methods over %s',
  (variant) => {
    test('each is listed and called by name, under its own policy', async () => {
      const manager = await shopBehind(variant);
      const shop = manager.client('p');
      expect(await shop.call('named')).toBe('named');
      await expect
        .poll(() => manager.getPlugin('p').methods)
        .toEqual(
          expect.arrayContaining([
            { name: 'echo', stream: false, requestSchema: { type: 'number' } },
            { name: 'named', stream: false },
            { name: 'count', stream: true },
          ]),
        );
      expect(manager.getPlugin('p').info).toEqual({
        name: expect.any(String),
        version: '2.0.0',
        capabilities: ['selling'],
      });

      for (const [method, words] of [
        ['ecko', /no method "ecko"; use one of: echo, named/],
        ['constructor', /no method "constructor"/],
        ['日本"\n', /no method "日本"/],
        [undefined, /no method is named; set the method option to one of: echo/],
        ['count', /"count" is a stream; read it with stream\(\)/],
      ]) {
        expect(await failure(manager.execute('p', {}, { method }))).toMatchObject({
          code: 'PLUGIN_1208',
          retryable: false,
          message: expect.stringMatching(words),
        });
      }

      expect(await shop.call('echo', 9)).toBe(9);
      expect(await failure(shop.call('echo', 'nine'))).toMatchObject({
        code: 'PLUGIN_1208',
        attempts: 0,
      });
      expect(await failure(shop.call('echo', 10))).toMatchObject({
        code: 'PLUGIN_1208',
        attempts: 1,
      });
      await failure(shop.call('throw', {}, { requestId: 'often' }));
      await failure(shop.call('throw', {}, { requestId: 'once', idempotent: false }));
      expect(await shop.call('runs')).toMatchObject({ often: 4, once: 1 });
      expect(await shop.call('sleep', { ms: 80 }, { timeout: 20_000 })).toBeTypeOf('number');
      expect((await failure(shop.call('sleep', { ms: 300 }))).code).toBe('PLUGIN_1204');
    });

    if (variant !== 'in-process')
      test('a plain plugin gets any method in its context, and none if none is named', async () => {
        const manager = await loadOne({ ...(await subject(variant)).config, methods: { a: {} } });
        expect(await manager.execute('p', { op: 'method' }, { method: 'é "b"' })).toBe('é "b"');
        expect(await manager.execute('p', { op: 'method' })).toBeUndefined();
      });
  },
);
