import { randomBytes } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { failure, loadOne, newManager, NO_RETRY, OFF, times } from '../support/managers.js';
import { subject, VARIANTS } from '../support/servers.js';
import { sized } from '../support/size.js';
import { fixture } from '../support/system.js';

const LIMIT = 300_000;
const RICH = {
  bytes: Buffer.from('a\n{"id":"1"}\nend\n'),
  date: new Date(-1),
  small: 1n,
  huge: -(10n ** 30n),
  map: new Map([[1, new Map([[Buffer.from('k'), 2 ** 40]])]]),
};

async function pluginBehind(variant, enabled) {
  const policy = { health_check: { enabled }, retry: NO_RETRY, circuit_breaker: OFF };
  if (variant !== 'in-process') {
    const { config } = await subject(variant, fixture('values.mjs'));
    return loadOne({ ...config, ...policy, connection: { max_message_bytes: LIMIT } });
  }
  const manager = newManager();
  await manager.register((await import('../fixtures/values.mjs')).default, policy);
  return manager;
}

describe.each([...sized(['http', 'grpc', 'unix', 'exec'], VARIANTS), 'in-process'])(
  'values over %s',
  (variant) => {
    test.each(sized([false], [true, false]))(
      'arrive as they left, with health checks %s',
      async (enabled) => {
        const manager = await pluginBehind(variant, enabled);
        const plugin = manager.client('p');
        const first = [Buffer.from('hi'), RICH, 'plain'];
        expect(await times(3, (i) => plugin.call('echo', first[i]))).toStrictEqual(first);
        expect(
          await plugin.call('inspect', [Buffer.from([1]), 1n, 1, new Date(0), new Map()]),
        ).toBe('[ <Buffer 01>, 1n, 1, 1970-01-01T00:00:00.000Z, Map(0) {} ]');
        expect(await plugin.call('bytes', 2)).toStrictEqual(Buffer.from([7, 7]));
        expect(manager.getPlugin('p').info).not.toHaveProperty('encodings');

        const sent = Array.from({ length: 12 }, (_, i) => randomBytes(1 + i * 25_000));
        const received = await times(sent.length, (i) => plugin.call('echo', sent[i]));
        expect(received.map((bytes, i) => sent[i].equals(bytes))).not.toContain(false);
        const text = `\ufeff${'é\n{"'.repeat(20_000)}`;
        expect(await plugin.call('echo', { text })).toEqual({ text });
        if (variant === 'in-process') return;

        const plain = JSON.parse('{"__proto__": {"admin": true}, "half": "\\ud800"}');
        const mixed = Object.assign(plain, {
          gone: undefined,
          nan: NaN,
          url: new URL('http://a/'),
        });
        const [back] = await plugin.call('echo', [mixed, RICH]);
        expect(JSON.stringify(back)).toBe(JSON.stringify(mixed));
        expect([back.admin, 'gone' in back, back.nan]).toEqual([undefined, false, null]);

        for (const [method, request, code, words] of [
          [
            'echo',
            { tags: new Set(['secret']) },
            'PLUGIN_1208',
            /value\.tags is of type Set.*array/,
          ],
          ['set', null, 'PLUGIN_1203', /value\.tags is of type Set.*array/],
          ['echo', Buffer.alloc(LIMIT + 1), 'PLUGIN_1207', /the request is .*max_message_bytes/],
          ['bytes', LIMIT + 1, 'PLUGIN_1207', /the reply is .*max_message_bytes/],
        ]) {
          const error = await failure(plugin.call(method, request));
          expect([error.code, error.message]).toEqual([code, expect.stringMatching(words)]);
          expect(error.message).not.toContain('secret');
        }
        expect(await plugin.call('runs')).toEqual({ runs: 17, attempt: 1 });
      },
    );
  },
);
