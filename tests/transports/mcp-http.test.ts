import { createServer } from 'node:http';
import { describe, expect, test } from 'vitest';
import { testPki } from '../support/certificates.js';
import { failure, loadOne, NO_RETRY, OFF, times, until } from '../support/managers.js';
import { event, EVENTS, json, said, sessionServer, statelessServer } from '../support/mcp-http.js';
import { proxyServer } from '../support/proxies.js';
import { listening } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { freePort, runModule } from '../support/system.js';

async function connect(endpoint, keys = {}) {
  const policy = { retry: NO_RETRY, circuit_breaker: OFF, health_check: OFF };
  const manager = await loadOne({ endpoint, protocol: 'mcp', ...policy, ...keys });
  const call = (method, request = {}, options = {}) =>
    manager.execute('p', request, { method, ...options });
  const tools = () => manager.getPlugin('p').methods?.map(({ name }) => name) ?? [];
  return { manager, call, tools };
}

/** A tool that answers when told to. */
function heldTool() {
  const held = new Map();
  const tool = ({ id }, response) => {
    held.set(response, id);
    response.on('close', () => held.delete(response));
  };
  const release = () => held.forEach((id, out) => json(out, 200, { id, result: said('late') }));
  return { held, tool, release };
}

test('the tools are known after the load, also with health checks off', async () => {
  const { tools } = await connect((await sessionServer({})).endpoint);
  await expect.poll(tools).toContain('ok');
});

describe('requests', () => {
  test('all carry the credentials, through TLS and a proxy, and a call adds its headers', async () => {
    const [pki, proxy] = [await testPki(), await proxyServer()];
    const server = await sessionServer({}, { tls: pki.server });
    const { manager, call } = await connect(`${server.endpoint}?v=1`, {
      auth: { method: 'bearer', token: 'sesame', ca_file: pki.caFile },
      connection: { proxy: proxy.url },
    });
    const traceparent = `00-${'a'.repeat(32)}-${'b'.repeat(16)}-01`;
    const headers = { 'x-tenant': 't', traceparent, 'mcp-session-id': 'x', authorization: 'x' };
    expect(await call('ok', {}, { headers, requestId: 'r1' })).toEqual(said('ok'));
    await until(() => server.standing.size === 1);
    await manager.shutdown();

    const [sent] = server.got('tools/call');
    expect(sent.headers).toMatchObject({ 'x-tenant': 't', traceparent, 'x-request-id': 'r1' });
    expect(sent.session).toBe('s1');
    expect(Object.keys(sent.headers).join()).not.toContain('plugyard');
    const targets = server.seen.map(({ url, headers }) => `${url} ${headers.authorization}`);
    expect(new Set(targets)).toEqual(new Set(['/mcp?v=1 Bearer sesame']));
    expect(proxy.asked).toHaveLength(server.accepted);
    expect(server.got('DELETE')).toMatchObject([{ session: 's1' }]);
    await until(() => server.sockets.size === 0);
  });

  test('the stateless revision calls, streams, cancels and follows its tools', async () => {
    const server = await statelessServer();
    const { manager, call, tools } = await connect(server.url);
    const echoed = await call('echo', { region: 'eu' });
    expect(echoed.structuredContent.args).toEqual({ region: 'eu' });
    const items = [];
    for await (const item of manager.stream('p', { steps: 2 }, { method: 'progress' }))
      items.push(Object.keys(item)[0]);
    expect(items).toEqual(['progress', 'progress', 'result']);

    const abort = new AbortController();
    const hung = failure(call('hang', {}, { signal: abort.signal }));
    await until(() => server.state.hanging === 1);
    abort.abort();
    await hung;
    await until(() => server.state.cancelled === 1);
    await call('change', { add: 'fresh' });
    await until(() => tools().includes('fresh'));
  });

  test('statuses are classed as for any HTTP plugin, and none leads to a second request', async () => {
    const server = await sessionServer({
      status: (
        {
          params: {
            arguments: { status, headers },
          },
        },
        response,
      ) => json(response, status, { error: { code: -32603, message: 'no' } }, headers),
    });
    const { call } = await connect(server.endpoint);
    const challenge = `Bearer error="insufficient_scope", resource_metadata="${server.endpoint}/auth"`;
    const cases = [
      [307, { location: '/mcp/' }, { failureClass: 'refused' }],
      [400, {}, { failureClass: 'refused' }],
      [401, { 'www-authenticate': challenge }, { message: expect.stringContaining('auth') }],
      [403, { 'www-authenticate': challenge }, { message: expect.stringContaining('OAuth') }],
      [500, {}, { failureClass: 'failed', details: { error: { message: 'no' } } }],
      [429, { 'retry-after': '1' }, { failureClass: 'unavailable', retryAfterMs: 1000 }],
    ];
    for (const [status, headers, expected] of cases) {
      const error = await failure(call('status', { status, headers }));
      expect(error).toMatchObject({ httpStatus: status, ...expected });
    }
    expect(server.got('tools/call')).toHaveLength(cases.length);
    expect(server.seen.filter(({ url }) => url !== '/mcp')).toEqual([]);
  });

  test.each([
    ['ends', (out) => out.writeHead(200, EVENTS).end('id: 1\nretry: 1\ndata:\n\n'), /no result/],
    [
      'breaks',
      (out) => out.writeHead(200, EVENTS).write('id: 1\n\n', () => out.destroy()),
      /broke/,
    ],
    ['is only accepted', (out) => out.writeHead(202).end(), /empty HTTP 202/],
    ['is for another id', (out) => json(out, 200, { id: 999, result: {} }), /does not answer/],
    ['is no JSON-RPC', (out) => json(out, 200, { secret: 1 }), /not JSON-RPC$/],
  ])('a reply that %s fails its call at once, which is not repeated', async (_, reply, why) => {
    const server = await sessionServer({ bad: (_, response) => void reply(response) });
    const { call } = await connect(server.endpoint, { retry: { max_retries: 3 } });
    const error = await failure(call('bad'));
    expect(error).toMatchObject({ failureClass: 'failed', message: expect.stringMatching(why) });
    await call('ok');
    expect(server.got('tools/call')).toHaveLength(2);
    expect(server.seen.filter(({ headers }) => headers['last-event-id'])).toEqual([]);
  });

  test('the size limit holds for a request, a body and each event, but not for their sum', async () => {
    const text = 'x'.repeat(3000);
    const log = event({ method: 'notifications/message', params: { level: 'debug', data: text } });
    const server = await sessionServer({
      body: (_, out) =>
        out.writeHead(200, { 'content-type': 'application/json' }).write(text + text),
      event: (_, out) => out.writeHead(200, EVENTS).write(`data: ${text}${text}`),
      many: ({ id }, out) =>
        out.writeHead(200, EVENTS).end(log.repeat(5) + event({ id, result: said(text) })),
    });
    const { call } = await connect(server.endpoint, { connection: { max_message_bytes: 4096 } });
    for (const tool of ['body', 'event'])
      expect((await failure(call(tool))).message).toMatch(/reply is over the limit of 4096/);
    expect(await call('many')).toEqual(said(text));
    expect((await failure(call('ok', { a: text + text }))).message).toMatch(/request is \d+ bytes/);
    expect((await failure(call('ok', { a: 1n }))).message).toMatch(/cannot be written as JSON/);
    expect(server.got('tools/call')).toHaveLength(3);
  });

  test('only calls take up room, and a cancelled call frees its connection', async () => {
    const { held, tool, release } = heldTool();
    const server = await sessionServer({
      hold: tool,
      flow: (
        {
          params: {
            _meta: { progressToken },
          },
        },
        out,
      ) =>
        out
          .writeHead(200, EVENTS)
          .write(
            event({ method: 'notifications/progress', params: { progressToken, progress: 1 } }),
          ),
      unended: ({ id }, out) => out.writeHead(200, EVENTS).write(event({ id, result: said('a') })),
    });
    const { manager, call } = await connect(server.endpoint, {
      connection: { max_connections: 1 },
    });
    const stream = manager.stream('p', {}, { method: 'flow' })[Symbol.asyncIterator]();
    await stream.next();
    await until(() => server.standing.size === 1);

    const abort = new AbortController();
    const first = failure(call('hold', { n: 1 }, { signal: abort.signal }));
    const second = call('hold', { n: 2 });
    await until(() => held.size === 1);
    expect((await failure(call('ok', {}, { timeout: 50 }))).failureClass).toBe('stopped');
    abort.abort();
    await first;
    await until(() => server.got('tools/call').length === 3 && held.size === 1);
    await until(() => server.got('notifications/cancelled').length === 1);
    release();
    expect(await second).toEqual(said('late'));
    expect(await times(2, () => call('unended'))).toEqual([said('a'), said('a')]);
    await stream.return();
  });
});

describe('sessions', () => {
  test('a server that is down fails no load, and then gets one handshake for all calls', async () => {
    const port = await freePort();
    const { call, tools } = await connect(`http://127.0.0.1:${port}/mcp`);
    expect((await failure(call('ok'))).failureClass).toBe('not_sent');
    const server = await sessionServer({}, { port });
    await times(20, () => call('ok'));
    expect(server.got('initialize')).toHaveLength(1);
    expect(tools()).toEqual(['ok']);
  });

  test('a handshake that hangs holds no call past its deadline, and is given up', async () => {
    let hangs = true;
    const server = await sessionServer({}, { intercept: () => hangs });
    const { call } = await connect(server.endpoint, {
      connection: { connection_timeout: 300 },
      health_check: { enabled: false, timeout: 300 },
    });
    // The handshake that the load began must be over first.
    await failure(call('ok', {}, { timeout: 1000 }));
    const [hasty, patient] = [failure(call('ok', {}, { timeout: 20 })), failure(call('ok'))];
    expect((await hasty).failureClass).toBe('stopped');
    expect((await patient).message).toMatch(/did not finish the MCP handshake/);
    hangs = false;
    await call('ok');
    expect(server.got('tools/call')).toHaveLength(1);
  });

  test('a stale session is opened again with no retry, while its calls finish', async () => {
    const { held, tool, release } = heldTool();
    let runs = 0;
    const server = await sessionServer({ hold: tool, count: () => said(String(++runs)) });
    const { call } = await connect(server.endpoint);
    const slow = call('hold');
    await until(() => held.size === 1);
    server.sessions.clear();
    await times(5, () => call('count'));
    expect([runs, server.got('initialize').length]).toEqual([5, 2]);
    release();
    expect(await slow).toEqual(said('late'));
    await until(() => server.got('DELETE').length === 1 && server.standing.size === 1);
  });

  test('a server that loses every session gets a call three times, and runs it never', async () => {
    const intercept = ({ method }) => void (method === 'tools/call' && server.sessions.clear());
    const server = await sessionServer({}, { intercept });
    const { call } = await connect(server.endpoint);
    const error = await failure(call('ok'));
    expect(error).toMatchObject({ failureClass: 'not_sent', httpStatus: 404 });
    expect(error.message).toMatch(/route each Mcp-Session-Id/);
    expect(server.got('tools/call')).toHaveLength(3);
  });

  test('a lost session is no ill health', async () => {
    const server = await sessionServer();
    const health_check = { interval: 20, failure_limit: 1 };
    const { manager, call } = await connect(server.endpoint, { health_check });
    await call('ok');
    server.sessions.clear();
    await until(() => server.got('ping').filter(({ session }) => session === 's2').length > 1);
    expect(manager.events.health.filter(({ status }) => status !== 'healthy')).toEqual([]);
  });

  test('a server may come back on the other revision', async () => {
    const first = await sessionServer();
    const { port } = first;
    const { call, tools } = await connect(first.endpoint, { connection: { keep_alive: false } });
    await call('ok');
    first.close();
    const second = await statelessServer({ port });
    expect((await call('count')).structuredContent.runs).toBe(1);
    await second.close();
    await sessionServer({}, { port });
    expect(await call('ok')).toEqual(said('ok'));
    expect(tools()).toEqual(['ok']);
  });

  test('the standing stream tells of changes, and makes up for those missed while it was down', async () => {
    const server = await sessionServer();
    const { call, tools } = await connect(server.endpoint);
    await call('ok');
    await until(() => server.standing.size === 1);
    const [stream] = server.standing;
    server.tools.told = server.tools.ok;
    stream.write(event({ method: 'notifications/tools/list_changed' }));
    await until(() => tools().includes('told'));
    stream.destroy();
    server.tools.missed = server.tools.ok;
    await until(() => tools().includes('missed'));
    expect(server.got('GET')).toHaveLength(2);
  });

  test('a server that never answers DELETE does not hold up the shutdown', async () => {
    const server = await sessionServer({}, { intercept: ({ verb }) => verb === 'DELETE' });
    const { manager, call } = await connect(server.endpoint);
    await call('ok');
    await manager.shutdown();
    expect(server.got('DELETE')).toHaveLength(1);
    await until(() => server.sockets.size === 0);
  });

  test.runIf(FULL)(
    'streams that wait for notifications let the process exit, also while they are retried',
    async () => {
      const [sessions, stateless, gone] = await Promise.all([
        sessionServer(),
        statelessServer(),
        statelessServer(),
      ]);
      gone.server.on('request', ({ headers, socket }) => {
        if (headers['mcp-method'] === 'subscriptions/listen') socket.destroy();
      });
      const plugins = [sessions.endpoint, stateless.url, gone.url].map((endpoint, at) => ({
        name: `p${at}`,
        protocol: 'mcp',
        endpoint,
      }));
      const { code, stderr } = await runModule(
        `import { Manager } from 'plugyard';
      const manager = new Manager();
      await manager.loadFromConfig(${JSON.stringify({ plugins })});
      await manager.execute('p0', {}, { method: 'ok' });
      for (const name of ['p1', 'p2']) await manager.execute(name, {}, { method: 'echo' });`,
        { timeout: 20_000 },
      );
      expect(code, stderr).toBe(0);
      expect(sessions.got('GET')).toHaveLength(1);
    },
  );
});

test.each([
  ['a web page', (out) => out.writeHead(200, { 'content-type': 'text/html' }).end('<p>'), /no MCP/],
  ['other JSON', (out) => json(out, 200, { data: 1 }), /no MCP server/],
  ['no route', (out) => out.writeHead(404).end(), /no MCP server.*ends in \/mcp/],
  ['a login', (out) => out.writeHead(401).end(), /HTTP 401.*set the plugin's auth/],
  ['a redirect', (out) => out.writeHead(308, { location: '/new' }).end(), /not followed/],
])('an endpoint with %s gets an error that names the fix', async (_, reply, fix) => {
  const urls = new Set();
  const server = createServer(({ url }, response) => reply(response, urls.add(url)));
  const { call } = await connect(`http://127.0.0.1:${(await listening(server)).port}/`);
  expect((await failure(call('ok'))).message).toMatch(fix);
  expect([...urls]).toEqual(['/']);
});
