import { createServer } from 'node:net';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { describe, expect, test, vi } from 'vitest';
import { openBuiltIn } from '../../src/transports/built-in.js';
import { testPki } from '../support/certificates.js';
import { resolveObject } from '../support/configs.js';
import { failure, load, loadOne, NO_RETRY, OFF, steadyLoad, until } from '../support/managers.js';
import { proxyServer, recordingPlugin, SCHEMES } from '../support/proxies.js';
import { httpServer, listening } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { freePort, runModule, tempDir, write } from '../support/system.js';

const LOGIN = `Basic ${btoa('svc:open/sesame')}`;
const withLogin = (url) => url.replace('://', '://svc:open%2Fsesame@');
const QUIET = { retry: NO_RETRY, health_check: OFF };

describe.each(SCHEMES)('%s', (scheme) => {
  const usesTls = /https|tls/.test(scheme);

  test("socket_path keeps the endpoint's name, and leaves the default proxy out", async () => {
    const folder = tempDir();
    const plugin = await recordingPlugin(scheme, join(folder, 'a b#.sock'));
    const proxy = await proxyServer();
    const keys = plugin.keys('plugin.test:8123');
    const auth = { ...keys.auth, method: 'bearer', token: 'the-token' };
    const manager = await load(
      write(join(folder, 'plugins.json'), {
        default_connection: { proxy: proxy.url },
        plugins: [{ name: 'p', ...keys, auth, socket_path: 'a b#.sock' }],
      }),
    );
    expect(await manager.execute('p', {})).toBe(1);
    await until(() => plugin.seen.some(({ isCall }) => !isCall));
    for (const { host, servername } of plugin.seen)
      expect([host, servername]).toEqual(['plugin.test:8123', usesTls ? 'plugin.test' : undefined]);
    expect(proxy.accepted).toBe(0);
    expect(manager.logged(/in clear|no effect/)).toEqual([]);
  });

  test('a proxy gets the name and the login, and the plugin gets no login', async () => {
    const [plugin, proxy] = [await recordingPlugin(scheme), await proxyServer()];
    const host = `plugin.test:${plugin.port}`;
    const connection = { proxy: withLogin(proxy.url), max_connections: 1 };
    const manager = await loadOne({ ...plugin.keys(host), ...QUIET, connection });
    for (let i = 0; i < 3; i++) expect(await manager.execute('p', {})).toBe(1);
    expect(proxy.asked).toContainEqual(
      scheme === 'http'
        ? { method: 'POST', url: `http://${host}/`, login: LOGIN }
        : { method: 'CONNECT', url: host, login: LOGIN },
    );
    expect(plugin.calls().map((call) => call.host)).toEqual([host, host, host]);
    expect(inspect(plugin.seen, { depth: 4 })).not.toContain(LOGIN);
    expect(proxy.accepted).toBe(1);
    await manager.shutdown();
    await until(() => proxy.sockets.size === 0);
  });

  test('a proxy that is down, refuses, stalls or is untrusted gives not_sent', async () => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    const raw = async (onData) => {
      const state = await listening(createServer((s) => s.on('data', () => onData(s))));
      return { ...state, url: `http://127.0.0.1:${state.port}` };
    };
    const refusing = (head) => raw((s) => s.write(`HTTP/1.1 ${head}\r\ncontent-length: 0\r\n\r\n`));
    const stalling = await raw(() => {});
    const cases = [
      [{ url: `http://127.0.0.1:${await freePort()}` }, /ECONNREFUSED/],
      [await refusing('407 No'), /HTTP 407 .* password in connection\.proxy/],
      [await refusing('403 No\r\nX-Squid-Error: ERR_ACCESS_DENIED 0'), /HTTP 403 .* allows/],
      [{ ...stalling, url: stalling.url.replace('http', 'https') }, /no connection within/],
      [await proxyServer((await testPki()).server), /certificate/],
    ];
    // Plain HTTP is sent with no tunnel, so these two prove nothing about such a call.
    if (scheme !== 'http')
      cases.push([stalling, /no connection within/], [await raw((s) => s.end()), /hang up/]);
    for (const [{ url, sockets }, reason] of cases) {
      const connection_timeout = reason.source.includes('within') ? 50 : 10_000;
      const connection = { proxy: withLogin(url), connection_timeout };
      const manager = await loadOne({
        endpoint: `${scheme}://plugin.test:1`,
        ...QUIET,
        connection,
      });
      const error = await failure(manager.execute('p', {}));
      expect(error).toMatchObject({ failureClass: 'not_sent' });
      expect(error.message).toMatch(reason);
      expect(error.message).toContain(`through the proxy ${url}`);
      expect(inspect([error, manager.logs], { depth: 9 })).not.toMatch(/sesame|c3Zj/);
      await until(() => !sockets?.size);
    }
  });
});

test.each(['https', 'grpc-tls'])(
  "%s wants the endpoint's name in the certificate",
  async (scheme) => {
    vi.stubEnv('NODE_TLS_REJECT_UNAUTHORIZED', '0');
    const socket_path = join(tempDir(), 's.sock');
    const [local, far] = [
      await recordingPlugin(scheme, socket_path),
      await recordingPlugin(scheme),
    ];
    for (const keys of [
      { ...local.keys('other.test:1'), socket_path },
      { ...far.keys(`other.test:${far.port}`), connection: { proxy: (await proxyServer()).url } },
    ]) {
      expect(await failure((await loadOne({ ...keys, ...QUIET })).execute('p', {}))).toMatchObject({
        failureClass: 'not_sent',
        message: expect.stringContaining('altnames'),
      });
    }
  },
);

test.runIf(FULL)(
  'an https proxy carries every scheme, and the process then exits by itself',
  async () => {
    const pki = await testPki();
    const proxy = await proxyServer(pki.server);
    const plugins = [];
    for (const name of SCHEMES) {
      const plugin = await recordingPlugin(name);
      plugins.push({ name, ...plugin.keys(`plugin.test:${plugin.port}`) });
    }
    const config = { default_connection: { proxy: proxy.url }, plugins };
    const { code, stdout } = await runModule(
      `import { Manager } from 'plugyard';
    const manager = new Manager();
    await manager.loadFromConfig(${JSON.stringify(config)});
    for (const name of ${JSON.stringify(SCHEMES)}) console.log(await manager.execute(name, {}));`,
      { env: { ...process.env, NODE_EXTRA_CA_CERTS: pki.caFile } },
    );
    expect({ code, stdout }).toEqual({ code: 0, stdout: '1\n1\n1\n1\n' });
  },
);

test("a plugin's own 403 stays a refusal behind a proxy", async () => {
  const { endpoint } = await httpServer((_, response) => void response.writeHead(403).end());
  const manager = await loadOne({ endpoint, connection: { proxy: (await proxyServer()).url } });
  expect(await failure(manager.execute('p', {}))).toMatchObject({ failureClass: 'refused' });
});

test('a health URL at another origin takes the proxy, but not the socket', async () => {
  const socket_path = join(tempDir(), 's.sock');
  const plugin = await recordingPlugin('http', socket_path);
  const [monitor, proxy] = [await recordingPlugin('http'), await proxyServer()];
  const health_check = { endpoint: `http://127.0.0.1:${monitor.port}/up` };
  await loadOne({ ...plugin.keys('plugin.test'), socket_path, health_check });
  await until(() => monitor.seen.length > 0);
  const connection = { proxy: proxy.url };
  await loadOne({ ...monitor.keys(`plugin.test:${monitor.port}`), connection, health_check });
  await until(() => proxy.asked.some(({ url }) => url === health_check.endpoint));
  expect(monitor.seen[0].host).toBe(`127.0.0.1:${monitor.port}`);
  expect(plugin.seen.filter(({ host }) => host !== 'plugin.test')).toEqual([]);
});

test.each(['http', 'grpc'])(
  'a reload moves %s between routes, and loses no call',
  async (scheme) => {
    const socket_path = join(tempDir(), 's.sock');
    const [far, local] = [
      await recordingPlugin(scheme),
      await recordingPlugin(scheme, socket_path),
    ];
    const proxy = await proxyServer();
    const file = join(tempDir(), 'plugins.json');
    const configure = (keys) =>
      write(file, {
        default_connection: { proxy: proxy.url },
        plugins: [{ name: 'p', ...far.keys(`127.0.0.1:${far.port}`), retry: NO_RETRY, ...keys }],
      });
    const manager = await load(configure({}));
    const traffic = steadyLoad(4, () => manager.execute('p', {}));
    await traffic.moreSuccesses(20);
    expect(proxy.asked).not.toEqual([]);
    const reload = async (keys) => {
      await manager.loadFromConfig(configure(keys));
      await traffic.moreSuccesses(20);
    };
    await reload({ connection: { proxy: 'none' } });
    await until(() => proxy.sockets.size === 0);
    await reload({ socket_path });
    const { accepted } = local;
    await reload({ socket_path, connection: { max_age: '20ms' } });
    await until(() => local.accepted > accepted + 10);
    const { errors, successes } = await traffic.stop();
    expect(errors).toEqual([]);
    expect(far.calls().length + local.calls().length).toBe(successes);
  },
);

test('credentials for a loopback endpoint go in clear if the proxy is elsewhere', async () => {
  const warnOnce = vi.fn();
  const { plugins } = await resolveObject({
    default_connection: { proxy: 'http://proxy.test:3128' },
    plugins: [{ name: 'p', endpoint: 'http://svc:sesame@127.0.0.1:1' }],
  });
  // A transport that is only opened connects to nothing.
  await (await openBuiltIn({ config: plugins[0], warnOnce })).close();
  expect(warnOnce.mock.calls).toEqual([[expect.stringContaining('in clear to proxy.test')]]);
});
