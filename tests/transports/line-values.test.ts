import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { PassThrough } from 'node:stream';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { definePlugin } from '../../src/sdk/index.js';
import { MessageReader } from '../../src/wire/messages/read.js';
import { MessageWriter, messageWith, packBody } from '../../src/wire/messages/write.js';
import { codec } from '../../src/wire/values/codec.js';
import { failure, loadOne, NO_RETRY, OFF, pluginOf, times } from '../support/managers.js';
import { oneAtATime, sdkServer, SUBJECT, unixServer } from '../support/servers.js';
import { fixture, tempDir } from '../support/system.js';

const SEEDED = { seed: 16, numRuns: 200 };
const BYTES = Buffer.from('hi');
const AS_JSON = { type: 'Buffer', data: [104, 105] };
const UNCHECKED = { health_check: OFF, retry: NO_RETRY };

describe('frames', () => {
  const FORGED = '\n{"id":"forged"}\n{ "id":"forged"}\n';
  const payload = fc
    .array(fc.constantFrom('\n', '{', '"', '\0', '\n{"', 'x', FORGED), { maxLength: 12 })
    .map((parts) => Buffer.from(parts.join('')));
  const cuts = fc.array(fc.integer({ min: 1, max: 40 }), { minLength: 1 });

  function written(id, value) {
    const output = new PassThrough();
    const encoded = Buffer.isBuffer(value) ? packBody(value, codec, 1e6) : JSON.stringify(value);
    const writer = new MessageWriter(output, 1);
    writer.add(messageWith(`{"id":"${id}"`, 'result', encoded));
    return output.read();
  }

  function read(pieces, sizes, maxBytes = 1000, chunks = []) {
    const seen = [];
    const reader = new MessageReader('id', maxBytes, {
      message: ({ id, result }) => seen.push([id, result]),
      frame: ({ id }, body) => seen.push([id, codec.unpack(body, maxBytes)]),
      badFrame: ({ id }, problem) => seen.push([id, problem]),
      other: (text) => seen.push(['other', text]),
      overflow: () => seen.push(['overflow']),
      overflowEnd() {},
    });
    const bytes = Buffer.concat(pieces);
    for (let at = 0, i = 0; at < bytes.length; i++) {
      chunks.push(Buffer.from(bytes.subarray(at, (at += sizes[i % sizes.length]))));
      reader.consume(chunks.at(-1));
    }
    return seen;
  }

  test('mix with lines, wherever the stream is cut', () => {
    fc.assert(
      fc.property(fc.array(fc.oneof(payload, fc.nat())), cuts, (values, sizes) => {
        const pieces = values.map((value, i) => written(i, value));
        const expected = values.map((value, i) => [String(i), value]);
        expect([read(pieces, sizes), read(pieces, [1e6])]).toEqual([expected, expected]);
      }),
      SEEDED,
    );
  });

  test('reused memory never changes a value that has been delivered', () => {
    const values = Array.from({ length: 30 }, (_, i) => Buffer.alloc([40_000, 9000][i % 2], i));
    const pieces = values.flatMap((value, i) => [
      written(i, value),
      written('t', 't'.repeat(20_000)),
    ]);
    const seen = read(pieces, [7000], 1e6).filter(([id]) => id !== 't');
    expect(seen.map(([, bytes], i) => bytes.equals(values[i]))).toEqual(values.map(() => true));
  });

  test('a chunk is freed once it has been copied, but not while a value shares it', () => {
    const values = [200_000, 40_000, 3].map((length, i) => Buffer.alloc(length, `\n{"${i}`));
    const pieces = values.map((value, i) => written(i, value));
    const chunks = [];
    const seen = read(pieces, [65_536, 65_536, 65_536, 1e6], 1e6, chunks);
    expect(seen.map(([, bytes], i) => bytes.equals(values[i]))).toEqual([true, true, true]);
    expect(chunks.map(({ length }) => length === 0)).toEqual([true, true, true, false]);
    const text = 'é'.repeat(70_000);
    expect(read([written('t', text)], [65_537], 1e6, chunks)).toEqual([['t', text]]);
    expect(chunks.slice(4).map(({ length }) => length === 0)).toEqual([true, true, false]);
  });

  test('one that is cut short, printed into or too large costs no other message', () => {
    const after = [written('b', 1), written('c', BYTES)];
    const rest = [
      ['b', 1],
      ['c', BYTES],
    ];
    fc.assert(
      fc.property(payload, fc.nat(), cuts, (value, place, sizes) => {
        const frame = written('a', value);
        const start = frame.indexOf('\n') + 1;
        const at = start + (place % (frame.length - start - 1));
        const [head, tail] = [frame.subarray(0, at), frame.subarray(at)];
        for (const spoiled of [
          [head, Buffer.from('\n')],
          [head, Buffer.from('a stray print\n'), tail],
        ])
          expect(read([...spoiled, ...after], sizes)).toEqual([['a', 'damaged'], ...rest]);
        const large = written('a', Buffer.concat([value, Buffer.alloc(200), value]));
        expect(read([large, ...after], sizes, 100)).toEqual([['a', 'too-large'], ...rest]);
      }),
      SEEDED,
    );
  });
});

describe('a subprocess with health checks off', () => {
  test('gets its first calls whole and once, however late it starts', async () => {
    const executable = fixture('values.mjs');
    const manager = await loadOne({ executable, env: { WAIT_FOR_INPUT: '1' }, ...UNCHECKED });
    const plugin = manager.client('p');
    const first = [1n, Buffer.alloc(20_000_000), BYTES, new Set()];
    const [big, large, bytes, set] = await times(4, (i) =>
      plugin.call('echo', first[i]).catch(({ code }) => code),
    );
    expect([big, large, bytes, set]).toEqual([1n, 'PLUGIN_1207', BYTES, 'PLUGIN_1208']);
    expect(await plugin.call('runs')).toEqual({ runs: 2, attempt: 1 });
    expect(await plugin.call('print', BYTES)).toEqual(BYTES);
    expect(manager.logged(/encodings/)).toEqual([]);
  });

  test('has a circular request fail at once, with no wait for a hello', async () => {
    const executable = fixture('foreign-lines.mjs');
    const manager = await loadOne({ executable, ...UNCHECKED, start_timeout: '1h' });
    const request = { big: 1n };
    request.self = request;
    expect(await failure(manager.execute('p', request, { timeout: 5000 }))).toMatchObject({
      code: 'PLUGIN_1208',
      message: expect.stringContaining('break the cycle'),
    });
  });

  test('of another kind gets JSON and no probe, and a bigint fails once that is clear', async () => {
    const executable = join(tempDir(), 'plain.mjs');
    writeFileSync(
      executable,
      `import { createInterface } from 'node:readline';
      const ran = [];
      for await (const line of createInterface({ input: process.stdin })) {
        const { id, payload } = JSON.parse(line);
        console.log(JSON.stringify({ id, result: (ran.push(payload), ran) }));
      }`,
    );
    const [answering, silent, sdk] = await Promise.all([
      loadOne({ executable, start_timeout: '1h', ...UNCHECKED }),
      loadOne({ executable, start_timeout: '1s', ...UNCHECKED }),
      loadOne({ executable: SUBJECT, args: ['{}'], start_timeout: '1h', ...UNCHECKED }),
    ]);
    const errors = [answering, silent, sdk].map((one) => failure(one.execute('p', 1n)));
    expect(await answering.execute('p', BYTES)).toEqual([AS_JSON]);
    for (const { code } of await Promise.all(errors)) expect(code).toBe('PLUGIN_1208');
  });
});

test.each(['multiplexed', 'pooled'])('a %s socket may restart as the other kind', async (mode) => {
  const path = join(tempDir(), 's.sock');
  const got = [];
  const record = (request) => void got.push(request);
  const info = { name: 'p', version: '1.0.0', capabilities: ['any'] };
  const plugins = {
    plain: pluginOf('p', record, { info }),
    defined: definePlugin({ info, methods: { record } }),
  };
  const endpoint = mode === 'pooled' ? await oneAtATime(path) : `unix://${path}`;
  let manager;
  for (const [kind, request, expected] of [
    ['defined', BYTES, BYTES],
    ['plain', BYTES, AS_JSON],
    ['defined', BYTES, BYTES],
    ['plain', BYTES, AS_JSON],
    ['defined', 1n, 1n],
  ]) {
    const server = await sdkServer(plugins[kind], { transport: 'unix', path });
    manager ??= await loadOne({
      endpoint,
      health_check: OFF,
      connection: { keep_alive: mode !== 'pooled' },
    });
    await manager.execute('p', request, { idempotent: true });
    if (kind === 'plain')
      expect((await failure(manager.execute('p', 1n))).code).toBe('PLUGIN_1208');
    expect(got.splice(0)).toEqual([expected]);
    await server.close();
  }
});

test('a frame that cannot be used fails its own call only', async () => {
  const frames = {
    claims: '"msgpack_bytes":5}\n\xdd\xff\xff\xff\xff\nend\n',
    regExp: '"msgpack_bytes":3}\n\xd4\x78\x00\nend\n',
    huge: '"msgpack_bytes":4000000000}\nabc\n',
    short: '"msgpack_bytes":9000}\nabc\n',
    good: '"msgpack_bytes":4}\n\xc4\x02hi\nend\n',
  };
  const { endpoint } = await unixServer(({ type, request_id, data }, socket) => {
    const offer = { capabilities: ['multiplex'], encodings: ['msgpack'] };
    if (type !== 'execute') return { success: true, data: offer };
    socket.write(`{"request_id":"${request_id}","success":true,${frames[data]}`, 'latin1');
  });
  const manager = await loadOne({ endpoint, circuit_breaker: OFF, ...UNCHECKED });
  const names = Object.keys(frames);
  expect(await times(5, (i) => manager.execute('p', names[i]).catch(({ code }) => code))).toEqual([
    'TRANSPORT_1303',
    'TRANSPORT_1303',
    'PLUGIN_1207',
    'TRANSPORT_1303',
    BYTES,
  ]);
});
