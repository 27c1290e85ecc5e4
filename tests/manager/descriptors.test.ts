import { expect, test } from 'vitest';
import { runStarved } from '../support/descriptors.js';
import { SUBJECT } from '../support/servers.js';
import { sized } from '../support/size.js';
import { tempDir, write } from '../support/system.js';

test('the first log line is written without descriptors, in the form of later lines', async () => {
  const { stderr } = await runStarved(`import { Manager } from 'plugyard';
    const manager = new Manager();
    await manager.register({ info: { name: 'p', version: '1' }, execute() { throw new Error('no'); } });
    const call = () => manager.execute('p', {}, { requestId: 'r' }).catch(() => {});
    await starved(0, call);
    await call();`);
  const lines = stderr.split('\n', 2).map((line) => ({ ...JSON.parse(line), time: 0 }));
  expect(lines).toEqual([lines[1], expect.objectContaining({ msg: 'call failed: p: no' })]);
});

test("a plugin's calls run while the tracing API cannot be loaded, and are traced afterwards", async () => {
  const { stdout, stderr } = await runStarved(`import { serve } from 'plugyard/sdk';
    import { NodeTracerProvider } from '@opentelemetry/sdk-trace-node';
    import { Manager } from 'plugyard';
    const served = [];
    const onStart = ({ name }) => name.startsWith('serve') && served.push(name);
    const server = await serve({ info: { name: 'p', version: '1' }, execute: () => 1 }, { transport: 'http' });
    const manager = new Manager();
    const connection = { max_connections: 1, idle_timeout: '1m' };
    await manager.loadFromConfig({ plugins: [{ name: 'p', endpoint: server.endpoint, connection }] });
    await manager.execute('p');
    new NodeTracerProvider({ spanProcessors: [{ onStart, onEnd() {} }] }).register();
    console.log(await starved(0, () => manager.execute('p')), served.length);
    console.log(await manager.execute('p'), served.length);
    await manager.shutdown();
    await server.close();`);
  expect(stdout, stderr).toBe('1 0\n1 1\n');
});

test.each(sized([3], [0, 3, 16]))(
  'every transport loads after a time with %i descriptors',
  async (spare) => {
    const plugins = [
      { name: 'http', endpoint: 'http://127.0.0.1:9/' },
      { name: 'grpc', endpoint: 'grpc://127.0.0.1:9' },
      { name: 'unix', transport: 'unix', endpoint: '/nonexistent/p.sock' },
      { name: 'exec', executable: SUBJECT },
    ].map((plugin) => ({ ...plugin, health_check: { enabled: false } }));
    const { stdout, stderr } = await runStarved(`import { Manager } from 'plugyard';
    const manager = new Manager({ logger: false });
    const load = () => manager.loadFromConfig(${JSON.stringify({ plugins })});
    console.log(await starved(${spare}, () => load().then(() => 'loaded', (error) => error.message)));
    await load();
    await manager.shutdown();
    console.log('recovered');`);
    expect(stdout, stderr).toMatch(spare < 16 ? /EMFILE[^]*recovered/ : /recovered/);
  },
);

test('a YAML config is read and watched after a time with few descriptors', async () => {
  const path = write(`${tempDir()}/plugins.yaml`, 'plugins: []');
  const { stdout, stderr } = await runStarved(`import { Manager } from 'plugyard';
    const manager = new Manager({ logger: false });
    const load = () => manager.loadFromConfig('${path}', { watch: true });
    console.log(await starved(2, () => load().catch((error) => error.message)));
    await load();
    await manager.shutdown();
    console.log('recovered');`);
  expect(stdout, stderr).toMatch(/EMFILE[^]*recovered/);
});
