import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync, rmSync, statSync } from 'node:fs';
import { connect } from 'node:net';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import grpc from '@grpc/grpc-js';
import { expect, onTestFinished, test, vi } from 'vitest';
import { serve } from '../../src/sdk/index.js';
import { failure, load, loadOne, pluginOf, steadyLoad, until } from '../support/managers.js';
import { sdkServer, SUBJECT, subject } from '../support/servers.js';
import { run, runModule, tempDir, write } from '../support/system.js';

const echo = pluginOf('echo', (request) => request);
const jsonLines = (text) =>
  text
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));

test('on stdio, bad lines get errors, good ones replies, and the end of stdin finishes the rest', async () => {
  const call = (id, payload) => JSON.stringify({ id, method: 'execute', payload });
  const input = [
    'garbage',
    '[1]',
    '{"id":"a","method":"nope"}',
    call('b', { op: 'echo', value: 'x'.repeat(500) }),
    call('c', { op: 'sleep', ms: 50, value: 1 }),
  ].join('\n');
  const { code, stdout } = await run(process.execPath, [SUBJECT, '{"maxMessageBytes":200}'], {
    input,
  });
  expect(code).toBe(0);
  expect(jsonLines(stdout)).toMatchObject([
    { id: '', error_code: 'MALFORMED' },
    { id: '', error_code: 'MALFORMED' },
    { id: 'a', error_code: 'MALFORMED' },
    { id: 'b', error_code: 'PLUGIN_1207' },
    { id: 'c', result: 1 },
  ]);
});

test('a plugin on stdio loads no library', async () => {
  const code = `import { createRequire } from 'node:module';
    import { serve } from 'plugyard/sdk';
    await serve({ info: { name: 'a', version: '1' }, execute() {} });
    console.error(JSON.stringify(Object.keys(createRequire(import.meta.url).cache)));`;
  expect((await runModule(code)).stderr.trim()).toBe('[]');
});

test('over HTTP, malformed and oversized requests get errors and the server goes on', async () => {
  const { endpoint } = await sdkServer(echo, { transport: 'http', maxMessageBytes: 200 });
  const post = async (body) => (await fetch(endpoint, { method: 'POST', body })).status;
  expect([
    await post('{oops'),
    await post('null'),
    await post('x'.repeat(100_000)),
    await post('{"data":1,"headers":7,"timeout":[]}'),
  ]).toEqual([400, 400, 413, 200]);
  expect((await fetch(`${endpoint}/nothing`)).status).toBe(404);
});

test('over a Unix socket, so do they, also for a caller that has closed its side', async () => {
  const { endpoint } = await sdkServer(echo, { transport: 'unix', maxMessageBytes: 200 });
  const socket = connect(endpoint.replace('unix://', ''));
  socket.end(
    `oops\n{"data":"${'x'.repeat(500)}","request_id":"big"}\n{"type":"ping","request_id":"1"}\n{"type":"execute","request_id":"2","data":5}`,
  );
  const replies = [];
  for await (const line of createInterface({ input: socket })) replies.push(JSON.parse(line));
  expect(replies).toMatchObject([
    { success: false },
    { request_id: 'big', headers: { 'X-Error-Code': 'PLUGIN_1207' } },
    { type: 'ping', success: true },
    { type: 'execute', request_id: '2', success: true, data: 5 },
  ]);
});

test('over gRPC, so do they', async () => {
  const { endpoint } = await sdkServer(echo, { transport: 'grpc', maxMessageBytes: 200 });
  const client = new grpc.Client(
    endpoint.replace('grpc://', ''),
    grpc.credentials.createInsecure(),
    { 'grpc.enable_http_proxy': 0 },
  );
  onTestFinished(() => client.close());
  const asIs = (bytes) => bytes;
  const send = (bytes) =>
    new Promise((resolve) =>
      client.makeUnaryRequest(
        '/plugin.PluginService/Execute',
        asIs,
        asIs,
        Buffer.from(bytes),
        (error) => resolve(grpc.status[error?.code ?? 0]),
      ),
    );
  expect([
    await send([10, 1, 123]),
    await send([10, 99]),
    await send(Array(500).fill(0)),
    await send([10, 1, 49]),
  ]).toEqual(['INVALID_ARGUMENT', 'INTERNAL', 'RESOURCE_EXHAUSTED', 'OK']);
});

test.each(['http', 'grpc', 'unix'])(
  "over %s, a request past the plugin's own limit is PLUGIN_1207",
  async (transport) => {
    const { endpoint } = await sdkServer(echo, { transport, maxMessageBytes: 500 });
    expect(
      await failure((await loadOne({ endpoint })).execute('p', 'x'.repeat(1000))),
    ).toMatchObject({ code: 'PLUGIN_1207', failureClass: 'refused' });
  },
);

test.each(['http', 'grpc', 'unix'])(
  'over %s, close() drains and then closes the plugin',
  async (transport) => {
    let finish;
    const close = vi.fn();
    const server = await sdkServer(
      pluginOf('a', () => new Promise((resolve) => (finish = resolve)), { close }),
      { transport },
    );
    const reply = (await loadOne({ endpoint: server.endpoint })).execute('p', {});
    await until(() => finish);
    const closed = server.close();
    await new Promise((resolve) => setImmediate(resolve));
    expect(close).not.toHaveBeenCalled();
    finish('done');
    expect(await reply).toBe('done');
    await closed;
    expect(close).toHaveBeenCalledOnce();
  },
);

test.each(['http', 'grpc', 'unix'])(
  'over %s, a server that closes under load costs a group no call',
  async (transport) => {
    const [leaving, staying] = [
      await sdkServer(echo, { transport }),
      await sdkServer(echo, { transport }),
    ];
    const plugins = [leaving, staying].map(({ endpoint }, i) => ({
      name: `p${i}`,
      endpoint,
      connection: { max_connections: 4 },
    }));
    const manager = await load({ plugins, groups: [{ name: 'g', members: ['p0', 'p1'] }] });
    const traffic = steadyLoad(20, (i) => manager.execute('g', i));
    await traffic.moreSuccesses(200);
    await leaving.close();
    await traffic.moreSuccesses(200);
    expect((await traffic.stop()).errors).toEqual([]);
  },
);

test("close() leaves a successor's socket alone", async () => {
  const path = join(tempDir(), 's.sock');
  const old = await sdkServer(echo, { transport: 'unix', path });
  rmSync(path);
  await sdkServer(echo, { transport: 'unix', path });
  await old.close();
  expect(existsSync(path)).toBe(true);
});

test('the socket is for its owner only, and is gone after close()', async () => {
  const path = join(tempDir(), 's.sock');
  const server = await sdkServer(echo, { transport: 'unix', path });
  expect(statSync(path).mode & 0o777).toBe(0o600);
  await server.close();
  expect(readdirSync(dirname(path))).toEqual([]);
});

test('a stale socket is replaced, but never a live one or another file', async () => {
  const other = await subject('unix');
  const path = other.config.endpoint.replace('unix://', '');
  expect((await failure(serve(echo, { transport: 'unix', path }))).message).toContain(
    'another server',
  );
  await other.kill();
  expect(existsSync(path)).toBe(true);
  await sdkServer(echo, { transport: 'unix', path });
  const socket = connect(path);
  await once(socket, 'connect');
  socket.destroy();

  const file = write(join(tempDir(), 'data'), 'precious');
  expect((await failure(serve(echo, { transport: 'unix', path: file }))).message).toContain(
    'not a socket',
  );
  expect(readFileSync(file, 'utf8')).toBe('precious');
});

test.each([
  [{ transport: 'pigeon' }, 'transport must be'],
  [{ auth: { method: 'bearer', token: 't' } }, 'no option "auth"'],
  [{ transport: 'http', auth: { method: 'bearer', token: undefined } }, 'auth.token is missing'],
  [{ transport: 'grpc', auth: { method: 'custom', headers: {} } }, 'auth.headers is missing'],
  [{ transport: 'http', auth: { method: 'mtls' } }, 'mtls needs'],
  [{ transport: 'unix', path: `/tmp/${'x'.repeat(120)}` }, 'limit of'],
  [{ transport: 'hashicorp' }, 'magic_cookie_key'],
])('serve refuses %j', async (options, text) => {
  expect(await failure(serve(echo, options))).toMatchObject({
    code: 'PLUGIN_1011',
    message: expect.stringContaining(text),
  });
});

test.each(['http', 'grpc'])('a port that is taken fails serve over %s', async (transport) => {
  const port = Number(new URL((await sdkServer(echo, { transport: 'http' })).endpoint).port);
  expect((await failure(serve(echo, { transport, port }))).message).toContain(
    `cannot listen on 127.0.0.1:${port}`,
  );
});
