import { join } from 'node:path';
import { inspect } from 'node:util';
import grpc from '@grpc/grpc-js';
import { expect, test } from 'vitest';
import { GRPC_HEAD, http2Server } from '../support/http2-servers.js';
import { failure, load, loadOne, NO_RETRY, OFF } from '../support/managers.js';
import { JSON_TYPE, restServer, routes } from '../support/rest.js';
import { grpcServer } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { cli, freePort, tempDir, write } from '../support/system.js';

const fieldsOf = ({ httpStatus, grpcStatus, retryAfterMs, details }) => ({
  httpStatus,
  grpcStatus,
  retryAfterMs,
  details,
});

test.each([
  ['an envelope', {}],
  ['a bare request', { http: { envelope: false } }],
  ['a route', { methods: routes({ get: 'GET /a' }) }],
])('an HTTP error to %s has its status, wait and body', async (_, format) => {
  let reply;
  const { endpoint } = await restServer((_, response) =>
    response.writeHead(reply.status, reply.headers).end(reply.body),
  );
  const manager = await loadOne({ endpoint, retry: NO_RETRY, circuit_breaker: OFF, ...format });
  const fields = async (status, headers, body?) => {
    reply = { status, headers, body };
    return fieldsOf(await failure(manager.execute('p', {})));
  };
  const details = async (type, body) => (await fields(400, { 'content-type': type }, body)).details;
  expect(await fields(429, { ...JSON_TYPE, 'retry-after': '2' }, '{"a":1}')).toEqual({
    httpStatus: 429,
    retryAfterMs: 2000,
    details: { a: 1 },
  });
  expect(await fields(302, { location: '/b' })).toEqual({ httpStatus: 302 });
  expect(await details('application/problem+json', '[1]')).toEqual([1]);
  expect(await details('application/json', '{"a"')).toBe('{"a"');
  expect(await details('text/plain', '{"a":1}')).toEqual({ a: 1 });
  expect(await details('text/html', '<p>')).toBe('<p>');
  expect(await details('application/x-protobuf', 'a')).toEqual(Buffer.from('a'));
  const long = await details('text/plain', 'a'.repeat(1 << 20));
  expect(long).toMatch(/^a+$/);
  expect(long.length).toBeLessThanOrEqual(64 * 1024);
});

test("a gRPC server's status has its number, wait and trailers, after retries too", async () => {
  let status;
  const { endpoint } = await grpcServer({
    '/plugin.PluginService/Execute': (_, callback) => callback(status),
  });
  const manager = await loadOne({ endpoint, idempotent: true, circuit_breaker: OFF });
  const metadata = new grpc.Metadata();
  metadata.set('grpc-retry-pushback-ms', '3');
  metadata.set('why-bin', Buffer.from([255, 0]));
  metadata.add('why-bin', Buffer.from([1]));
  metadata.set('one-bin', Buffer.from([2]));
  metadata.set('user', 'hunter2');
  status = { code: grpc.status.UNAVAILABLE, details: 'Connection dropped', metadata };
  const error = await failure(manager.execute('p', {}));
  expect(error.attempts).toBe(4);
  expect(fieldsOf(error)).toEqual({
    grpcStatus: 14,
    retryAfterMs: 3,
    details: {
      'grpc-retry-pushback-ms': '3',
      'why-bin': [Buffer.from([255, 0]), Buffer.from([1])],
      'one-bin': Buffer.from([2]),
      user: 'hunter2',
    },
  });
  expect(inspect([error, manager.logs], { depth: null })).not.toContain('hunter2');
  for (const code of [grpc.status.NOT_FOUND, grpc.status.DEADLINE_EXCEEDED]) {
    status = { code, details: 'no' };
    expect(fieldsOf(await failure(manager.execute('p', {})))).toEqual({
      grpcStatus: code,
      details: {},
    });
  }
});

test('a status that no gRPC server sent gives no grpcStatus', async () => {
  let onCall;
  const { endpoint } = await http2Server((stream) => onCall(stream));
  const manager = await loadOne({
    endpoint,
    retry: NO_RETRY,
    circuit_breaker: OFF,
    connection: { max_message_bytes: 1000 },
  });
  const fields = async (handler) => {
    onCall = handler;
    return fieldsOf(await failure(manager.execute('p', {})));
  };
  const afterHead = (then) => (stream) => {
    stream.respond(GRPC_HEAD, { waitForTrailers: true });
    then(stream);
  };
  const trailers = (sent) =>
    afterHead((stream) => stream.on('wantTrailers', () => stream.sendTrailers(sent)).end());
  expect(await fields(trailers({ 'grpc-status': 5 }))).toEqual({ grpcStatus: 5, details: {} });
  expect(await fields(trailers({ 'grpc-status': 0 }))).toEqual({});
  expect(await fields(afterHead((stream) => stream.write(Buffer.from([0, 0, 1, 0, 0]))))).toEqual(
    {},
  );
  expect(await fields(afterHead((stream) => stream.write('\0', () => stream.destroy())))).toEqual(
    {},
  );
  const proxy = (stream) =>
    stream.respond({ ':status': 429, 'retry-after': 1 }, { endStream: true });
  expect(await fields(proxy)).toEqual({ httpStatus: 429, retryAfterMs: 1000 });
});

test.runIf(FULL)(
  'the fields survive retries in a group, and the body is in no output',
  async () => {
    const server = await restServer(({ url }, response) =>
      response
        .writeHead(503, { ...JSON_TYPE, 'retry-after': '0.002' })
        .end(JSON.stringify({ message: `cannot serve ${url}`, owner: 'hunter2-body' })),
    );
    const methods = routes({ get: 'GET /users/{id}?key=hunter2-key' });
    const config = {
      default_retry: { initial_interval: '1ms', max_interval: '5ms' },
      plugins: ['a', 'b'].map((name) => ({ name, endpoint: server.endpoint, methods })),
      groups: [{ name: 'g', members: ['a', 'b'] }],
    };
    const port = await freePort();
    const manager = await load({ ...config, log_level: 'debug', metrics_port: port });
    const request = { id: 'hunter2-id' };
    const error = await failure(manager.execute('g', request, { method: 'get' }));
    expect(error.attempts).toBe(4);
    expect(fieldsOf(error)).toEqual({
      httpStatus: 503,
      retryAfterMs: 2,
      details: {
        message: 'cannot serve /v1/users/hunter2-id?key=hunter2-key',
        owner: 'hunter2-body',
      },
    });
    expect(Object.keys(error)).not.toContain('details');
    expect('status' in error || 'statusCode' in error).toBe(false);

    const file = write(join(tempDir(), 'plugins.json'), config);
    const call = ['--config', file, 'call', 'g', JSON.stringify(request)];
    const [plain, json, printed] = await Promise.all(
      [call, ['--json', ...call], ['--json', 'validate', file]].map((args) => cli(args)),
    );
    const page = await (await fetch(`http://127.0.0.1:${port}/`)).text();
    const outputs = [
      JSON.stringify(error),
      ...[error, manager.logs, plain, json].map((one) => inspect(one, { depth: null })),
      page,
    ];
    for (const output of outputs) {
      expect(output).toMatch(/HTTP 503|"httpStatus":503/);
      expect(output).not.toContain('hunter2');
    }
    expect(printed.stdout).toContain('GET /users/{id}?key=***');
    expect(printed.stdout).not.toContain('hunter2');
  },
);
