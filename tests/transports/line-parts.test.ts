import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ErrorCode, Refusal } from '../../src/index.js';
import { Runner } from '../../src/sdk/calls/runner.js';
import { LineServer } from '../../src/sdk/line-server.js';
import { LineChannel } from '../../src/transports/lines/line-channel.js';
import { STDIO_KEYS } from '../../src/wire/messages/parts.js';
import { drain, upTo } from '../support/feeds.js';
import {
  failure,
  load,
  loadOne,
  NO_RETRY,
  OFF,
  pluginOf,
  tally,
  until,
} from '../support/managers.js';
import { httpServer, unixServer } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { fixture, kill } from '../support/system.js';
import { recordSpans } from '../support/tracing.js';

const item = (number, value = number) => `{"id":"ID","stream_item":${number},"result":${value}}`;
const several = (number, list) => `{"id":"ID","stream_item":${number},"items":${list}}`;
const end = (count) => `{"id":"ID","stream_end":${count}}`;
const callback = (number, rest) => `{"id":"ID","callback_id":${number},${rest}}`;

async function foreign(policy = {}) {
  const manager = await loadOne({
    executable: fixture('foreign-parts.mjs'),
    retry: NO_RETRY,
    circuit_breaker: OFF,
    can_call: ['ledger'],
    connection: { max_message_bytes: 100_000 },
    stop_timeout: 10,
    ...policy,
  });
  await manager.register(pluginOf('ledger', (request) => request));
  const read = (lines, rest?) => drain(manager.stream('p', { lines, ...rest }));
  const seen = async (method) =>
    (await manager.execute('p', 'seen')).filter((message) => message.method === method);
  return { manager, read, seen };
}

describe('a plugin in another language', () => {
  test('has its stream fail at any item that is lost, and never skip one', async () => {
    const { manager, read, seen } = await foreign();
    expect(await read([item(0), '{"id":"ID","stream_item":1}', end(2), item(2)])).toEqual({
      items: [0, undefined],
    });
    expect(await read([item(0), several(1, '[1,null]'), item(3), end(4)])).toEqual({
      items: [0, 1, null, 3],
    });
    const broken = 'TRANSPORT_1304';
    const cases = [
      [broken, several(2, '[2,3]')],
      [broken, several(1, '[]')],
      [broken, several(1, '"ab"')],
      ['PLUGIN_1207', several(1, '[1,"PAD"]')],
      [broken, item(2), end(3)],
      [broken, item(0)],
      [broken, end(2)],
      [broken, '{"id":"ID","result":1}'],
      [broken, `50%${item(1)}`],
      [broken, `done${end(1)}`],
      [broken, '{"id":"ID","result":[1,'],
      [broken, '{"i?', 'd":"ID","stream_item":1}', end(2)],
      ['PLUGIN_1207', item(1, '"PAD"')],
      ['PLUGIN_1207', `50%${item(1, '"PAD"')}`],
      ['PLUGIN_1207', '{"result":"PAD","stream_item":1,"id":"ID"}'],
    ];
    for (const [code, ...lines] of cases) {
      expect(await read([item(0), ...lines], { pad: 100_000 }), lines[0]).toMatchObject({
        items: [0],
        error: { code, failureClass: 'failed' },
      });
    }
    // The four whose last message was recognised need no cancel.
    expect(await seen('cancel')).toHaveLength(cases.length - 4);
    expect(manager.logged(/xxx/)).toEqual([]);
  });

  test('is cancelled if it ignores the window, streams to a call, or starts too late', async () => {
    const { manager, seen } = await foreign();
    const cancelled = () => until(async () => (await seen('cancel')).length === 1);
    const flood = manager.stream('p', { lines: [item('#', '"PAD"')], times: 500, pad: 10_000 });
    await flood.next();
    await cancelled();
    const { items, error } = await drain(flood);
    expect(items.length).toBeLessThan(110);
    expect(error).toMatchObject({ message: expect.stringContaining('stream_window') });

    const zeros = `[${Array(45_000).fill(0).join()}]`;
    const packed = await drain(manager.stream('p', { lines: [several(0, zeros)] }));
    expect(packed.error).toMatchObject({ message: expect.stringContaining('stream_window') });
    await cancelled();

    expect((await failure(manager.execute('p', { lines: [item(0)] }))).code).toBe('PLUGIN_1208');
    await cancelled();

    const late = manager.stream('p', { lines: [item(0)], afterMs: 300 }, { timeout: 100 });
    expect((await drain(late)).error.code).toBe('PLUGIN_1204');
    await cancelled();
  });

  test('gets a coded error for each bad callback, and its call goes on', async () => {
    const { manager, seen } = await foreign();
    const lines = [
      callback(0, '"name":"ledger","payload":7,"options":{"signal":1,"fallback":1}'),
      callback(1, '"name":"p"'),
      callback(2, '"name":5'),
      callback(3, '"name":"ledger","options":[]'),
      callback(4, '"name":"ledger","payload":"PAD"'),
      callback(5, '"name":"led'),
      '{"id":"ID","result":"done"}',
      callback(6, '"name":"ledger"'),
      '{"id":"unknown","callback_id":7,"name":"ledger"}',
    ];
    expect(await manager.execute('p', { lines, pad: 100_000 })).toBe('done');
    const outcomes = [];
    await until(async () => {
      for (const { callback_id, payload, error } of await seen('callback_reply'))
        outcomes[callback_id] = error?.code ?? payload;
      return Object.keys(outcomes).length === 8;
    });
    expect(outcomes).toEqual([
      7,
      'SECURITY_1902',
      'PLUGIN_1208',
      'PLUGIN_1208',
      'PLUGIN_1207',
      'TRANSPORT_1304',
      'PLUGIN_1204',
      'PLUGIN_1204',
    ]);
    expect(
      await failure(manager.execute('p', { lines: [callback('"a"', '"b":1')] })),
    ).toMatchObject({ code: 'TRANSPORT_1304', message: expect.stringContaining('callback_id') });

    const before = manager.logs.length;
    const strays = ['{"id":"x","stream_item":#}', '{"callback_id":#}', '{"id":"ID","result":1}'];
    await manager.execute('p', { lines: strays, times: 100 });
    await seen('');
    expect(manager.logs.slice(before)).toEqual([]);
  });

  test.runIf(FULL)(
    'that floods callbacks and never reads has its call fail, and may then go on',
    async () => {
      const { manager, seen } = await foreign({ connection: {} });
      const lines = [callback('#', '"name":"ledger","payload":"PAD"')];
      const request = { lines, times: 26_000, pad: 100, deaf: true };
      expect(await failure(manager.execute('p', request, { timeout: 30_000 }))).toMatchObject({
        code: 'RATELIMIT_1502',
        message: expect.stringContaining('without reading'),
      });
      expect(manager.getMetrics().plugins.ledger.calls).toBeLessThan(5000);
      process.kill(manager.getPlugin('p').pids[0], 'SIGUSR2');
      expect(await seen('health')).toEqual([]);
    },
  );

  test('on a pooled socket, is refused a callback, and loses the connection with its stream', async () => {
    const server = await unixServer(({ type, request_id, data, error }, socket) => {
      const send = (fields) => socket.write(`${JSON.stringify({ request_id, ...fields })}\n`);
      if (type === 'callback_reply') return { success: true, data: error.code };
      if (type === 'execute') send(data);
      return type === 'info' ? undefined : false;
    });
    const manager = await loadOne({ endpoint: server.endpoint, health_check: OFF });
    expect(await manager.execute('p', { callback_id: 1, name: 'p' })).toBe('PLUGIN_1008');
    for await (const value of manager.stream('p', { stream_item: 0, data: 'a' })) {
      expect(value).toBe('a');
      break;
    }
    await until(() => server.sockets.size === 0);
    expect(server.requests.filter((request) => 'callbacks' in request)).toEqual([]);
  });
});

test('acks and cancels outlast a full pipe, and replies to callbacks do not pile up behind it', async () => {
  const output = new PassThrough({ highWaterMark: 1 });
  const channel = new LineChannel({
    output,
    keys: STDIO_KEYS,
    maxBytes: 1000,
    code: ErrorCode.ExecTransport,
    takesCancel: () => true,
    takesCallbacks: () => true,
    onRoom() {},
  });
  const [inboxes, ids] = [[], []];
  for (let i = 0; i < 4000; i++) {
    const exchange = { wantsStream: true, resolve: (inbox) => inboxes.push(inbox) };
    channel.request(exchange, (id) => ((ids[i] = id), '\n'), undefined);
  }
  channel.flush();
  const receive = (lines) => channel.receive(Buffer.from(`${lines.join('\n')}\n`));
  receive(ids.map((id) => item(0).replace('ID', id)));
  expect([channel.hasRoom, channel.calls, channel.heard]).toEqual([false, 0, 4000]);
  inboxes.forEach((inbox, i) => (i % 2 ? inbox.take() : inbox.abort(new Error('left'))));
  receive(upTo(30_000).map((number) => callback(number, '"name":"a"').replace('ID', ids[0])));

  const methods = [];
  const lines = createInterface({ input: output });
  lines.on('line', (line) => line && methods.push(JSON.parse(line).method));
  await until(() => methods.length >= 24_000 && output.writableLength === 0);
  expect(tally(methods)).toEqual({ ack: 2000, cancel: 2000, callback_reply: 20_000 });
});

describe('the SDK', () => {
  test('gives whole errors, and fails only the callback that cannot travel', async () => {
    const spans = recordSpans();
    const rest = await httpServer((_, response) =>
      response.writeHead(404, { 'content-type': 'application/json' }).end('{"why":"gone"}'),
    );
    const manager = await load({
      plugins: [
        {
          name: 'p',
          executable: fixture('calling-back.mjs'),
          can_call: ['ledger', 'rest'],
          connection: { max_message_bytes: 50_000 },
        },
        { name: 'rest', endpoint: rest.endpoint, health_check: OFF },
      ],
    });
    const held = [];
    const ledger = (request, { signal }) => {
      if (request === 'busy') throw new Refusal('busy', { code: 'BUSY', retryable: true });
      if (request === 'hold') return new Promise(() => held.push(signal));
      if (request === 'set') return new Set();
      if (Array.isArray(request)) return request.map(() => 'x'.repeat(1000));
      return typeof request === 'number' ? Buffer.alloc(request) : request;
    };
    await manager.register(pluginOf('ledger', ledger), { retry: NO_RETRY });
    const plugin = manager.client('p');
    const ask = (request, name = 'ledger') => plugin.call('ask', { name, request });

    await plugin.call('ignore');
    for (const [name, request] of [
      ['ledger', 'busy'],
      ['rest', {}],
    ]) {
      const direct = await failure(manager.execute(name, request));
      expect(await ask(request, name)).toEqual({
        ...direct,
        name: 'PluginError',
        details: direct.details,
        requestId: expect.any(String),
      });
    }
    const outcomes = await Promise.all([
      ask(30_000),
      ask(upTo(30)),
      ask(60_000),
      plugin.call('askLarge', 60_000),
      ask('set'),
      plugin.call('askWithSet'),
    ]);
    expect(outcomes.map(({ code }) => code)).toEqual([
      ...upTo(4).map(() => 'PLUGIN_1207'),
      'PLUGIN_1203',
      'PLUGIN_1208',
    ]);

    const holding = plugin.call('hold');
    await until(() => held.length === 1);
    await plugin.call('abort');
    expect(await holding).toBe('enough');
    await until(() => held[0].aborted);

    const pluginSpan = await plugin.call('span');
    const last = (name) => spans().findLast((span) => span.name === name);
    expect(last('call ledger').parentSpanContext).toMatchObject({
      spanId: pluginSpan,
      traceId: last('call p').spanContext().traceId,
    });
    expect(manager.events.crash).toEqual([]);
  });

  test('calls back only when invited, and ends its streams and callbacks with stdin', async () => {
    const child = spawn(process.execPath, [fixture('feed-server.mjs')]);
    onTestFinished(() => kill(child));
    const last = {};
    createInterface({ input: child.stdout }).on('line', (line) => {
      if (line) last[JSON.parse(line).id] = JSON.parse(line);
    });
    const send = (id, method, payload, rest?) =>
      child.stdin.write(
        `${JSON.stringify({ id, method: 'execute', payload, context: { method }, ...rest })}\n`,
      );
    send('released', 'ask', { name: 'a' });
    send('asks', 'ask', { name: 'a' }, { callbacks: true });
    send('full', 'items', {}, { stream_window: 1 });
    send('deaf', 'askForEach', { name: 'a', requests: [1] }, { stream_window: 1, callbacks: true });
    await until(() => Object.keys(last).length === 4);
    expect(last).toMatchObject({
      released: { result: { code: 'PLUGIN_1008' } },
      asks: { callback_id: 1, name: 'a' },
      full: { stream_item: 0 },
    });
    child.stdin.end();
    expect(await once(child, 'close')).toEqual([0, null]);
    expect(last).toMatchObject({
      asks: { result: { code: 'PLUGIN_1205' } },
      full: { error_code: 'CANCELLED' },
      deaf: { error_kind: 'failed' },
    });
  });

  test('reads acks and replies while its output is backed up, and outlives a generator that hangs', async () => {
    const steps = [];
    async function* execute(_, { call }) {
      yield 'first';
      steps.push('acknowledged');
      steps.push(await call('a'));
      await new Promise(() => {});
    }
    const format = {
      ...STDIO_KEYS,
      partStart: () => '{"id":1',
      details: () => ({ headers: {}, metadata: {}, stream: true }),
      failure: () => 'failed\n',
    };
    const [input, output] = [new PassThrough(), new PassThrough({ highWaterMark: 1 })];
    const server = new LineServer(new Runner(pluginOf('p', execute), 1000), format, input, output);
    const send = (fields) => input.write(`${JSON.stringify({ id: 1, ...fields })}\n`);
    send({ method: 'execute', stream_window: 1, callbacks: true });
    await until(() => output.writableNeedDrain);
    send({ method: 'ack', count: 1 });
    await until(() => steps.length === 1);
    send({ method: 'callback_reply', callback_id: 1, payload: 'answered' });
    await until(() => steps.length === 2);
    expect([steps, output.writableNeedDrain]).toEqual([['acknowledged', 'answered'], true]);
    input.end();
    await server.finished();
  });
});
