import { join } from 'node:path';
import { expect, test } from 'vitest';
import { resolveObject } from '../support/configs.js';
import { dnsServer } from '../support/dns.js';
import {
  failure,
  FAST_RETRY,
  load,
  loadOne,
  NO_RETRY,
  OFF,
  outcome,
  steadyLoad,
  tally,
  times,
  until,
} from '../support/managers.js';
import { said, sessionServer } from '../support/mcp-http.js';
import { recordingPlugin } from '../support/proxies.js';
import { httpServer, sdkServer } from '../support/servers.js';
import { freePort, ROOT, runModule, tempDir, write } from '../support/system.js';

const SRV = 'SRV _http._tcp.svc.test';

/** Replicas that answer with their number, unless `answer` says otherwise. */
const replicas = (count, answer = (id) => ({ data: id })) =>
  times(count, (id) => httpServer((call, response) => answer(id, response, call)));

/** Lists servers in DNS, and gives the keys of a plugin that follows them. */
async function listed(servers, settings = {}) {
  const dns = await dnsServer({ 'A pod.test': ['127.0.0.1'] });
  const list = (some) => void (dns.records[SRV] = some);
  list(servers);
  const replicas = { dns: 'srv', refresh: '20ms', servers: dns.servers, ...settings };
  return { dns, list, keys: { endpoint: 'http://svc.test/api', replicas } };
}

const portsOf = (manager) =>
  manager.getPlugin('p').replicas.map(({ address }) => Number(address.split(':')[1]));
const settled = (manager, servers) =>
  until(() => String(portsOf(manager).sort()) === String(servers.map(({ port }) => port).sort()));
const spread = async (manager, count, name = 'p', options?) =>
  tally(await times(count, () => manager.execute(name, {}, options)));

test('calls are spread over the replicas, which look like one plugin', async () => {
  const servers = await replicas(3);
  const manager = await loadOne((await listed(servers)).keys);
  expect(await spread(manager, 30)).toEqual({ 0: 10, 1: 10, 2: 10 });
  expect(tally(servers.map(({ calls }) => calls[0].headers.host))).toEqual({ 'svc.test': 3 });
  expect(manager.getPlugin('p').replicas).toContainEqual({
    name: `pod.test:${servers[0].port}`,
    address: `127.0.0.1:${servers[0].port}`,
    health: expect.objectContaining({ lastCheck: expect.any(Date) }),
    breaker: 'closed',
    ejected: false,
  });
  expect(JSON.stringify(manager.getMetrics())).not.toMatch(/pod\.test/);

  await manager.setEnabled('p', false);
  expect(await outcome(manager.execute('p', {}))).toBe('PLUGIN_1202');
  await manager.setEnabled('p', true);
  await manager.restart('p');
  expect(await spread(manager, 3)).toEqual({ 0: 1, 1: 1, 2: 1 });
});

test('with no servers named, the system resolves the name', async () => {
  const [server] = await replicas(1);
  const manager = await loadOne({ endpoint: `http://localhost:${server.port}`, replicas: {} });
  expect(await spread(manager, 4)).toEqual({ 0: 4 });
  expect(manager.getPlugin('p').replicas[0].name).toBe(`127.0.0.1:${server.port}`);
});

test('a key goes to the same replica on every host, and a standby gets only failovers', async () => {
  const servers = await replicas(4);
  const records = servers.map(({ port }, id) => ({ port, priority: id === 3 ? 20 : 10 }));
  const hosts = await times(2, async (i) =>
    loadOne(
      (await listed(i ? records.toReversed() : records, { strategy: 'consistent-hash' })).keys,
    ),
  );
  const [one, other] = await times(2, (i) =>
    times(60, (key) => hosts[i].execute('p', {}, { key: `key ${key}` })),
  );
  expect(other).toEqual(one);
  expect(Object.keys(tally(one))).toEqual(['0', '1', '2']);
  for (const server of servers.slice(0, 3)) server.close();
  expect(await hosts[0].execute('p', {}, { idempotent: true })).toBe(3);
});

test('a retry goes to an untried replica at once, and each has its own breaker', async () => {
  const broken = new Set([0, 1]);
  const servers = await replicas(3, (id, response) =>
    broken.has(id) ? response.writeHead(500).end() : { data: id },
  );
  const manager = await loadOne({
    ...(await listed(servers)).keys,
    idempotent: true,
    retry: { initial_interval: '1h', max_interval: '1h' },
    circuit_breaker: {
      failure_threshold: 1,
      min_request_threshold: 1,
      initial_recovery_timeout: '30s',
    },
  });
  const breakers = () => tally(manager.getPlugin('p').replicas.map(({ breaker }) => breaker));
  for (let i = 0; i < 4; i++) expect(await manager.execute('p', {})).toBe(2);
  expect(breakers()).toEqual({ open: 2, closed: 1 });
  expect(manager.events.breaker).toEqual([]);

  broken.add(2);
  await failure(manager.execute('p', {}, { maxRetries: 0 }));
  expect(await outcome(manager.execute('p', {}))).toBe('CIRCUIT_1401');
  expect(manager.getPlugin('p').breaker).toBe('open');
  manager.resetBreaker('p');
  expect(breakers()).toEqual({ closed: 3 });
  await until(() => manager.events.breaker.length === 2);
  expect(manager.events.breaker.map(({ state }) => state)).toEqual(['open', 'closed']);
});

test('a replica that fails far more than its peers is ejected', async () => {
  const servers = await replicas(3, (id, response) =>
    id === 0 ? response.writeHead(500).end() : { data: id },
  );
  const manager = await loadOne({ ...(await listed(servers)).keys, circuit_breaker: OFF });
  const traffic = steadyLoad(4, () => manager.execute('p', {}));
  const { name } = await until(() => manager.getPlugin('p').replicas.find((one) => one.ejected));
  await traffic.stop();
  expect(name).toBe(`pod.test:${servers[0].port}`);
  expect(Object.keys(await spread(manager, 12))).toEqual(['1', '2']);
});

test('a replica that joins gets the certificates that the plugin started with', async () => {
  const server = await recordingPlugin('https');
  const { keys, dns } = await listed([]);
  const { endpoint, auth } = server.keys('plugin.test');
  const manager = await loadOne({ ...keys, endpoint, auth });
  write(auth.ca_file, 'half written');
  dns.records['SRV _https._tcp.plugin.test'] = [server];
  await settled(manager, [server]);
  expect(await manager.execute('p', {})).toBe(1);
});

test('health sums up, and only a change of the sum is an event', async () => {
  const down = new Set();
  const servers = await times(3, (id) =>
    httpServer(() => ({ data: id }), {
      onGet: (response) => response.writeHead(down.has(id) ? 503 : 200).end(),
    }),
  );
  const health_check = { interval: 10, failure_limit: 10_000 };
  const manager = await loadOne({ ...(await listed(servers)).keys, health_check });
  down.add(0).add(1);
  await until(() => /^2 of 3 replicas are down/.test(manager.getPlugin('p').health.message));
  expect(await spread(manager, 5)).toEqual({ 2: 5 });
  down.add(2);
  await until(() => manager.events.health.length === 3);
  expect(manager.events.health.map(({ status }) => status)).toEqual([
    'healthy',
    'degraded',
    'unhealthy',
  ]);
});

test('max_in_flight covers all replicas, and max_concurrency each; waiting calls move', async () => {
  const held = [];
  const servers = await replicas(3, (id, response) =>
    id === 2 ? { data: id } : void held.push(() => response.end(`{"data":${id}}`)),
  );
  const { keys, list } = await listed(servers.slice(0, 2));
  const manager = await loadOne({ ...keys, connection: { max_concurrency: 1, max_in_flight: 6 } });
  const calls = spread(manager, 6);
  expect(await failure(manager.execute('p', {}))).toMatchObject({
    message: expect.stringMatching(/max_in_flight/),
  });
  await until(() => held.length === 2);
  list([servers[2]]);
  await until(() => servers[2].calls.length === 4);
  for (const answer of held) answer();
  expect(await calls).toEqual({ 0: 1, 1: 1, 2: 4 });
  await until(() => servers[0].sockets.size + servers[1].sockets.size === 0);
});

test('the rate limit covers all replicas, and calls get tokens in order', async () => {
  const { keys } = await listed(await replicas(3));
  const rate_limit = { enabled: true, burst_size: 4, requests_per_second: 0.001 };
  const strict = await loadOne({ ...keys, rate_limit });
  const outcomes = await times(10, () => outcome(strict.execute('p', {})));
  expect(Object.values(tally(outcomes))).toEqual([4, 6]);

  // `max_wait` ends half a second from either token, so a busy machine cannot move a call across it.
  const slow = { enabled: true, burst_size: 1, requests_per_second: 1, max_wait: 3500 };
  const patient = await loadOne({ ...keys, rate_limit: slow });
  const ended = [];
  await times(8, async (i) => ended.push([i, await outcome(patient.execute('p', {}))]));
  expect(
    ended
      .slice(0, 4)
      .map(([i]) => i)
      .sort((a, b) => a - b),
  ).toEqual([4, 5, 6, 7]);
  expect(ended.slice(4).sort()).toEqual([0, 1, 2, 3].map((i) => [i, 'success']));
});

test('when all addresses change at once, the old serve until a new one listens', async () => {
  const old = await replicas(2);
  const { keys, list } = await listed(old);
  const manager = await loadOne({ ...keys, retry: NO_RETRY });
  const traffic = steadyLoad(4, () => manager.execute('p', {}));
  const port = await freePort();
  list([{ port }]);
  await until(() => manager.getPlugin('p').health.status === 'degraded');
  await traffic.moreSuccesses(20);
  const fresh = await httpServer(() => ({ data: 'new' }), { port });
  await settled(manager, [fresh]);
  await traffic.moreSuccesses(20);
  expect((await traffic.stop()).errors).toEqual([]);
  expect(fresh.calls.length).toBeGreaterThan(0);
});

test.each([{}, OFF])(
  'dead replicas cost no call and no retry budget, with checks %j',
  async (health_check) => {
    const servers = await replicas(3);
    const retry = { budget_ratio: 0, budget_min_per_second: 0 };
    const manager = await loadOne({ ...(await listed(servers)).keys, health_check, retry });
    for (const { server } of servers.slice(1)) await new Promise((done) => server.close(done));
    await until(() => servers[1].sockets.size + servers[2].sockets.size === 0);
    await manager.execute('p', {}, { prefer: `pod.test:${servers[0].port}` });
    expect(await spread(manager, 60)).toEqual({ 0: 60 });
  },
);

test('with no set yet calls are not sent; later, a bad answer keeps the set, even across a restart', async () => {
  const servers = await replicas(2);
  const { keys, list, dns } = await listed([]);
  const manager = await loadOne(keys);
  expect(await failure(manager.execute('p', {}))).toMatchObject({
    failureClass: 'not_sent',
    message: expect.stringMatching(/no replica of svc.test is known \(it has no records\)/),
  });
  expect(manager.getPlugin('p').health.status).toBe('unhealthy');
  list(servers);
  await settled(manager, servers);
  for (const bad of ['fail', []]) {
    list(bad);
    const goal = dns.asked.length + 8;
    await until(() => dns.asked.length >= goal);
  }
  expect(manager.logged(/its last 2 replicas are kept/)).toHaveLength(1);
  await manager.restart('p');
  expect(await spread(manager, 4)).toEqual({ 0: 2, 1: 2 });
});

test.each(['graceful', 'recreate'])(
  'a %s reload loses no call, and rolls a bad name back',
  async (strategy) => {
    const servers = await replicas(2);
    const { keys } = await listed(servers);
    const configOf = (changes) => ({
      reload: { strategy, health_check_timeout: '300ms' },
      default_rate_limit: {
        enabled: true,
        burst_size: 1,
        requests_per_second: 500,
        max_wait: '10s',
      },
      plugins: [{ name: 'p', ...keys, ...changes }],
    });
    const manager = await load(configOf({}));
    const reload = (changes) => manager.loadFromConfig(configOf(changes));
    const traffic = steadyLoad(4, () => manager.execute('p', {}));
    await expect(reload({ endpoint: 'http://typo.test/api' })).rejects.toThrow(
      /no replica of typo/,
    );
    await traffic.moreSuccesses(10);
    await reload({ endpoint: `http://127.0.0.1:${servers[0].port}`, replicas: undefined });
    expect(manager.getPlugin('p')).not.toHaveProperty('replicas');
    await traffic.moreSuccesses(10);
    await reload({ endpoint: 'http://svc.test/v2' });
    await until(() => servers.every(({ calls }) => calls.at(-1).url === '/v2'));
    expect((await traffic.stop()).errors).toEqual([]);
  },
);

test('a shutdown waits for the calls at replicas, and ends the lookups', async () => {
  let answer;
  const servers = await replicas(
    1,
    (id, response) => void (answer = () => response.end('{"data":1}')),
  );
  const manager = await loadOne((await listed(servers)).keys);
  const call = manager.execute('p', {});
  await until(() => answer);
  const closed = manager.shutdown();
  answer();
  expect(await call).toBe(1);
  await closed;
  await until(() => servers[0].sockets.size === 0);
});

test('lookups keep no process alive', async () => {
  const { keys } = await listed(await replicas(1));
  const { code, stdout } = await runModule(
    `import { Manager } from ${JSON.stringify(join(ROOT, 'dist/index.js'))};
    const manager = new Manager();
    await manager.loadFromConfig({ plugins: [${JSON.stringify({ name: 'p', ...keys })}] });
    console.log(await manager.execute('p', {}));`,
  );
  expect({ code, stdout }).toEqual({ code: 0, stdout: '0\n' });
});

test('streams count together, and get drain_timeout when their replica leaves', async () => {
  const plugin = {
    info: { name: 'p', version: '1.0.0' },
    async *execute(_, { signal }) {
      yield 1;
      await new Promise((resolve) => signal.addEventListener('abort', resolve));
    },
  };
  const servers = await times(3, async () => {
    const { endpoint } = await sdkServer(plugin, { transport: 'http' });
    return { port: Number(new URL(endpoint).port) };
  });
  const { keys, list } = await listed(servers.slice(0, 2));
  const manager = await loadOne(
    { ...keys, endpoint: 'http://svc.test', connection: { max_in_flight: 2 } },
    { reload: { drain_timeout: 50 } },
  );
  const streams = [manager.stream('p', {}), manager.stream('p', {})];
  for (const stream of streams) expect((await stream.next()).value).toBe(1);
  await expect(manager.stream('p', {}).next()).rejects.toThrow(/too many open streams/);
  list(servers.slice(2));
  for (const stream of streams)
    await expect(stream.next()).rejects.toThrow(/left DNS, and the stream outlasted/);
});

test('in a group, a retry goes to another member first, and then to another replica', async () => {
  const order = [];
  const servers = await replicas(3, (id, response) =>
    order.push(id) % 3 ? response.writeHead(500).end() : { data: id },
  );
  const manager = await load({
    plugins: [
      { name: 'p', priority: 1, ...(await listed(servers.slice(0, 2))).keys },
      { name: 'spare', endpoint: servers[2].endpoint },
    ],
    groups: [
      {
        name: 'g',
        members: ['p', 'spare'],
        strategy: 'priority',
        idempotent: true,
        retry: FAST_RETRY,
      },
    ],
  });
  await manager.execute('g', {});
  expect(order).toEqual([order[0], 2, 1 - order[0]]);
  await manager.setEnabled('p', false);
  expect(await manager.execute('g', {})).toBe(2);
});

test('each replica of an MCP server has its own session, and gets the tools that it has', async () => {
  const servers = [await sessionServer(), await sessionServer({ fresh: () => said('fresh') })];
  const manager = await loadOne({ ...(await listed(servers)).keys, protocol: 'mcp' });
  expect(
    manager
      .getPlugin('p')
      .methods.map(({ name }) => name)
      .sort(),
  ).toEqual(['fresh', 'ok']);
  for (const method of ['ok', 'fresh']) await times(4, () => manager.execute('p', {}, { method }));
  const callsAt = ({ seen }) => seen.filter(({ method }) => method === 'tools/call').length;
  expect(servers.map(callsAt)).toEqual([2, 6]);
});

test("a health URL on another port of the endpoint's host goes to the replica", async () => {
  const [server, admin] = await replicas(2);
  const health_check = { endpoint: `http://svc.test:${admin.port}/ready` };
  await loadOne({ ...(await listed([server])).keys, health_check });
  await until(() => admin.gets.length > 0);
  expect(admin.gets[0]).toMatchObject({
    url: '/ready',
    headers: { host: `svc.test:${admin.port}` },
  });
});

test('the whitelist must list the DNS servers, which decide where calls go', async () => {
  const { keys, dns } = await listed(await replicas(1));
  const under = (...allowed_endpoints) => {
    const whitelist = { plugins: { p: { name: 'p', allowed_endpoints } } };
    const whitelist_file = write(join(tempDir(), 'whitelist.json'), whitelist);
    return loadOne(keys, { security: { enabled: true, whitelist_file } });
  };
  await expect(under(keys.endpoint)).rejects.toThrow(`dns://${dns.servers[0]}`);
  expect(await (await under(keys.endpoint, `dns://${dns.servers[0]}`)).execute('p', {})).toBe(0);
});

test.each([
  [{ socket_path: '/run/p.sock' }, /cannot be used with socket_path/],
  [{ connection: { proxy: 'http://proxy.test:3128' } }, /cannot be used with a proxy/],
  [{ endpoint: 'http://[::1]/api' }, /not an IP address/],
  [{ endpoint: 'grpc://127.0.0.1:50051' }, /not an IP address/],
  [{ replicas: { servers: ['dns.test'] } }, /must list IP addresses/],
  [{ replicas: { servers: [] } }, /must list IP addresses/],
])('replicas with %j is an error', async (keys, message) => {
  const plugin = { name: 'p', endpoint: 'http://svc.test', replicas: {}, ...keys };
  await expect(resolveObject({ plugins: [plugin] })).rejects.toThrow(message);
});
