import { once } from 'node:events';
import { constants, createServer } from 'node:http2';
import { connect, createServer as createTcpServer } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { definePlugin, Refusal } from '../../src/sdk/index.js';
import { Keepalive } from '../../src/transports/grpc/http2/keepalive.js';
import { drain, upTo } from '../support/feeds.js';
import { framed, GRPC_HEAD, refuse } from '../support/http2-servers.js';
import { failure, loadOne, OFF, pluginOf, times, until } from '../support/managers.js';
import { grpcServer, HANDSHAKE, listening, sdkServer } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { fixture } from '../support/system.js';

const grpc = { proto: fixture('tally.proto') };
const info = { name: 'tally', version: '1.0.0' };
const never = new Promise(() => {});
const numbers = (...values) => values.map((n) => ({ n, pad: '' }));

/** A request of these items, and `then` a function's result. It records how far it was read. */
function source(items, then = () => {}) {
  const state = { taken: 0, opened: 0, returned: false };
  return Object.assign(state, {
    [Symbol.asyncIterator]() {
      state.opened++;
      return {
        async next() {
          if (state.taken < items.length) return { value: items[state.taken++] };
          await then();
          return { done: true };
        },
        async return() {
          state.returned = true;
          return { done: true };
        },
      };
    },
  });
}

async function tally(policy = {}, overrides = {}) {
  const sums = [];
  const methods = {
    Echo: (number) => number,
    async *Count({ n, pad }) {
      for (let i = 0; i < n; i++) yield { n: i, pad };
      if (pad) throw new Refusal('no more', { code: 'NO_MORE' });
    },
    async Sum(items) {
      const sum = { n: 0, end: undefined };
      sums.push(sum);
      try {
        for await (const { n } of items) {
          if (n < 0) throw new Refusal('busy', { retryable: true });
          sum.n += n;
        }
        sum.end = 'whole';
        return { n: sum.n };
      } finally {
        sum.end ??= 'cut';
      }
    },
    async *Double(items) {
      for await (const { n } of items) yield { n: 2 * n };
    },
    ...overrides,
  };
  const { endpoint } = await sdkServer(definePlugin({ info, methods }), {
    transport: 'grpc',
    grpc,
  });
  const manager = await loadOne({ endpoint, grpc, health_check: OFF, ...policy });
  return { manager, client: manager.client('p'), sums };
}

describe("the streaming methods of a user's .proto", () => {
  test('each kind is called and served, and the only unary method stays the default', async () => {
    const { manager, client } = await tally();
    expect(await manager.execute('p', { n: 7 })).toMatchObject({ n: 7 });
    expect(await drain(client.stream('Count', { n: 3 }))).toEqual({ items: numbers(0, 1, 2) });
    expect(await client.call('Sum', source(numbers(...upTo(100))))).toMatchObject({ n: 4950 });
    expect(await client.call('Sum', source([]))).toMatchObject({ n: 0 });
    expect(await client.call('Sum', { n: 4 })).toMatchObject({ n: 4 });
    expect(await drain(client.stream('Sum', source(numbers(1, 2))))).toEqual({ items: numbers(3) });
    expect(await drain(client.stream('Double', { n: 4 }))).toEqual({ items: numbers(8) });
    const open = source(numbers(1, 2), () => never);
    for await (const { n } of client.stream('Double', open)) if (n === 4) break;
    expect(open.returned).toBe(true);
    const streams = manager.getPlugin('p').methods.filter(({ stream }) => stream);
    expect(streams.map(({ name }) => name)).toEqual(['Count', 'Double']);
    const named = await tally({ grpc: { ...grpc, method: 'Count' } });
    expect(await drain(named.manager.stream('p', { n: 1 }))).toEqual({ items: numbers(0) });
  });

  test('a call of the wrong kind is PLUGIN_1208, and is not sent', async () => {
    const { client } = await tally();
    const items = source(numbers(1));
    const plain = await loadOne({ endpoint: (await grpcServer({})).endpoint });
    for (const [call, text] of [
      [() => client.call('Count', {}), 'is a stream'],
      [() => client.call('Double', items), 'is a stream'],
      [() => client.stream('Echo', {}).next(), 'is not a stream'],
      [() => client.call('Echo', items), 'not an async iterable'],
      [() => client.stream('Count', items).next(), 'not an async iterable'],
      [() => plain.execute('p', items), 'not an async iterable'],
    ]) {
      expect(await failure(call())).toMatchObject({
        code: 'PLUGIN_1208',
        failureClass: 'stopped',
        message: expect.stringContaining(text),
      });
    }
    expect(items.opened).toBe(0);
  });

  test('a slow reader gets every item that came before an error, and then its status', async () => {
    const { client } = await tally();
    // From under the inbox's window to beyond it, where the status overtakes unread items.
    for (const n of [3, 270, 290, 600]) {
      const stream = client.stream('Count', { n, pad: 'x'.repeat(1000) });
      await stream.next();
      for (let i = 0; i < 60; i++) await client.call('Echo', {});
      const { items, error } = await drain(stream);
      expect(items.map((item) => item.n)).toEqual(upTo(n).slice(1));
      expect(error).toMatchObject({ pluginCode: 'NO_MORE', grpcStatus: 9 });
      expect(error.details).toMatchObject({ 'x-error-kind': 'refused' });
    }
  });

  test.runIf(FULL)(
    'megabytes in unread streams hold up no other stream on their connection',
    async () => {
      const { client } = await tally();
      const unread = upTo(30).map(() =>
        client.stream('Count', { n: 1e9, pad: 'x'.repeat(200_000) }),
      );
      await Promise.all(unread.map((stream) => stream.next()));
      expect((await drain(client.stream('Count', { n: 500 }))).items).toHaveLength(500);
      await Promise.all(unread.map((stream) => stream.return()));
    },
  );

  test('a request that throws, or has a bad item, is cancelled and never taken for whole', async () => {
    const request_schema = { type: 'object', properties: { n: { type: 'number', maximum: 9 } } };
    const connection = { max_message_bytes: 2048 };
    const { client, sums } = await tally({ idempotent: true, request_schema, connection });
    const cause = new Error('the disk is gone');
    for (const [i, [last, expected]] of [
      [() => Promise.reject(cause), { code: 'PLUGIN_1203', cause: { message: cause.message } }],
      [() => ({ typo: 1 }), { code: 'PLUGIN_1208', message: expect.stringContaining('typo') }],
      [() => ({ n: 10 }), { message: expect.stringContaining('request_schema') }],
      [() => ({ pad: 'x'.repeat(3000) }), { code: 'PLUGIN_1207' }],
    ].entries()) {
      const items = async function* () {
        yield { n: 1 };
        await until(() => sums[i]?.n === 1);
        yield last();
      };
      const error = await failure(client.call('Sum', items()));
      expect(error).toMatchObject({ ...expected, attempts: 1, retryable: false });
      await expect.poll(() => sums[i].end).toBe('cut');
    }
  });

  test('a request that has been read is not repeated, after a status or a timeout', async () => {
    const { client } = await tally({ idempotent: true, retry: { attempt_timeout: 500 } });
    for (const [n, code] of [
      [-1, 'PLUGIN_1203'],
      [1, 'PLUGIN_1204'],
    ]) {
      const items = source(numbers(n), () => never);
      const error = await failure(client.call('Sum', items));
      expect(error).toMatchObject({ code, attempts: 1, retryable: false });
      expect(items).toMatchObject({ opened: 1, returned: true });
    }
    expect((await failure(client.call('Sum', { n: -1 }, { maxRetries: 1 }))).attempts).toBe(2);
  });

  test('a server that does not read holds the request back, and may answer early', async () => {
    let answer;
    const { client } = await tally({}, { Sum: () => new Promise((done) => (answer = done)) });
    const items = source(Array(1000).fill({ pad: 'x'.repeat(10_000) }));
    const reply = client.call('Sum', items);
    await until(() => answer);
    for (let i = 0; i < 50; i++) await client.call('Echo', {});
    expect(items.taken).toBeLessThan(50);
    answer({ n: 1 });
    expect(await reply).toMatchObject({ n: 1 });
    expect(items.returned).toBe(true);
  });

  test('a plain plugin is not run for them', async () => {
    const execute = vi.fn();
    const { endpoint } = await sdkServer(pluginOf('plain', execute), { transport: 'grpc', grpc });
    const client = (await loadOne({ endpoint, grpc })).client('p');
    expect((await drain(client.stream('Count', {}))).error.grpcStatus).toBe(12);
    expect((await failure(client.call('Sum', {}))).grpcStatus).toBe(12);
    expect(execute).not.toHaveBeenCalled();
  });

  test('a HashiCorp plugin takes a streamed request, whose items are checked', async () => {
    const manager = await loadOne({
      executable: fixture('tally.mjs'),
      args: [JSON.stringify({ transport: 'hashicorp', handshake: HANDSHAKE, grpc })],
      protocol: 'hashicorp',
      handshake: HANDSHAKE,
      grpc,
      request_schema: { type: 'object', required: ['n'] },
    });
    const double = (items) => drain(manager.client('p').stream('Double', source(items)));
    expect(await double(numbers(1, 2))).toEqual({ items: numbers(2, 4) });
    expect((await double([{}])).error.message).toContain('request_schema');
  });
});

describe('streams on bare HTTP/2', () => {
  async function bare(onStream, { settings, policy } = {}) {
    const server = createServer({ settings }).on('stream', (stream, headers) => {
      stream.on('error', () => {}).resume();
      if (/Stream$|Tally/.test(headers[':path'])) onStream(stream, headers);
      else if (!headers[':path'].endsWith('Execute'))
        stream.respond({ ...GRPC_HEAD, 'grpc-status': 12 }, { endStream: true });
      else {
        stream.respond(GRPC_HEAD, { waitForTrailers: true });
        stream.on('wantTrailers', () => stream.sendTrailers({ 'grpc-status': 0 }));
        stream.end(framed('"reply"'));
      }
    });
    const state = await listening(server);
    const load = (port) =>
      loadOne({ endpoint: `grpc://127.0.0.1:${port}`, health_check: OFF, ...policy });
    return { state, load, manager: await load(state.port) };
  }
  async function relayTo(target) {
    const fronts = [];
    const { port } = await listening(
      createTcpServer((front) => {
        fronts.push(front);
        front.pipe(connect(target, '127.0.0.1').on('error', () => {})).pipe(front);
      }),
    );
    return { port, fronts };
  }
  const oneItem = (stream) => {
    stream.respond(GRPC_HEAD);
    stream.write(framed('1'));
  };

  test('a server with no Stream rpc gives a clear error', async () => {
    const manager = await loadOne({ endpoint: (await grpcServer({})).endpoint });
    expect((await drain(manager.stream('p', {}))).error).toMatchObject({
      code: 'PLUGIN_1208',
      attempts: 1,
      message: expect.stringContaining('cannot stream'),
    });
  });

  test.each([
    ['a reset with NO_ERROR', (stream) => stream.close(constants.NGHTTP2_NO_ERROR)],
    ['a refusal', refuse],
    ['an end with no status', (stream) => stream.end()],
    ['a GOAWAY with an error', (stream) => stream.session.goaway(2)],
    ['a GOAWAY and a close', (stream) => stream.session.destroy()],
    ['a dropped connection', (_, state) => state.close()],
  ])('%s half-way is an error, in one direction or two', async (_, cut) => {
    for (const twoWay of [false, true]) {
      const seen = [];
      const { manager, state } = await bare(
        (stream, headers) => {
          seen.push({ stream, headers });
          stream.respond(GRPC_HEAD);
          stream.write(Buffer.alloc(5));
        },
        { policy: { idempotent: true, ...(twoWay && { grpc: { ...grpc, method: 'Double' } }) } },
      );
      const stream = manager.stream('p', twoWay ? source([], () => never) : {});
      await stream.next();
      cut(seen[0].stream, state);
      expect((await drain(stream)).error).toMatchObject({
        code: 'TRANSPORT_1302',
        failureClass: 'failed',
      });
      expect(seen.map(({ headers }) => headers['grpc-timeout'])).toEqual([undefined]);
    }
  });

  test("streams that fill the server's limit hold up no call and no stream", async () => {
    const { manager, state } = await bare(oneItem, { settings: { maxConcurrentStreams: 2 } });
    const streams = upTo(7).map(() => manager.stream('p', {}));
    await times(7, (i) => streams[i].next());
    expect(await manager.execute('p', {})).toBe('reply');
    expect(state.sockets.size).toBe(5);
    await times(7, (i) => streams[i].return());
    await until(() => state.sockets.size === 2);
  });

  test.each([
    ['the reader leaves', (stream) => stream.return()],
    ['an item is too large', (_, served) => served.write(Buffer.from([0, 127, 0, 0, 0]))],
  ])('a two-way call is reset with no half-close when %s', async (_, end) => {
    let served;
    const { state, load } = await bare(
      (stream) => {
        (served = stream).respond(GRPC_HEAD);
        stream.write(Buffer.alloc(5));
      },
      { policy: { grpc: { ...grpc, method: 'Double' } } },
    );
    const { port, fronts } = await relayTo(state.port);
    const stream = (await load(port)).stream(
      'p',
      source([], () => never),
    );
    await stream.next();
    let sent = '';
    fronts.at(-1).on('data', (chunk) => (sent += chunk.toString('hex')));
    end(stream, served);
    // RST_STREAM with CANCEL, and an empty DATA frame with END_STREAM, both for stream 1.
    await until(() => sent.includes('00000403000000000100000008'));
    expect(sent).not.toContain('000000000100000001');
  });

  test('a refused stream is sent again', async () => {
    let count = 0;
    const { manager } = await bare((stream) => (count++ === 0 ? refuse(stream) : oneItem(stream)));
    const stream = manager.stream('p', {}, { maxRetries: 0 });
    expect((await stream.next()).value).toBe(1);
    await stream.return();
  });

  test('cancellations beyond the budget of resets all arrive, and cut no other stream', async () => {
    const open = new Set();
    const { manager } = await bare((stream) => {
      open.add(stream.on('close', () => open.delete(stream)));
      oneItem(stream);
    });
    const [kept, ...others] = upTo(511).map(() => manager.stream('p', {}));
    await Promise.all([kept, ...others].map((stream) => stream.next()));
    await Promise.all(others.map((stream) => stream.return()));
    await until(() => open.size === 1);
    [...open][0].write(framed('2'));
    expect((await kept.next()).value).toBe(2);
    await kept.return();
  });

  test('a connection that has died in silence fails its streams after a ping', async () => {
    const { state, load } = await bare(oneItem);
    const { port, fronts } = await relayTo(state.port);
    const manager = await load(port);
    const timers = vi.spyOn(globalThis, 'setTimeout');
    onTestFinished(() => timers.mockRestore());
    const stream = manager.stream('p', {});
    await stream.next();
    const [quietTimeIsUp] = timers.mock.calls.find(([, ms]) => ms === 310_000);
    timers.mockRestore();
    const front = fronts.at(-1).unpipe().resume();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
    onTestFinished(() => vi.useRealTimers());
    quietTimeIsUp();
    while (!(await once(front, 'data'))[0].includes('plugyard'));
    for (let i = 0; i < 30; i++) {
      await vi.advanceTimersByTimeAsync(1000);
      await new Promise((resolve) => setImmediate(resolve));
    }
    vi.useRealTimers();
    expect((await drain(stream)).error.code).toBe('TRANSPORT_1302');
  });
});

test('keepalive pings only a busy connection, and never within five minutes of its last bytes', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const target = { isBusy: vi.fn(() => false), ping: vi.fn(() => true), dead: vi.fn() };
  const keepalive = new Keepalive(target);
  await vi.advanceTimersByTimeAsync(1_000_000);
  target.isBusy.mockReturnValue(true);
  for (const pings of [0, 1, 2]) {
    keepalive.heard();
    await vi.advanceTimersByTimeAsync(300_000);
    expect(target.ping).toHaveBeenCalledTimes(pings);
    await vi.advanceTimersByTimeAsync(25_000);
  }
  expect(target.dead).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(10_000);
  expect(target.dead).toHaveBeenCalledOnce();
});
