import { constants } from 'node:http2';
import { connect, createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { answer, framed, GRPC_HEAD, http2Server, refuse } from '../support/http2-servers.js';
import {
  failure,
  load,
  loadOne,
  NO_RETRY,
  OFF,
  outcome,
  pluginOf,
  tally,
  times,
  until,
} from '../support/managers.js';
import { grpcServer, listening, sdkServer } from '../support/servers.js';
import { FULL } from '../support/size.js';

const EXECUTE = '/plugin.PluginService/Execute';
const UNLIMITED = { max_concurrency: 'unlimited' };
const open = ({ endpoint }, keys = {}) => loadOne({ endpoint, health_check: OFF, ...keys });
const endWith = (stream, headers) =>
  stream.respond({ ...GRPC_HEAD, ...headers }, { endStream: true });
const burst = async (manager, count, options?) =>
  tally(await times(count, () => outcome(manager.execute('p', {}, options))));

describe('overload', () => {
  const exhausted = (stream) => endWith(stream, { 'grpc-status': 8 });
  function tooMany(stream) {
    stream.respond({ ':status': 429, 'content-type': 'text/html' });
    stream.end('<html>429 Too Many Requests</html>');
  }

  test.each([
    ['RESOURCE_EXHAUSTED', false, exhausted, { failureClass: 'failed', attempts: 1 }],
    ['RESOURCE_EXHAUSTED', true, exhausted, { failureClass: 'failed', attempts: 4 }],
    ["a proxy's 429", false, tooMany, { failureClass: 'unavailable', attempts: 4 }],
  ])('%s, with idempotent %s, leaves the breaker closed', async (_, idempotent, reply, first) => {
    const manager = await open(await http2Server(reply));
    const call = () => failure(manager.execute('p', {}, { idempotent }));
    expect(await call()).toMatchObject(first);
    for (let i = 0; i < 10; i++) expect((await call()).code).toBe('PLUGIN_1203');
    expect(manager.events.breaker).toEqual([]);
  });

  test("a proxy's error pages are never read as messages, however many come at once", async () => {
    const manager = await open(await http2Server(tooMany), { retry: NO_RETRY });
    expect(await burst(manager, 500)).toEqual({ PLUGIN_1203: 500 });
  });

  test("a proxy's 413 is the request's fault, and leaves the breaker closed", async () => {
    const server = await http2Server((stream) =>
      stream.respond({ ':status': 413 }, { endStream: true }),
    );
    const manager = await open(server);
    expect([await burst(manager, 10), manager.events.breaker]).toEqual([{ PLUGIN_1207: 10 }, []]);
  });

  test('an idempotent call goes from a full member to a free one', async () => {
    const [full, free] = [await http2Server(exhausted), await http2Server((s) => answer(s))];
    const manager = await load({
      plugins: [
        { name: 'full', endpoint: full.endpoint },
        { name: 'free', endpoint: free.endpoint },
      ],
      groups: [{ name: 'p', members: ['full', 'free'] }],
    });
    expect(await burst(manager, 8, { idempotent: true })).toEqual({ success: 8 });
  });

  test.each([
    [{ 'grpc-status': 14, 'grpc-retry-pushback-ms': '200' }, 200],
    [{ 'grpc-status': 8, 'grpc-retry-pushback-ms': '200' }, 200],
    [{ ':status': 429, 'retry-after': '1' }, 1000],
  ])('a retry waits as %j asks', async (headers, waitMs) => {
    const seen = [];
    const server = await http2Server((stream) =>
      seen.push(performance.now()) === 1 ? endWith(stream, headers) : answer(stream),
    );
    expect(await (await open(server)).execute('p', {}, { idempotent: true })).toBe(1);
    expect(seen[1] - seen[0]).toBeGreaterThanOrEqual(waitMs);
  });

  test.each(['-1', 'never'])('a pushback of %s forbids a retry', async (value) => {
    const server = await http2Server((stream) =>
      endWith(stream, { 'grpc-status': 14, 'grpc-retry-pushback-ms': value }),
    );
    const call = (await open(server)).execute('p', {}, { idempotent: true });
    expect((await failure(call)).attempts).toBe(1);
  });
});

describe('streams that the server does not take', () => {
  test('calls beyond its stream limit wait unsent', async () => {
    const held = [];
    const settings = { maxConcurrentStreams: 2 };
    const manager = await open(await http2Server((stream) => held.push(stream), { settings }));
    const first = burst(manager, 2);
    await until(() => held.length === 2);
    expect((await failure(manager.execute('p', {}, { timeout: 50 }))).failureClass).toBe('stopped');
    const third = manager.execute('p', {});
    answer(held[0]);
    await until(() => held.length === 3);
    for (const stream of held.slice(1)) answer(stream);
    expect([await first, await third]).toEqual([{ success: 2 }, 1]);
  });

  test('calls over a limit that it does not announce need no retries, and run once', async () => {
    const ran = [];
    let running = 0;
    const server = await http2Server((stream, headers) => {
      if (running === 5) return refuse(stream);
      running++;
      ran.push(headers['x-request-id']);
      setTimeout(() => answer(stream, void running--), 5);
    });
    const manager = await open(server, { retry: NO_RETRY });
    expect(await burst(manager, 200)).toEqual({ success: 200 });
    expect([ran.length, new Set(ran).size, manager.events.breaker]).toEqual([200, 200, []]);
  });

  test.each([
    ['NO_ERROR', { success: 20 }],
    ['INTERNAL_ERROR', { success: 19, TRANSPORT_1302: 1 }],
    ['REFUSED_STREAM', { success: 19, TRANSPORT_1302: 1 }],
  ])('after GOAWAY with %s, only calls above its last id are sent again', async (code, results) => {
    const held = [];
    let repeats = 0;
    const server = await http2Server((stream) => {
      if (held.length === 20) answer(stream, void repeats++);
      else if (held.push(stream) === 20) {
        stream.session.goaway(constants[`NGHTTP2_${code}`], held[0].id);
        if (code === 'NO_ERROR') answer(held[0]);
      }
    });
    const manager = await open(server, { retry: NO_RETRY });
    expect([await burst(manager, 20), repeats]).toEqual([results, 19]);
  });

  test('a server that refuses every stream gets few, and the call ends as not sent', async () => {
    let streams = 0;
    const server = await http2Server((stream) => refuse(stream, streams++));
    const manager = await open(server, { retry: NO_RETRY });
    expect(await failure(manager.execute('p', {}))).toMatchObject({
      failureClass: 'not_sent',
      attempts: 1,
    });
    expect(streams).toBe(4);
  });

  test('a server that sends GOAWAY on every connection gets few', async () => {
    const settings = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const goAway = [0, 0, 8, 7, 0, 0, 0, 0, 0, ...Array(8).fill(0)];
    const server = await listening(
      createServer((socket) => socket.resume().write(Buffer.from([...settings, ...goAway]))),
    );
    const manager = await open(
      { endpoint: `grpc://127.0.0.1:${server.port}` },
      { retry: NO_RETRY },
    );
    expect((await failure(manager.execute('p', {}))).failureClass).toBe('not_sent');
    expect(server.accepted).toBeLessThan(10);
  });
});

test.each([
  ['x', 70_000],
  ['X', 70_000],
  ['at a line\n', 7000],
  ['x', 2_000_000],
])('an error message of %j, %i times, fails only its own call', async (text, count) => {
  const held = [];
  const server = await grpcServer({ [EXECUTE]: (_, respond) => held.push(respond) });
  const manager = await open(server);
  const bystander = manager.execute('p', {}, { timeout: 5000 });
  await until(() => held.length === 1);
  const call = failure(manager.execute('p', {}, { timeout: 5000 }));
  await until(() => held.length === 2);
  held[1]({ code: 5, details: text.repeat(count) });
  expect(await call).toMatchObject({ failureClass: 'refused', pluginCode: 'NOT_FOUND' });
  held[0](null, framed('1').subarray(5));
  expect(await bystander).toBe(1);
});

test.runIf(FULL)(
  'thousands of cancelled calls reach the plugin, and fail no other call',
  async () => {
    const calls = [];
    const plugin = pluginOf(
      'p',
      (_, { signal }) => new Promise((resolve) => calls.push({ signal, resolve })),
    );
    const manager = await open(await sdkServer(plugin, { transport: 'grpc' }), {
      connection: UNLIMITED,
    });
    const bystander = outcome(manager.execute('p', {}));
    const controllers = Array.from({ length: 2000 }, () => new AbortController());
    const cancelled = controllers.map(({ signal }) =>
      outcome(manager.execute('p', {}, { signal })),
    );
    await until(() => calls.length === 2001);
    for (const controller of controllers) controller.abort();
    await Promise.all(cancelled);
    await until(() => calls[1].signal.aborted);
    const later = outcome(manager.execute('p', {}));
    await Promise.race([later, until(() => calls.length === 2002)]);
    for (const call of [calls[0], calls[2001]]) call?.resolve(1);
    expect([await bystander, await later]).toEqual(['success', 'success']);
    await until(() => calls.slice(1, 2001).every(({ signal }) => signal.aborted));
    for (const call of calls) call.resolve(1);
  },
);

describe('a quiet connection', () => {
  test('that was dropped is replaced before the first call on it times out', async () => {
    const { port } = await http2Server((stream) => answer(stream));
    const upstreams = [];
    const front = await listening(
      createServer((client) => {
        const upstream = connect(port, '127.0.0.1').on('error', () => {});
        upstreams.push(client.on('close', () => upstream.destroy()).pipe(upstream));
        upstream.pipe(client);
      }),
    );
    const manager = await open({ endpoint: `grpc://127.0.0.1:${front.port}` });
    await manager.execute('p', {});
    upstreams[0].unpipe();
    const results = [];
    const call = () => outcome(manager.execute('p', {}, { timeout: 10_000 }));
    const calling = setInterval(() => void call().then((result) => results.push(result)), 100);
    await until(() => results.length > 0).finally(() => clearInterval(calling));
    expect([results[0], front.accepted]).toEqual(['success', 2]);
  });

  test('gets at most two pings between answers, which gRPC servers allow', async () => {
    let pings = 0;
    let answering = false;
    const server = await http2Server((stream) => answering && answer(stream));
    server.server.once('session', (session) => session.on('ping', () => pings++));
    const manager = await open(server, { circuit_breaker: OFF });
    const calls = [];
    const kept = outcome(manager.execute('p', {}, { timeout: 2000 }));
    for (let i = 0; i < 4; i++)
      calls.push(await outcome(manager.execute('p', {}, { timeout: 200 })));
    expect([tally(calls), pings]).toEqual([{ PLUGIN_1204: 4 }, 2]);
    answering = true;
    expect([await manager.execute('p', {}), await kept]).toEqual([1, 'PLUGIN_1204']);
  });
});

describe('metadata', () => {
  test('a -bin header is base64 at both ends, and bytes for a foreign server', async () => {
    const headers = { 'token-bin': 'AP/+AQ==', 'grpc-trace-bin': 'AAE=' };
    const sdk = await sdkServer(
      pluginOf('p', (_, context) => context.headers),
      { transport: 'grpc' },
    );
    expect(await (await open(sdk)).execute('p', {}, { headers })).toMatchObject(headers);
    let seen;
    const foreign = await grpcServer({
      [EXECUTE]: (call, respond) => respond(null, Buffer.alloc(0), void (seen = call.metadata)),
    });
    await (await open(foreign)).execute('p', {}, { headers });
    expect(seen.get('token-bin')).toEqual([Buffer.from([0, 255, 254, 1])]);
  });

  test.each([
    [{ 'token-bin': 'my secret' }, 'base64'],
    [{ token: 'my secret é' }, 'printable ASCII'],
  ])('%j is refused unsent, and not quoted', async (headers, fix) => {
    const manager = await open(await http2Server(refuse));
    const { code, message } = await failure(manager.execute('p', {}, { headers }));
    expect([code, message]).toEqual(['PLUGIN_1208', expect.stringContaining(fix)]);
    expect(message).not.toContain('secret');
  });

  test('a header that gRPC reserves is left out with one warning', async () => {
    const manager = await open(await http2Server((stream) => answer(stream)));
    expect(await burst(manager, 3, { headers: { 'grpc-timeout': '1n' } })).toEqual({ success: 3 });
    expect(manager.logged(/not sent.*grpc-\*/)).toHaveLength(1);
  });
});
