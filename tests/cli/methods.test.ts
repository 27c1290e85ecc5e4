import { expect, onTestFinished, test } from 'vitest';
import { jsonText } from '../../src/cli/json-text.js';
import { definePlugin, serve } from '../../src/sdk/index.js';
import { project } from '../modules/project.js';
import { load, OFF } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { cli, fixture } from '../support/system.js';

test('init writes a module with a method, which also runs as an executable', async () => {
  const { cwd, path, load: loadHere } = project({});
  await cli(['init'], { cwd });
  const asModule = await load(path('plugins.yaml'));
  expect(asModule.getPlugin('hello').methods).toEqual([{ name: 'greet', stream: false }]);
  for (const manager of [asModule, await loadHere({ hello: { executable: './hello-plugin.mjs' } })])
    expect(await manager.execute('hello', { name: 'you' })).toEqual({ greeting: 'Hello, you!' });
});

test.runIf(FULL)(
  'info lists methods, even of a server that gets no health checks, and call takes one',
  async () => {
    const remote = definePlugin({ info: { name: 'r', version: '1.0.0' }, methods: { ping() {} } });
    const server = await serve(remote, { transport: 'http', host: '127.0.0.1', port: 0 });
    onTestFinished(() => server.close());
    const config = project({}).configure({
      shop: { module: fixture('shop.mjs') },
      remote: { endpoint: server.endpoint, health_check: OFF },
    });
    const plugyard = async (...args) => (await cli(['-c', config, ...args])).stdout;
    expect(await plugyard('info', 'shop')).toMatch(
      /^methods +echo\n +named\n[^]* count \(stream\)$/m,
    );
    expect(JSON.parse(await plugyard('info', 'remote', '--json')).methods).toEqual([
      { name: 'ping', stream: false },
    ]);
    expect(await plugyard('call', 'shop', '{}', '--method', 'named')).toBe('"named"\n');
  },
);

test('values that JSON lacks are printed without loss', () => {
  const reply = {
    bytes: Buffer.from('hi'),
    at: new Date(0),
    map: new Map([['big', 2n ** 64n]]),
    pairs: new Map([[1, new Set([new Uint8Array([255])])]]),
  };
  expect(JSON.parse(jsonText(reply))).toEqual({
    bytes: 'aGk=',
    at: '1970-01-01T00:00:00.000Z',
    map: { big: '18446744073709551616' },
    pairs: [[1, ['/w==']]],
  });
  expect(jsonText(1n)).toBe('"1"');
});
