import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { fake, managerWithFakes } from '../support/fakes.js';
import { outcome, tally, times, until } from '../support/managers.js';
import { listening } from '../support/servers.js';
import { freePort, kill, run, tempDir, write } from '../support/system.js';
import { need, startProgram } from './tools.js';

beforeAll(() => need('redis-server', 'redis-server', '--version'));

const PASSWORD = 'CANARY-redis';
/** Their keys fall in both halves of a cluster's slots. */
const NAMES = ['a', 'b', 'c', 'd'];

async function server(lines = [], { port = 0, flags = [] } = {}) {
  port ||= await freePort();
  const dir = tempDir();
  const common = [`port ${port}`, 'bind 127.0.0.1', `dir ${dir}`, `requirepass ${PASSWORD}`];
  const file = write(join(dir, 'redis.conf'), [...common, ...lines, ''].join('\n'));
  const ready = /Ready to accept|Sentinel ID/;
  const { child } = await startProgram('redis-server', [file, ...flags], ready);
  const login = ['-p', port, '--no-auth-warning', '-a', PASSWORD];
  const ask = async (...words) =>
    (await run('redis-cli', [...login, ...words].map(String))).stdout.trim();
  return { port, child, ask };
}

const DATA = ['save ""', `masterauth ${PASSWORD}`, 'repl-diskless-sync-delay 0'];
const synced = (replica) => until(async () => /link_status:up/.test(await replica.ask('info')));

async function primaryAndReplica() {
  const primary = await server(DATA);
  const replica = await server([...DATA, `replicaof 127.0.0.1 ${primary.port}`]);
  await synced(replica);
  return [primary, replica];
}

function sentinelOf(primaries) {
  const lines = Object.entries(primaries).flatMap(([name, { port }]) => [
    `sentinel monitor ${name} 127.0.0.1 ${port} 1`,
    `sentinel auth-pass ${name} ${PASSWORD}`,
    `sentinel down-after-milliseconds ${name} 1000`,
    `sentinel failover-timeout ${name} 3000`,
  ]);
  return server(lines, { flags: ['--sentinel'] });
}

async function clusterNode(port?) {
  const bus = await freePort();
  const lines = [
    'cluster-enabled yes',
    `cluster-port ${bus}`,
    'cluster-require-full-coverage no',
    'cluster-node-timeout 2000',
    'cluster-allow-reads-when-down yes',
  ];
  const node = await server([...DATA, ...lines], { port });
  return { ...node, meet: (other) => other.ask('cluster', 'meet', '127.0.0.1', node.port, bus) };
}

const knowsEverySlot = (node) =>
  until(async () => /state:ok[^]*slots_ok:16384/.test(await node.ask('cluster', 'info')));

async function cluster(firstPort?) {
  const nodes = [await clusterNode(firstPort), await clusterNode()];
  await nodes[0].ask('cluster', 'addslotsrange', 0, 8191);
  await nodes[1].ask('cluster', 'addslotsrange', 8192, 16383);
  await nodes[0].meet(nodes[1]);
  await Promise.all(nodes.map(knowsEverySlot));
  return nodes;
}

async function host(port, { rest = '', burst_size = 1e6 } = {}) {
  const manager = managerWithFakes();
  const rate_limit = { shared: true, requests_per_second: 1e-3, burst_size };
  await manager.loadFromConfig({
    redis: { url: `redis://:${PASSWORD}@127.0.0.1:${port}${rest}` },
    plugins: NAMES.map((name) => fake(name, 1, { rate_limit })),
  });
  return manager;
}

const callAll = (manager) => Promise.all(NAMES.map((name) => manager.execute(name)));
const fallbacks = async (manager) =>
  String((await manager.metricsText()).match(/^\w+fallbacks_total.*/gm));

/** Calls, none of which may fail, until Redis has decided a call to each plugin. */
const sharesAgain = (manager) =>
  until(async () => {
    const before = await fallbacks(manager);
    await callAll(manager);
    return before === (await fallbacks(manager));
  });

async function expectOneLimit(port, rest = '') {
  const options = { rest, burst_size: 3 };
  const hosts = [await host(port, options), await host(port, options)];
  const tallies = NAMES.map(async (name) =>
    tally(await times(6, (i) => outcome(hosts[i % 2].execute(name)))),
  );
  expect(await Promise.all(tallies)).toEqual(NAMES.map(() => ({ success: 3, RATELIMIT_1501: 3 })));
  expect(hosts.flatMap((manager) => manager.logged(/Redis/))).toEqual([]);
}

/** One address for whichever server `target.port` names when a connection is made. */
async function frontOf(target) {
  const sockets = [];
  onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
  const front = createServer((socket) => {
    const upstream = connect(target.port, '127.0.0.1');
    sockets.push(socket, upstream);
    socket
      .on('error', () => {})
      .pipe(upstream.on('error', () => {}))
      .pipe(socket);
  });
  return (await listening(front)).port;
}

test('a primary that has become a replica is left for the new one at the same address', async () => {
  const [old, next] = await primaryAndReplica();
  const target = { port: old.port };
  const manager = await host(await frontOf(target));
  await next.ask('replicaof', 'no', 'one');
  await old.ask('replicaof', '127.0.0.1', next.port);
  await callAll(manager);
  target.port = next.port;
  await sharesAgain(manager);
  expect(manager.logged(/read-only replica.*redis\.url/)).toHaveLength(1);
});

test('a connection that has gone silent is replaced', async () => {
  const [frozen, next] = [await server(DATA), await server(DATA)];
  const target = { port: frozen.port };
  const manager = await host(await frontOf(target));
  frozen.child.kill('SIGSTOP');
  target.port = next.port;
  await sharesAgain(manager);
  expect(await next.ask('keys', '*rate:a')).not.toBe('');
});

test('a connection that is idle is kept', async () => {
  const redis = await server(DATA);
  const manager = await host(redis.port);
  await callAll(manager);
  await until(
    async () =>
      /idle=[4-9].*cmd=eval/.test(await redis.ask('client', 'list')) ||
      manager.logged(/Redis/).length > 0,
  );
  expect(manager.logged(/Redis/)).toEqual([]);
});

test('a user who may not run INFO shares a limit', async () => {
  const redis = await server(DATA);
  await redis.ask('acl', 'setuser', 'default', '-info');
  await expectOneLimit(redis.port);
});

test('hosts share one limit on a Cluster, whichever node has the key', async () => {
  const nodes = await cluster();
  await expectOneLimit(nodes[0].port);
  for (const node of nodes) expect(await node.ask('keys', '*rate:?')).not.toBe('');
});

test('a Cluster that starts late is found, and followed when the node in the URL dies', async () => {
  const port = await freePort();
  const manager = await host(port);
  const [first, second] = await cluster(port);
  const spare = await clusterNode();
  await Promise.all([spare.meet(first), spare.meet(second)]);
  await knowsEverySlot(spare);
  const id = await first.ask('cluster', 'myid');
  await until(async () => (await spare.ask('cluster', 'replicate', id)) === 'OK');
  await synced(spare);
  await sharesAgain(manager);
  await kill(first.child);
  await callAll(manager);
  await spare.ask('cluster', 'failover', 'takeover');
  await sharesAgain(manager);
  expect(await spare.ask('info', 'commandstats')).toContain('cmdstat_eval');
});

test('sharing does not flap while one key cannot be written', async () => {
  const redis = await server(DATA);
  await redis.ask('set', 'plugyard:rate:a', 'no bucket');
  const manager = await host(redis.port);
  await until(async () => {
    await manager.execute('a');
    return Number(/WRONGTYPE:count=(\d+)/.exec(await redis.ask('info', 'errorstats'))?.[1]) > 3;
  });
  expect(manager.logged(/Redis/)).toHaveLength(1);
  await redis.ask('del', 'plugyard:rate:a');
  await sharesAgain(manager);
});

test('hosts share one limit through a Sentinel, and follow its failover', async () => {
  const [primary, replica] = await primaryAndReplica();
  const sentinel = await sentinelOf({ main: primary });
  await expectOneLimit(sentinel.port, '/2');
  expect(await primary.ask('-n', 2, 'keys', '*rate:a')).not.toBe('');
  const manager = await host(sentinel.port);
  await until(async () =>
    /master-link-status\nok/.test(await sentinel.ask('sentinel', 'replicas', 'main')),
  );
  await kill(primary.child);
  await sharesAgain(manager);
  expect(await replica.ask('role')).toMatch(/^master/);
});

test('a Sentinel of several primaries needs a name, and the config loads without it', async () => {
  const primaries = { east: await server(DATA), west: await server(DATA) };
  const { port } = await sentinelOf(primaries);
  for (const rest of ['', '?name=north']) {
    const manager = await host(port, { rest });
    expect(await callAll(manager)).toEqual([1, 1, 1, 1]);
    expect(manager.logged(/Sentinel.*east, west.*\?name=/)).toHaveLength(1);
  }
  await expectOneLimit(port, '?name=west');
  expect([await primaries.east.ask('dbsize'), await primaries.west.ask('dbsize')]).toEqual([
    '0',
    '4',
  ]);
});

test('a Cluster of one node that knows no address is reported, and used once it has one', async () => {
  const node = await clusterNode();
  await node.ask('cluster', 'addslotsrange', 0, 16383);
  await knowsEverySlot(node);
  const manager = await host(node.port);
  expect(manager.logged(/Redis is away.*set cluster-announce-ip/)).toHaveLength(1);
  await node.ask('config', 'set', 'cluster-announce-ip', '127.0.0.1');
  await sharesAgain(manager);
  for (const name of NAMES) expect(await node.ask('exists', `plugyard:rate:${name}`)).toBe('1');
});
