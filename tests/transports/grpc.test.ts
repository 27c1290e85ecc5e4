import { connect, createServer } from 'node:net';
import grpc from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { failure, loadOne, NO_RETRY, OFF, outcome, pluginOf } from '../support/managers.js';
import { grpcServer, listening, sdkServer, subject } from '../support/servers.js';
import { FULL, sized } from '../support/size.js';
import { descriptors, fixture, freePort, heapUsed } from '../support/system.js';

const EXECUTE = '/plugin.PluginService/Execute';
/** A message whose field 1 holds this text. */
const withData = (text) => Buffer.from([10, text.length, ...Buffer.from(text)]);
const answering = (text) => ({ [EXECUTE]: (_, respond) => respond(null, withData(text)) });

test('a call reaches a foreign server as JSON bytes, with metadata and its deadline', async () => {
  let seen;
  const { endpoint } = await grpcServer({
    [EXECUTE](call, respond) {
      seen = {
        bytes: call.request,
        metadata: call.metadata.getMap(),
        leftMs: call.getDeadline() - Date.now(),
      };
      respond(null, withData('{"ok":1}'));
    },
  });
  const manager = await loadOne({ endpoint, auth: { method: 'api-key', api_key: 'k' } });
  expect(
    await manager.execute('p', [1], { requestId: 'r1', headers: { Tenant: 't' }, timeout: 20_000 }),
  ).toEqual({ ok: 1 });
  expect(seen.bytes).toEqual(withData('[1]'));
  expect(seen.metadata).toMatchObject({ 'x-request-id': 'r1', tenant: 't', 'x-api-key': 'k' });
  expect(seen.leftMs).toSatisfy((ms) => ms > 0 && ms <= 20_010);
  await expect
    .poll(() => manager.health().p)
    .toMatchObject({ status: 'unknown', lastCheck: expect.any(Date) });
});

test.each([
  [
    'NOT_FOUND',
    {},
    { code: 'PLUGIN_1203', failureClass: 'refused', pluginCode: 'NOT_FOUND', attempts: 1 },
  ],
  ['RESOURCE_EXHAUSTED', {}, { failureClass: 'failed', attempts: 1 }],
  ['INTERNAL', {}, { code: 'PLUGIN_1203', failureClass: 'failed', attempts: 1 }],
  ['UNKNOWN', {}, { failureClass: 'failed', attempts: 1 }],
  ['UNAVAILABLE', {}, { code: 'TRANSPORT_1302', failureClass: 'failed', attempts: 1 }],
  ['UNAVAILABLE', { 'x-error-kind': 'unavailable' }, { failureClass: 'unavailable', attempts: 4 }],
])('status %s with trailers %j is classified', async (name, trailers, expected) => {
  const metadata = grpc.Metadata.fromHttp2Headers(trailers);
  const { endpoint } = await grpcServer({
    [EXECUTE]: (_, respond) => respond({ code: grpc.status[name], details: 'no', metadata }),
  });
  expect(await failure((await loadOne({ endpoint })).execute('p', {}))).toMatchObject(expected);
});

test("a proxy that passes on grpc-js's own words for not connecting is not taken at them", async () => {
  const { endpoint } = await grpcServer({
    [EXECUTE]: (_, respond) => respond({ code: 14, details: 'No connection established' }),
  });
  expect(await failure((await loadOne({ endpoint })).execute('p', {}))).toMatchObject({
    failureClass: 'failed',
    attempts: 1,
  });
});

test.each([
  ['data that is not JSON', withData('{oops')],
  ['bytes that are not protobuf', Buffer.from([10, 200, 1])],
])('%s is TRANSPORT_1302', async (_, bytes) => {
  const { endpoint } = await grpcServer({ [EXECUTE]: (_, respond) => respond(null, bytes) });
  expect(await outcome((await loadOne({ endpoint })).execute('p', {}))).toBe('TRANSPORT_1302');
});

test("a plugin's own error is not taken for a broken connection by its words", async () => {
  const { endpoint } = await grpcServer({
    [EXECUTE]: (_, respond) => respond({ code: 5, details: 'Connection dropped by the CRM' }),
  });
  expect((await failure((await loadOne({ endpoint })).execute('p', {}))).failureClass).toBe(
    'refused',
  );
});

test('headers that would break the connection are refused here', async () => {
  const manager = await loadOne({ endpoint: (await grpcServer(answering('1'))).endpoint });
  const call = (length) =>
    outcome(manager.execute('p', {}, { headers: { large: 'x'.repeat(length) } }));
  expect(await Promise.all([call(100_000), call(10_000)])).toEqual(['PLUGIN_1207', 'success']);
});

test.each(['grpc', 'unix'])(
  'a %s connection that has gone silent is replaced, with checks off too',
  async (transport) => {
    const { endpoint } = await sdkServer(
      pluginOf('a', () => 1),
      { transport },
    );
    const target =
      transport === 'unix'
        ? { path: endpoint.slice('unix://'.length) }
        : { host: '127.0.0.1', port: new URL(endpoint).port };
    const upstreams = [];
    const front = createServer((client) => {
      const upstream = connect(target).on('error', () => {});
      upstreams.push(client.on('close', () => upstream.destroy()).pipe(upstream));
      upstream.pipe(client);
    });
    const path = transport === 'unix' ? `${target.path}.front` : undefined;
    const { port } = await listening(front, path);
    const manager = await loadOne({
      transport,
      endpoint: path ?? `127.0.0.1:${port}`,
      health_check: OFF,
      circuit_breaker: OFF,
    });
    await manager.execute('p', {});
    upstreams[0].unpipe();
    await expect.poll(() => outcome(manager.execute('p', {}, { timeout: 300 }))).toBe('success');
    expect(upstreams.length).toBeGreaterThan(1);
  },
);

test('the first call after the server is back succeeds, however many failed before', async () => {
  const port = await freePort();
  const manager = await loadOne({
    endpoint: `grpc://127.0.0.1:${port}`,
    retry: NO_RETRY,
    circuit_breaker: OFF,
    health_check: OFF,
  });
  for (let i = 0; i < 30; i++) {
    expect(await failure(manager.execute('p', {}))).toMatchObject({
      failureClass: 'not_sent',
      message: expect.stringContaining('ECONNREFUSED'),
    });
  }
  await grpcServer(answering('1'), port);
  expect(await manager.execute('p', {})).toBe(1);
});

test('a mute peer fails calls on time, leaks no socket, and a real server on its port is used', async () => {
  const mute = await listening(createServer((socket) => socket.resume()));
  const manager = await loadOne({
    endpoint: `grpc://127.0.0.1:${mute.port}`,
    health_check: OFF,
    connection: { connection_timeout: '1h' },
  });
  expect(await failure(manager.execute('p', {}, { timeout: 100 }))).toMatchObject({
    code: 'PLUGIN_1204',
    failureClass: 'stopped',
  });
  mute.server.close();
  await grpcServer(answering('"real"'), mute.port);
  await expect.poll(() => manager.execute('p', {}, { timeout: 500 })).toBe('real');
  await expect.poll(() => mute.sockets.size).toBe(0);
});

test('connection_timeout ends a connection that never opens', async () => {
  const { port } = await listening(createServer());
  const manager = await loadOne({
    endpoint: `grpc://127.0.0.1:${port}`,
    health_check: OFF,
    retry: NO_RETRY,
    connection: { connection_timeout: 50 },
  });
  expect((await failure(manager.execute('p', {}))).message).toContain('no connection within 50ms');
});

test.each(sized(['grpc', 'http'], ['grpc', 'hashicorp', 'http']))(
  'proxy variables do not capture %s',
  async (variant) => {
    const { config } = await subject(variant);
    const proxy = `http://127.0.0.1:${await freePort()}`;
    for (const name of ['grpc_proxy', 'https_proxy', 'http_proxy', 'HTTP_PROXY'])
      vi.stubEnv(name, proxy);
    for (const name of ['no_proxy', 'NO_PROXY', 'no_grpc_proxy']) vi.stubEnv(name, undefined);
    onTestFinished(() => void vi.unstubAllEnvs());
    expect(await (await loadOne(config)).execute('p', { op: 'echo', value: 1 })).toBe(1);
  },
);

test.runIf(FULL).each(['grpc', 'http', 'unix'])(
  'heap and descriptors stay flat over 500 reloads of %s',
  async (variant) => {
    const { config } = await subject(variant);
    const manager = await loadOne(config);
    const cycle = async (count) => {
      for (let i = 0; i < count; i++) {
        await manager.reloadConfig({
          plugins: [{ name: 'p', ...config, auth: { method: 'bearer', token: `token-${i}` } }],
        });
        await manager.execute('p', { op: 'echo' });
        for (const list of Object.values(manager.events)) list.length = 0;
      }
    };
    await cycle(150);
    const [heap, open] = [await heapUsed(), descriptors()];
    await cycle(500);
    await expect.poll(descriptors).toBeLessThanOrEqual(open + 2);
    // One leaked channel or pool a reload would be over 10 MB.
    expect((await heapUsed()) - heap).toBeLessThan(3_000_000);
  },
);

describe("with the user's own .proto", () => {
  const source = {
    proto: fixture('calc.proto'),
    service: 'calc.Calculator',
    include_dirs: [fixture('include')],
  };
  const methods = {
    Add: (pair) => ({ total: pair.left_side + pair.right_side }),
    Echo: (message) => message,
    Reset: () => undefined,
  };

  async function setUp(grpcKeys = { method: 'Add' }) {
    const calculator = pluginOf('calc', (request, { method }) => methods[method](request));
    const { endpoint } = await sdkServer(calculator, { transport: 'grpc', grpc: source });
    return loadOne({ endpoint, grpc: { ...source, ...grpcKeys } });
  }

  test('any unary method is called with native messages', async () => {
    const manager = await setUp();
    expect(await manager.execute('p', { left_side: 2, right_side: 3 })).toEqual({ total: '5' });
    const message = {
      big: '18446744073709551615',
      unit: 'METRE',
      pairs: [{ left_side: 1, right_side: 0 }],
      by_name: { a: { left_side: 0, right_side: 2 } },
      blob: Buffer.from('hi'),
      flag: true,
    };
    expect(await manager.execute('p', message, { method: 'Echo' })).toEqual({
      ...message,
      by_number: {},
    });
    expect(await manager.execute('p', undefined, { method: 'Reset' })).toEqual({});
  });

  test.each([
    [{ typo: 1 }, 'has a field "typo" that Everything lacks'],
    [{ pairs: [{ leftSide: 1 }] }, 'its fields are: left_side, right_side'],
    [{ by_name: { a: { nope: 1 } } }, '"nope"'],
    [{ unit: 'MILE' }, 'one of: NONE, METRE'],
    [{ big: -1 }, 'valid uint64'],
    [{ pairs: [{ left_side: 2 ** 31 }] }, 'valid int32'],
    [{ pairs: {} }, 'must be an array'],
    [{ text: 'a', flag: true }, 'only one'],
    [{ pairs: [new Date(0)] }, 'must be an object (Pair)'],
    [{ by_number: { abc: 'x' } }, 'keys of request.by_number must be valid int32'],
    [{ toString: 1 }, '"toString"'],
  ])('the request %j is PLUGIN_1208', async (request, text) => {
    const error = await failure((await setUp()).execute('p', request, { method: 'Echo' }));
    expect(error).toMatchObject({ code: 'PLUGIN_1208', message: expect.stringContaining(text) });
  });

  test.each([
    [{ service: 'calc.Nope' }, 'calc.Calculator, calc.Other'],
    [{ method: 'Nope' }, 'Add, Echo, Reset, Count'],
    [{ include_dirs: [] }, 'grpc.include_dirs'],
  ])('%j fails the load, and says what there is', async (keys, text) => {
    expect((await failure(setUp(keys))).message).toContain(text);
  });

  test('a call with no method, or a wrong one, is told the right ones', async () => {
    const manager = await setUp({});
    for (const method of [undefined, 'Nope']) {
      expect((await failure(manager.execute('p', {}, { method }))).message).toContain(
        'Add, Echo, Reset',
      );
    }
  });
});
