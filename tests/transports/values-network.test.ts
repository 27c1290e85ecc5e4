import { once } from 'node:events';
import { createServer, request as httpRequest } from 'node:http';
import { buffer } from 'node:stream/consumers';
import grpc from '@grpc/grpc-js';
import { describe, expect, onTestFinished, test } from 'vitest';
import { definePlugin, Refusal } from '../../src/sdk/index.js';
import { shippedMethod } from '../../src/wire/proto/proto-service.js';
import { failure, loadOne, NO_RETRY, OFF, pluginOf, times, until } from '../support/managers.js';
import { grpcServer, httpServer, listening, sdkServer, subject } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { fixture } from '../support/system.js';

const DATED = { bytes: Buffer.from([0, 255]), at: new Date(5) };
const DATED_AS_JSON = JSON.parse(JSON.stringify(DATED));
const RICH = { ...DATED, big: 2n ** 70n, map: new Map([[1, 2n]]) };
const STRICT = { health_check: OFF, retry: NO_RETRY, circuit_breaker: { failure_threshold: 1 } };

/** Balancers that pass each request to the address that `pick` gives, once it has given one. */
const FRONTS = {
  async http(pick) {
    const server = createServer(async (request, response) => {
      const { method, url, headers } = request;
      const body = await buffer(request);
      const target = new URL(url, await pick(method === 'GET' ? 'info' : 'call'));
      const sent = httpRequest(target, { method, headers, agent: false }).end(body);
      const [reply] = await once(sent, 'response');
      reply.pipe(response.writeHead(reply.statusCode, reply.headers));
    });
    return `http://127.0.0.1:${(await listening(server)).port}`;
  },
  async grpc(pick) {
    const clients = {};
    onTestFinished(() => Object.values(clients).forEach((client) => client.close()));
    const asIs = (bytes) => bytes;
    const relay = (kind) => async (call, respond) => {
      const { host } = new URL(await pick(kind));
      clients[host] ??= new grpc.Client(host, grpc.credentials.createInsecure(), {
        'grpc.enable_http_proxy': 0,
      });
      clients[host].makeUnaryRequest(
        call.getPath(),
        asIs,
        asIs,
        call.request,
        call.metadata,
        respond,
      );
    };
    const handlers = {
      '/plugin.PluginService/Execute': relay('call'),
      '/plugin.PluginService/Info': relay('info'),
    };
    return (await grpcServer(handlers)).endpoint;
  },
};

/** One address, behind which the servers in `fleet.members` take turns. */
async function fleetOf(transport, members, { config = {}, serve = {} } = {}) {
  const fleet = { members, runs: [], requests: [], held: undefined };
  const echo =
    (kind) =>
    (request, { headers, metadata }) => {
      fleet.runs.push({ kind, request, headers, metadata });
      if (request?.refuse) throw new Refusal('no', { code: request.refuse });
      return request?.give ? Buffer.alloc(request.give) : request;
    };
  const plugins = {
    defined: definePlugin({
      info: { name: 'p', version: '1' },
      methods: { echo: echo('defined') },
    }),
    plain: pluginOf('p', echo('plain')),
  };
  const servers = {};
  for (const [kind, plugin] of Object.entries(plugins))
    servers[kind] = (await sdkServer(plugin, { transport, ...serve })).endpoint;
  const endpoint = await FRONTS[transport](async (kind) => {
    const turn = fleet.requests.push(kind) - 1;
    await fleet.held;
    return servers[fleet.members[turn % fleet.members.length]];
  });
  const manager = await loadOne({ endpoint, ...STRICT, ...config });
  const call = (request, options?) => manager.execute('p', request, options);
  return Object.assign(fleet, { manager, call });
}

describe.each(['http', 'grpc'])('values over %s', (transport) => {
  test('first calls with no JSON form share one probe, and arrive exactly', async () => {
    const fleet = await fleetOf(transport, ['defined']);
    const options = { headers: { a: 'b', 'x-plugyard-values': 'x' }, metadata: { m: '\n' } };
    expect(await times(5, () => fleet.call(RICH, options))).toEqual(Array(5).fill(RICH));
    expect(fleet.requests).toEqual(['info', ...Array(5).fill('call')]);
    const [{ headers, metadata }] = fleet.runs;
    expect(metadata).toEqual({ m: '\n' });
    expect(Object.keys(headers).sort()).toEqual(['a', 'user-agent']);
  });

  test('a first call with a JSON form bounces once, at no cost to retries or the breaker', async () => {
    const fleet = await fleetOf(transport, ['defined']);
    expect(await fleet.call(DATED)).toEqual(DATED);
    expect(await fleet.call(DATED)).toEqual(DATED);
    expect(fleet.requests).toEqual(['call', 'call', 'call']);
    expect(fleet.runs.map(({ request }) => request)).toEqual([DATED, DATED]);
  });

  test('a plain plugin gets one JSON request a call, and what JSON cannot hold is refused', async () => {
    const fleet = await fleetOf(transport, ['plain']);
    expect(await fleet.call(DATED)).toEqual(DATED_AS_JSON);
    expect(await fleet.call({ give: 1 })).toEqual({ type: 'Buffer', data: [0] });
    expect(fleet.requests).toEqual(['call', 'call']);
    expect(await failure(fleet.call(RICH))).toMatchObject({
      code: 'PLUGIN_1208',
      message: expect.stringContaining('cannot be written as JSON'),
    });
    expect(fleet.runs).toHaveLength(2);
    fleet.members = ['defined'];
    expect(await fleet.call(RICH)).toEqual(RICH);
  });

  test('after a rollback and an upgrade, each server gets its own form once', async () => {
    const fleet = await fleetOf(transport, ['defined']);
    const text = 'x'.repeat(5000);
    for (const [kind, request, arrives] of [
      ['defined', DATED, DATED],
      ['plain', DATED, DATED_AS_JSON],
      ['defined', DATED, DATED],
      ['plain', text, text],
      ['defined', RICH, RICH],
      ['plain', { set: new Set() }, { set: {} }],
    ]) {
      fleet.members = [kind];
      expect(await fleet.call(request)).toEqual(arrives);
      expect(fleet.runs.splice(0)).toMatchObject([{ kind, request: arrives }]);
    }
    fleet.requests.length = 0;
    expect((await failure(fleet.call(RICH))).code).toBe('PLUGIN_1208');
    expect(fleet.requests).toHaveLength(9);
    fleet.members = ['defined'];
    expect((await failure(fleet.call({ set: new Set() }))).message).toMatch(/value\.set.*Set/);
    expect(fleet.runs).toEqual([]);
  });

  test('a mixed fleet that takes turns runs each call once, in the form of its server', async () => {
    const fleet = await fleetOf(transport, ['defined', 'plain']);
    for (let i = 0; i < 6; i++) await fleet.call({ ...DATED, i });
    expect(fleet.requests.length).toBeLessThanOrEqual(6 * 3);
    await times(20, (i) => fleet.call({ ...DATED, i: 6 + i }));
    const order = fleet.runs.map(({ request }) => request.i).sort((a, b) => a - b);
    expect(order).toEqual([...Array(26).keys()]);
    for (const { kind, request } of fleet.runs)
      expect(request).toEqual({ ...(kind === 'plain' ? DATED_AS_JSON : DATED), i: request.i });
    for (let i = 0; i < 4; i++) expect(await fleet.call(RICH)).toEqual(RICH);
  });

  test("a handler's refusal is never taken for a bounce", async () => {
    const fleet = await fleetOf(transport, ['defined']);
    for (const refuse of ['SEND_PACKED', 'MALFORMED'])
      expect((await failure(fleet.call({ ...DATED, refuse }))).pluginCode).toBe(refuse);
    expect(fleet.runs).toHaveLength(2);
  });

  test.each([
    ['host', { config: { connection: { max_message_bytes: 4096 } } }],
    ['server', { serve: { maxMessageBytes: 4096 } }],
  ])("the %s's limit counts packed bytes, from the first call", async (side, limits) => {
    const fleet = await fleetOf(transport, ['defined'], limits);
    const fits = Buffer.alloc(3000, 200);
    expect(await fleet.call(fits)).toEqual(fits);
    const tooLarge = { message: expect.stringContaining('4096') };
    expect(await failure(fleet.call(Buffer.alloc(5000)))).toMatchObject(tooLarge);
    expect(fleet.runs).toHaveLength(1);
    if (side === 'host') expect(await failure(fleet.call({ give: 5000 }))).toMatchObject(tooLarge);
    else expect(await fleet.call({ give: 5000 })).toHaveLength(5000);
  });

  test('a call that is given up during the probe or a bounce never runs', async () => {
    const fleet = await fleetOf(transport, ['defined']);
    let release;
    fleet.held = new Promise((resolve) => (release = resolve));
    const controller = new AbortController();
    const { signal } = controller;
    const givenUp = [RICH, DATED].map((request) => failure(fleet.call(request, { signal })));
    const patient = fleet.call(1n);
    await until(() => fleet.requests.length === 2);
    expect(await failure(fleet.call(2n, { timeout: 20 }))).toMatchObject({
      code: 'PLUGIN_1204',
      failureClass: 'stopped',
    });
    controller.abort();
    await Promise.all(givenUp);
    release();
    expect(await patient).toBe(1n);
    expect(fleet.runs.map(({ request }) => request)).toEqual([1n]);
  });
});

test.runIf(FULL)('values reach a HashiCorp plugin at the first call', async () => {
  const { config } = await subject('hashicorp', fixture('shop-server.mjs'));
  const manager = await loadOne({ ...config, ...STRICT, workers: 2 });
  expect(await times(4, () => manager.client('p').call('echo', RICH))).toEqual(Array(4).fill(RICH));
});

describe('a host that knows only JSON', () => {
  const plugin = definePlugin({ info: { name: 'p', version: '1' }, methods: { get: () => DATED } });

  test('gets JSON over HTTP, also if it passes on the header of another host', async () => {
    const { endpoint } = await sdkServer(plugin, { transport: 'http' });
    for (const headers of [
      { accept: 'application/msgpack' },
      { 'x-plugyard-values': 'accept=msgpack' },
    ]) {
      const reply = await fetch(endpoint, {
        method: 'POST',
        headers,
        body: JSON.stringify({ headers }),
      });
      expect((await reply.json()).data).toEqual(DATED_AS_JSON);
    }
  });

  test('gets JSON over gRPC', async () => {
    const { endpoint } = await sdkServer(plugin, { transport: 'grpc' });
    const { definition } = shippedMethod('plugin.PluginService', 'Execute');
    const { path, requestSerialize, responseDeserialize } = definition;
    const client = new grpc.Client(new URL(endpoint).host, grpc.credentials.createInsecure(), {
      'grpc.enable_http_proxy': 0,
    });
    onTestFinished(() => client.close());
    const reply = await new Promise((resolve) =>
      client.makeUnaryRequest(path, requestSerialize, responseDeserialize, {}, (_, one) =>
        resolve(one),
      ),
    );
    expect(JSON.parse(reply.data)).toEqual(DATED_AS_JSON);
  });
});

describe('a foreign HTTP server', () => {
  test('whose info is out of reach fails the call as not sent', async () => {
    const server = await httpServer(() => ({}), {
      onGet: (response) => response.writeHead(502).end(),
    });
    const manager = await loadOne({ endpoint: `${server.endpoint}/?a=/b`, ...STRICT });
    expect((await failure(manager.execute('p', 1n))).failureClass).toBe('not_sent');
    expect(server.gets.map(({ url }) => url)).toEqual(['/api/info?a=/b']);
    expect(server.calls).toEqual([]);
  });

  test('whose packed reply is cut short gives a coded error', async () => {
    const { endpoint } = await httpServer((_, response) => {
      response
        .writeHead(200, { 'content-type': 'application/msgpack' })
        .end(Buffer.from([0x92, 1]));
    });
    const manager = await loadOne({ endpoint, ...STRICT });
    expect(await failure(manager.execute('p', {}))).toMatchObject({
      failureClass: 'failed',
      message: expect.stringContaining('cut short'),
    });
  });

  test('that sends an error with status 200 gives its status and body', async () => {
    const body = { error: 'no stock', sku: 'a' };
    const manager = await loadOne({ endpoint: (await httpServer(() => body)).endpoint, ...STRICT });
    const { httpStatus, details } = await failure(manager.execute('p', {}));
    expect({ httpStatus, details }).toEqual({ httpStatus: 200, details: body });
  });
});
