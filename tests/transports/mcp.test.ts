import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { FAST_RETRY, failure, load, loadOne, OFF, outcome, until } from '../support/managers.js';
import { FULL, sized } from '../support/size.js';
import { cli, fixture, linesOf, tempDir, write } from '../support/system.js';
import { recordSpans } from '../support/tracing.js';

const SERVER = { executable: fixture('mcp-server.js'), protocol: 'mcp' };
const names = (manager) => manager.getPlugin('p').methods.map(({ name }) => name);
const callerOf =
  (manager, name = 'p') =>
  (method, request = {}, options = {}) =>
    manager.execute(name, request, { method, ...options });

async function collect(items) {
  const all = [];
  for await (const item of items) all.push(item);
  return all;
}

describe.each(
  [
    ['stateless', {}],
    ['with initialize', { MCP_LEGACY: '1' }],
  ].slice(0, sized(1, Infinity)),
)('an MCP server on stdio, %s', (_, revision) => {
  test('tools are methods, with their refusals and errors', async () => {
    const env = { ...revision, MCP_PAGE: '5', API_KEY: 'hunter2-hunter2' };
    const manager = await loadOne({ ...SERVER, env, circuit_breaker: OFF });
    const call = callerOf(manager);
    const { info, health, methods } = manager.getPlugin('p');
    expect([info, health.status]).toEqual([{ name: 'toolbox', version: '1.2.3' }, 'healthy']);
    expect(methods).toHaveLength(12);
    expect(methods[0]).toStrictEqual({
      name: 'echo',
      stream: false,
      description: 'Gives back its arguments and its _meta',
      requestSchema: { type: 'object', properties: expect.any(Object) },
    });

    const options = { requestId: 'r1', headers: { 'X-A': 'b' }, metadata: { c: 'd' } };
    const echoed = await call('echo', { text: 'hi' }, options);
    expect('resultType' in echoed).toBe(!('MCP_LEGACY' in revision));
    expect(echoed.structuredContent).toEqual({
      args: { text: 'hi' },
      meta: {
        'plugyard/request_id': 'r1',
        'plugyard/headers': { 'x-a': 'b' },
        'plugyard/metadata': { c: 'd' },
      },
    });

    expect(await failure(call('refuse', { reason: 'too late' }))).toMatchObject({
      code: 'PLUGIN_1203',
      failureClass: 'refused',
      message: 'p: too late',
      details: { isError: true, content: [{ text: 'too late' }] },
    });
    for (const [code, failureClass, attempts] of [
      [-32602, 'refused', 1],
      [42, 'refused', 1],
      [-32603, 'failed', 1],
      [-32000, 'failed', 1],
      [-32020, 'unavailable', 2],
    ]) {
      expect(await failure(call('fail', { code }, { maxRetries: 1 }))).toMatchObject({
        failureClass,
        attempts,
        pluginCode: String(code),
        details: { data: { why: 'asked to' } },
      });
    }
    for (const method of ['nope', undefined]) {
      expect(await failure(call(method))).toMatchObject({
        code: 'PLUGIN_1208',
        message: expect.stringContaining('one of: echo, count'),
      });
    }
    for (const request of ['a', 1, [], new Map(), new Date(), Buffer.alloc(1), { a: 1n }]) {
      expect(await failure(call('count', request))).toMatchObject({
        code: 'PLUGIN_1208',
        failureClass: 'stopped',
      });
    }
    expect((await call('state')).structuredContent.runs).toEqual({});
    expect((await call('echo', null)).structuredContent.args).toEqual({});

    await call('log', { message: 'the key is hunter2-hunter2' });
    expect(manager.logged(/the key is/)).toMatchObject([{ level: 'warn', stream: 'mcp' }]);
    expect(JSON.stringify(manager.logs)).not.toContain('hunter2');
  });

  test('the list follows the server, and a stale list decides nothing', async () => {
    const manager = await loadOne({ ...SERVER, env: revision, health_check: OFF });
    const call = callerOf(manager);
    expect(manager.getPlugin('p').info.version).toBe('1.2.3');
    for (const add of ['told', 'told again']) {
      await call('change', { add });
      await until(() => names(manager).includes(add));
    }
    await call('change', { add: 'untold', remove: 'large', quietly: true });
    expect((await call('untold')).content[0].text).toBe('untold');
    expect(await failure(call('large'))).toMatchObject({
      code: 'PLUGIN_1208',
      message: expect.stringContaining('untold'),
    });

    const running = failure(call('hang'));
    await until(async () => (await call('state')).structuredContent.hanging === 1);
    process.kill(manager.getPlugin('p').pids[0], 'SIGKILL');
    expect(await running).toMatchObject({ code: 'TRANSPORT_1304', failureClass: 'failed' });
    await until(() => !names(manager).includes('told'));
    expect(names(manager)).toContain('large');
  });

  test('streams, cancellation and the size limit', async () => {
    const manager = await loadOne({
      ...SERVER,
      env: revision,
      connection: { max_concurrency: 1, max_message_bytes: 100_000 },
      health_check: { timeout: '10m' },
      methods: { progress: { response_schema: { required: ['content'] } } },
    });
    const call = callerOf(manager);
    const stream = (method, request = {}) => manager.stream('p', request, { method });
    const state = async () => (await call('state')).structuredContent;
    expect(await collect(stream('progress', { steps: 2 }))).toEqual([
      { progress: { progress: 1, total: 2 } },
      { progress: { progress: 2, total: 2 } },
      { result: expect.objectContaining({ content: [{ type: 'text', text: 'done' }] }) },
    ]);
    expect(await collect(stream('count'))).toMatchObject([{ result: { structuredContent: {} } }]);
    expect(await failure(collect(stream('refuse')))).toMatchObject({ failureClass: 'refused' });

    const unread = stream('progress', { steps: 200, bytes: 20_000 });
    await unread.next();
    await until(async () => (await state()).runs.progress === 2);
    const kept = await collect(unread);
    expect(kept.length).toBeLessThan(20);
    expect(kept.slice(-2)).toMatchObject([{ progress: { progress: 200 } }, { result: {} }]);

    const left = stream('progress', { steps: 1e9, ms: 5 });
    await left.next();
    await left.return();
    await until(async () => (await state()).runs.progress === 3);

    // With room for one call, a cancelled call that still counted would hold up the next.
    expect(await outcome(call('hang', {}, { timeout: 200 }))).toBe('PLUGIN_1204');
    await until(async () => (await state()).cancelled === 1);

    expect(await outcome(call('large', { bytes: 300_000 }))).toBe('PLUGIN_1207');
    expect(await outcome(call('echo', { text: 'x'.repeat(100_000) }))).toBe('PLUGIN_1207');
    expect((await call('large', { bytes: 90_000 })).content[0].text).toHaveLength(90_000);
    expect(manager.events.crash).toEqual([]);
  });
});

test('a request for input is refused, and the tool is not run again', async () => {
  const call = callerOf(await loadOne({ ...SERVER, idempotent: true }));
  expect(await failure(call('ask'))).toMatchObject({
    failureClass: 'refused',
    pluginCode: 'INPUT_REQUIRED',
  });
  expect((await call('state')).structuredContent.runs).toEqual({ ask: 1 });
});

test.runIf(FULL)(
  'a hint makes a tool idempotent only if it is trusted, and `methods` wins',
  async () => {
    const runs = join(tempDir(), 'runs');
    const server = { ...SERVER, env: { MCP_RUNS: runs }, restart: { initial_interval: 1 } };
    const trusting = { ...server, mcp: { trust_hints: true } };
    const manager = await load({
      default_retry: FAST_RETRY,
      plugins: [
        { name: 'wary', ...server },
        { name: 'trusting', ...trusting },
        { name: 'overruled', ...trusting, methods: { read: { idempotent: false } } },
      ],
      groups: [{ name: 'group', members: ['trusting'] }],
    });
    const calls = ['wary read', 'trusting read', 'trusting count', 'overruled read', 'group read'];
    const ends = calls.map((key) => {
      const [name, method] = key.split(' ');
      return outcome(callerOf(manager, name)(method, { key, ms: 2000 }));
    });
    await until(() => linesOf(runs).length === calls.length);
    for (const name of ['wary', 'trusting', 'overruled'])
      process.kill(manager.getPlugin(name).pids[0], 'SIGKILL');
    const crash = 'TRANSPORT_1304';
    expect(await Promise.all(ends)).toEqual([crash, 'success', crash, crash, 'success']);
    expect(linesOf(runs).slice(calls.length).sort()).toEqual(['group read', 'trusting read']);
    expect(JSON.stringify(manager.getPlugin('trusting'))).not.toMatch(/hint/i);
  },
);

test.runIf(FULL)('`plugyard info` lists the tools, and `call --method` calls one', async () => {
  const config = join(tempDir(), 'plugins.json');
  const executable = fixture('mcp-odd-server.js');
  write(config, { plugins: [{ name: 'p', executable, protocol: 'mcp', health_check: OFF }] });
  const info = await cli(['-c', config, 'info', 'p']);
  expect(info.stdout).toMatch(/version +0\.0\.7\n[^]*methods +seen +Does seen\.\n/);
  const called = await cli(['-c', config, 'call', 'p', '{"result":{"a":1}}', '--method', 'give']);
  expect([called.code, JSON.parse(called.stdout)]).toEqual([0, { a: 1 }]);
});

test('the trace goes on in `_meta`', async () => {
  const spans = recordSpans();
  const { meta } = (await callerOf(await loadOne(SERVER))('echo')).structuredContent;
  const { traceId, spanId } = spans()
    .find(({ name }) => name === 'attempt p')
    .spanContext();
  expect(meta.traceparent).toBe(`00-${traceId}-${spanId}-01`);
  expect(meta).not.toHaveProperty('plugyard/headers');
});
