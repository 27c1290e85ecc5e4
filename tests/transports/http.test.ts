import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import { createServer } from 'node:net';
import { queryObjects } from 'node:v8';
import zlib from 'node:zlib';
import { Pool } from 'undici';
import { expect, onTestFinished, test } from 'vitest';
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
import { httpServer, listening } from '../support/servers.js';
import { FULL, sized } from '../support/size.js';

async function setUp(answer, policy = {}, options?) {
  const server = await httpServer(answer, options);
  const manager = await loadOne({ endpoint: server.endpoint, health_check: OFF, ...policy });
  return {
    server,
    manager,
    call: (request = {}, callOptions?) => manager.execute('p', request, callOptions),
  };
}

const status =
  (code, headers = {}, body = '') =>
  (_, response) =>
    response.writeHead(code, headers).end(body);

test("instrumentation of undici can read a reply's headers after the call", async () => {
  const { call } = await setUp(status(200, { 'x-mark': 'here' }, '{"data":1}'));
  const seen = [];
  const keep = ({ response }) => seen.push(response.headers);
  subscribe('undici:request:headers', keep);
  onTestFinished(() => void unsubscribe('undici:request:headers', keep));
  expect(await call()).toBe(1);
  expect(seen.flat().map(String)).toEqual(expect.arrayContaining(['x-mark', 'here']));
});

test("a call is posted in go-plugins' envelope, and auth wins over the caller's headers", async () => {
  const auth = { method: 'bearer', token: 'the-token' };
  const { server, call } = await setUp(() => ({ data: 7, extra: true }), { auth });
  const headers = { 'X-Tenant': 't', Authorization: 'mine', 'Content-Length': '1', Host: 'other' };
  expect(await call({ a: 1 }, { requestId: 'r1', headers, metadata: { m: '1' } })).toBe(7);
  expect(server.calls).toEqual([
    {
      url: '/api',
      headers: expect.objectContaining({
        'content-type': 'application/json',
        'x-request-id': 'r1',
        'x-tenant': 't',
        authorization: 'Bearer the-token',
        host: `127.0.0.1:${server.port}`,
      }),
      body: {
        data: { a: 1 },
        request_id: 'r1',
        timeout: expect.stringMatching(/^(30s|\d+ms)$/),
        headers: expect.objectContaining({ 'x-tenant': 't' }),
        metadata: { m: '1' },
      },
    },
  ]);
  expect(server.calls[0].body.headers.authorization).toBeUndefined();
});

test('credentials in the URL become basic auth', async () => {
  const server = await httpServer(() => ({}));
  const manager = await loadOne({ endpoint: server.endpoint.replace('//', '//ann:p%40ss@') });
  expect(await manager.execute('p', {})).toBeUndefined();
  expect(server.calls[0].headers.authorization).toBe(`Basic ${btoa('ann:p@ss')}`);
});

test.each([
  [
    'an error with status 200',
    () => ({ error: 'no', metadata: { error_code: 'NO' } }),
    { failureClass: 'refused', pluginCode: 'NO', attempts: 1 },
  ],
  [
    'error_kind unavailable',
    () => ({ error: 'no', error_kind: 'unavailable' }),
    { failureClass: 'unavailable', attempts: 4 },
  ],
  [
    'error_kind over the status',
    status(503, {}, '{"error":"x","error_kind":"failed"}'),
    { failureClass: 'failed', attempts: 1 },
  ],
  [
    '400',
    status(400, {}, '{"message":"bad field"}'),
    { failureClass: 'refused', message: 'p: bad field (HTTP 400)' },
  ],
  ['429', status(429), { failureClass: 'unavailable', attempts: 4 }],
  ['502', status(502, {}, '<html>'), { code: 'PLUGIN_1203', failureClass: 'failed', attempts: 1 }],
  [
    'a redirect',
    status(307, { location: '/x' }),
    { failureClass: 'refused', message: expect.stringContaining('not followed') },
  ],
  [
    'a body that is not JSON',
    status(200, {}, 'oops'),
    { code: 'TRANSPORT_1301', failureClass: 'failed' },
  ],
  [
    'a body that is cut short',
    (_, response) =>
      response.writeHead(200, { 'content-length': 99 }).write('{"da', () => response.destroy()),
    { code: 'TRANSPORT_1301' },
  ],
  [
    'bytes that are not HTTP',
    (_, response) => response.socket.end('garbage\r\n\r\n'),
    { code: 'TRANSPORT_1301' },
  ],
  ['broken gzip', status(200, { 'content-encoding': 'gzip' }, 'plain'), { code: 'TRANSPORT_1301' }],
])('%s is classified', async (_, answer, expected) => {
  const { server, call } = await setUp(answer);
  const error = await failure(call());
  expect(error).toMatchObject(expected);
  expect(server.calls).toHaveLength(error.attempts);
});

test('a server that commits and then resets ran once, unless the call is idempotent', async () => {
  const { server, call } = await setUp(
    ({ body }, response) =>
      body.data.reset && !body.attempt ? response.socket.resetAndDestroy() : {},
    { connection: { max_connections: 1 } },
  );
  await call();
  expect(await failure(call({ reset: true }))).toMatchObject({
    failureClass: 'failed',
    attempts: 1,
  });
  expect([server.calls.length, server.accepted]).toEqual([2, 1]);
  await call({ reset: true }, { idempotent: true });
  expect(server.calls).toHaveLength(4);
});

const MANY = sized(100, 1000);

test.each([400, 429])('many replies of %i leave the breaker closed', async (code) => {
  const { manager, call } = await setUp(status(code), { retry: NO_RETRY });
  expect(tally(await times(MANY, () => outcome(call())))).toEqual({ PLUGIN_1203: MANY });
  expect(manager.events.breaker).toEqual([]);
});

test.each([
  ['seconds', () => '1'],
  ['a date', () => new Date(Date.now() + 2000).toUTCString()],
])('Retry-After in %s is waited out', async (_, value) => {
  const arrivals = [];
  const { call } = await setUp((call, response) =>
    arrivals.push(performance.now()) === 1
      ? status(503, { 'retry-after': value() })(call, response)
      : {},
  );
  await call();
  expect(arrivals[1] - arrivals[0]).toBeGreaterThan(990);
});

test('a Retry-After beyond the deadline gives the error instead of a timeout', async () => {
  const { call } = await setUp(status(429, { 'retry-after': '3600' }));
  expect(await failure(call())).toMatchObject({
    code: 'PLUGIN_1203',
    attempts: 1,
    retryable: true,
  });
});

test.each([
  ['gzip', zlib.gzipSync],
  ['deflate', zlib.deflateSync],
  ['br', zlib.brotliCompressSync],
])('a %s reply is inflated, and the limit holds after inflating', async (encoding, compress) => {
  const answer = ({ body }, response) =>
    response
      .writeHead(200, { 'content-encoding': encoding })
      .end(compress(JSON.stringify({ data: 'x'.repeat(body.data) })));
  const { server, call } = await setUp(answer, { connection: { max_message_bytes: 10_000 } });
  expect(await call(9000)).toHaveLength(9000);
  expect(await outcome(call(1_000_000))).toBe('PLUGIN_1207');
  expect(server.calls[0].headers['accept-encoding']).toContain(encoding);
});

test('disable_compression asks for none', async () => {
  const { server, call } = await setUp(() => ({}), { connection: { disable_compression: true } });
  await call();
  expect(server.calls[0].headers['accept-encoding']).toBeUndefined();
});

test('envelope: false talks to an ordinary JSON service', async () => {
  const { call } = await setUp(
    ({ body }, response) =>
      body.empty ? response.writeHead(204).end() : { error: 'just data', got: body },
    { http: { envelope: false } },
  );
  expect(await call({ a: 1 })).toEqual({ error: 'just data', got: { a: 1 } });
  expect(await call({ empty: true })).toBeUndefined();
});

test('many large 503s on a pool of two leave it able to serve', async () => {
  const large = Buffer.alloc(200_000);
  const policy = {
    retry: NO_RETRY,
    circuit_breaker: OFF,
    connection: { max_connections: 2, request_timeout: '100s' },
  };
  const { server, call } = await setUp(
    ({ body }, response) => (body.data.ok ? { data: 1 } : response.writeHead(503).end(large)),
    policy,
  );
  expect(tally(await times(MANY, () => outcome(call())))).toEqual({ PLUGIN_1203: MANY });
  expect(await call({ ok: true })).toBe(1);
  expect(server.accepted).toBe(2);
});

test('a queued call fails on time, blames nobody, and is never sent', async () => {
  const held = [];
  const policy = { connection: { max_connections: 1 }, circuit_breaker: { failure_threshold: 1 } };
  const { server, manager, call } = await setUp(
    ({ body }, response) => (body.data === 'hold' ? held.push(response) : {}),
    policy,
  );
  const first = call('hold');
  await until(() => held.length === 1);
  expect(await failure(call('queued', { timeout: 30 }))).toMatchObject({
    code: 'PLUGIN_1204',
    failureClass: 'stopped',
    retryable: true,
  });
  held[0].end('{}');
  await first;
  await call('after');
  expect(server.calls.map(({ body }) => body.data)).toEqual(['hold', 'after']);
  expect(manager.events.breaker).toEqual([]);
});

test('a call that is cancelled while its connection opens is never sent', async () => {
  const { server, call } = await setUp(() => ({}));
  const controller = new AbortController();
  const cancelled = failure(call('cancelled', { signal: controller.signal }));
  controller.abort();
  await cancelled;
  await call('after');
  await call('again');
  expect(server.calls.map(({ body }) => body.data)).toEqual(['after', 'again']);
});

test('keep_alive: false opens a connection for each call', async () => {
  const { server, call } = await setUp(() => ({}), { connection: { keep_alive: false } });
  for (let i = 0; i < 3; i++) await call();
  expect(server.accepted).toBe(3);
});

test('idle_timeout closes an idle connection, whatever the server offers', async () => {
  const { server, call } = await setUp(() => ({}), { connection: { idle_timeout: 20 } });
  await call();
  await expect.poll(() => server.sockets.size, { timeout: 3900 }).toBe(0);
});

test('max_idle_connections closes the spare ones', async () => {
  const { server, call } = await setUp(() => ({}), {
    connection: { max_idle_connections: 2, idle_timeout: '1h' },
  });
  await times(10, () => call());
  await expect.poll(() => server.sockets.size).toBe(2);
  expect(await times(10, () => outcome(call()))).toEqual(Array(10).fill('success'));
});

test('connection_timeout ends a handshake that never does', async () => {
  const { port } = await listening(createServer());
  const manager = await loadOne({
    endpoint: `https://127.0.0.1:${port}`,
    health_check: OFF,
    retry: NO_RETRY,
    connection: { connection_timeout: 50 },
  });
  expect(await failure(manager.execute('p', {}))).toMatchObject({
    code: 'PLUGIN_1205',
    message: expect.stringContaining('within 50ms'),
  });
});

test('a mute peer fails calls on time, and a real server on its port is used', async () => {
  const mute = await listening(createServer());
  const manager = await loadOne({ endpoint: `http://127.0.0.1:${mute.port}`, health_check: OFF });
  expect(await outcome(manager.execute('p', {}, { timeout: 100 }))).toBe('PLUGIN_1204');
  mute.server.close();
  await httpServer(() => ({ data: 'real' }), { port: mute.port });
  await expect.poll(() => manager.execute('p', {}, { timeout: 500 })).toBe('real');
});

test.each([
  [204, undefined, 'healthy', '/api/health'],
  [404, undefined, 'unknown', '/api/health'],
  [405, undefined, 'unknown', '/api/health'],
  [500, undefined, 'unhealthy', '/api/health'],
  [200, '/ready?full=1', 'healthy', '/ready?full=1'],
  [404, '/ready', 'unhealthy', '/ready'],
])('a health reply of %i at %s is %s', async (code, endpoint, expected, url) => {
  const { server, manager } = await setUp(
    () => ({}),
    { health_check: { endpoint } },
    { onGet: (response) => response.writeHead(code).end() },
  );
  await until(() => manager.health().p.lastCheck);
  expect([manager.health().p.status, server.gets[0].url]).toEqual([expected, url]);
});

test('a health URL at another origin gets no credentials', async () => {
  const other = await httpServer(() => ({}), { onGet: (response) => response.end() });
  const { manager } = await setUp(() => ({}), {
    auth: { method: 'api-key', api_key: 'k' },
    health_check: { endpoint: other.endpoint },
  });
  await expect.poll(() => manager.health().p.status).toBe('healthy');
  expect(other.gets[0].headers['x-api-key']).toBeUndefined();
});

test.runIf(FULL)(
  'a plugin holds a pool only while it has a connection, so thousands fit in a small heap',
  async () => {
    const pools = () => queryObjects(Pool, { format: 'count' });
    const before = pools();
    const { call } = await setUp(() => ({ data: 1 }), { connection: { idle_timeout: 200 } });
    expect(pools()).toBeLessThanOrEqual(before);
    await call();
    await expect.poll(pools, { interval: 300 }).toBeLessThanOrEqual(before);
    expect(await call()).toBe(1);
  },
);
