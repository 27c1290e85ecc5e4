import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Doubt } from '../../src/transports/unix/doubt.js';
import {
  failure,
  fakeTime,
  loadOne,
  OFF,
  outcome,
  pluginOf,
  times,
  until,
} from '../support/managers.js';
import { listening, sdkServer, unixServer } from '../support/servers.js';
import { tempDir } from '../support/system.js';

const onExecute = (answer) => (request, socket) =>
  request.type === 'execute' ? answer(request, socket) : undefined;
const echo = onExecute(({ data }) => ({ success: true, data }));

async function setUp(answer, policy = {}) {
  const server = await unixServer(answer);
  const manager = await loadOne({ endpoint: server.endpoint, health_check: OFF, ...policy });
  const executed = () => server.requests.filter(({ type }) => type === 'execute');
  return {
    server,
    manager,
    executed,
    call: (request = {}, options?) => manager.execute('p', request, options),
  };
}

test("a call is written in go-plugins' format, with a wire id of its own", async () => {
  const { executed, call } = await setUp(echo, {
    auth: { method: 'api-key', api_key: 'k', headers: { 'X-Team': 't' } },
  });
  await call({ a: 1 }, { requestId: 'r1', headers: { 'x-api-key': 'mine', tenant: 'a' } });
  await call({}, { requestId: 'r1' });
  const [first, second] = executed();
  expect(first).toEqual({
    type: 'execute',
    accept: 'msgpack',
    request_id: expect.any(String),
    data: { a: 1 },
    headers: { 'x-request-id': 'r1', 'X-API-Key': 'k', 'X-Team': 't', tenant: 'a' },
    timeout_ms: expect.any(Number),
  });
  expect(second.headers).toEqual({ 'x-request-id': 'r1', 'X-API-Key': 'k', 'X-Team': 't' });
  expect(second.request_id).not.toBe(first.request_id);
});

test.each([
  [
    'an error reply',
    () => ({ success: false, error: 'no', headers: { 'X-Error-Code': 'NO' } }),
    { failureClass: 'refused', pluginCode: 'NO' },
  ],
  [
    'an error with no id',
    () => ({ request_id: '', success: false, error: 'unreadable' }),
    { message: 'p: unreadable' },
  ],
  ['garbage', (_, socket) => socket.write('garbage\n'), { code: 'TRANSPORT_1303' }],
  ['an unknown id', () => ({ request_id: 'other', success: true }), { code: 'TRANSPORT_1303' }],

  ['a reply that is cut short', (_, socket) => socket.end('{"succ'), { code: 'TRANSPORT_1303' }],
  [
    'a line that never ends',
    (_, socket) => socket.write('x'.repeat(20_000)),
    { code: 'PLUGIN_1207' },
  ],
])('%s gives a coded error', async (_, answer, expected) => {
  const { call } = await setUp(onExecute(answer), { connection: { max_message_bytes: 10_000 } });
  expect(await failure(call())).toMatchObject({ ...expected, attempts: 1 });
});

test("a reply with an earlier call's id is dropped", async () => {
  const { call } = await setUp(
    onExecute(({ request_id }) => ({ request_id: String(request_id - 1), success: true })),
  );
  expect(await outcome(call({}, { timeout: 200 }))).toBe('PLUGIN_1204');
});

test('a failed health reply means degraded', async () => {
  const { manager } = await setUp(
    ({ type }) => (type === 'health' ? { success: false, error: 'tired' } : undefined),
    { health_check: {} },
  );
  await expect
    .poll(() => manager.health().p)
    .toMatchObject({ status: 'degraded', message: 'tired' });
});

test('the pool keeps to max_connections and max_idle_connections', async () => {
  const { server, call } = await setUp(echo, {
    connection: { max_connections: 4, max_idle_connections: 2, idle_timeout: '1h' },
  });
  expect(await times(100, (i) => call(i))).toEqual([...Array(100).keys()]);
  // One more asked for `info`.
  expect(server.accepted).toBe(5);
  await expect.poll(() => server.sockets.size).toBe(2);
});

test.each([{ keep_alive: false, idle_timeout: '1h' }, { idle_timeout: 10 }])(
  '%j leaves no connection open',
  async (connection) => {
    const { server, call } = await setUp(echo, { connection });
    await times(3, () => call());
    await expect.poll(() => server.sockets.size, { timeout: 3900 }).toBe(0);
  },
);

test('a connection whose call timed out is dropped, and a queued call is never sent late', async () => {
  const { server, executed, call } = await setUp(
    onExecute(({ data }) => (data === 'ignore' ? undefined : { success: true })),
    { connection: { max_connections: 1 } },
  );
  await call('first');
  const controller = new AbortController();
  const ignored = failure(call('ignore', { signal: controller.signal }));
  expect(await failure(call('queued', { timeout: 20 }))).toMatchObject({
    code: 'PLUGIN_1204',
    failureClass: 'stopped',
  });
  await until(() => executed().length === 2);
  controller.abort();
  await ignored;
  await call('last');
  expect(executed().map(({ data }) => data)).toEqual(['first', 'ignore', 'last']);
  expect(server.accepted).toBe(3);
});

test('calls share one connection when the server offers that, and a cancel is sent', async () => {
  const { server, call } = await setUp(({ type, data }) => {
    if (type === 'info') return { success: true, data: { capabilities: ['multiplex'] } };
    return type === 'cancel' || data === 'ignore' ? 'nothing' : { success: true, data };
  });
  await times(50, (i) => call(i));
  expect(await outcome(call('ignore', { timeout: 50 }))).toBe('PLUGIN_1204');
  await expect
    .poll(() => server.requests.at(-1))
    .toEqual({
      type: 'cancel',
      request_id:
        server.requests.findLast(({ data }) => data === 'ignore')?.request_id ?? expect.any(String),
    });
  expect(server.accepted).toBe(1);
});

test.each([
  ['is frozen', () => 'nothing'],
  ['is cut off', (socket) => socket.destroy()],
  ['is garbled', (socket) => socket.write('}{\n')],
])('a server that %s when first asked is asked again, and then shared', async (_, fail) => {
  let asked = 0;
  const { call } = await setUp(({ type, callbacks }, socket) => {
    if (type !== 'info') return { success: true, data: callbacks === true };
    const info = { capabilities: ['multiplex'], encodings: ['msgpack'] };
    return asked++ === 0 ? fail(socket) : { success: true, data: info };
  });
  expect(await call()).toBe(false);
  await expect.poll(call).toBe(true);
  expect(asked).toBe(2);
});

test('a server that never answers info is asked less and less often', async () => {
  const advance = fakeTime();
  const doubt = new Doubt();
  let asked = 0;
  for (let second = 0; second < 1000; second++) {
    doubt.heardReply(async () => void asked++);
    await advance(1000);
  }
  expect(asked).toBe(11);
});

test('a server that hangs up after each reply gets a new connection for each call', async () => {
  const { call } = await setUp(({ request_id, data }, socket) =>
    socket.end(`${JSON.stringify({ request_id, success: true, data })}\n`),
  );
  for (let i = 0; i < 6; i++) expect(await call(i)).toBe(i);
});

test('a server may come back as the other kind', async () => {
  const path = join(tempDir(), 's.sock');
  const first = await sdkServer(
    pluginOf('a', () => 'sdk'),
    { transport: 'unix', path },
  );
  const manager = await loadOne({ endpoint: first.endpoint, idempotent: true, health_check: OFF });
  expect(await manager.execute('p', {})).toBe('sdk');
  await first.close();
  const second = await unixServer(echo, path);
  expect(await times(3, (i) => manager.execute('p', i))).toEqual([0, 1, 2]);
  await times(3, (i) => manager.execute('p', i));
  expect(second.accepted).toBeGreaterThan(2);
});

test('a mute peer fails calls on time, and a real server on its path is used', async () => {
  const path = join(tempDir(), 's.sock');
  const mute = await listening(createServer(), path);
  const manager = await loadOne({
    transport: 'unix',
    endpoint: path,
    health_check: OFF,
    circuit_breaker: OFF,
  });
  expect(await outcome(manager.execute('p', {}, { timeout: 50 }))).toBe('PLUGIN_1204');
  mute.server.close();
  await unixServer(echo, path);
  await expect.poll(() => manager.execute('p', 'real', { timeout: 500 })).toBe('real');
});

test('an over-long socket path is refused with the limit', async () => {
  const error = await failure(loadOne({ transport: 'unix', endpoint: `/tmp/${'x'.repeat(120)}` }));
  expect(error).toMatchObject({
    code: 'PLUGIN_1005',
    message: expect.stringMatching(/limit of 10[48]/),
  });
});
