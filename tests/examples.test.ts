import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { childrenOf, isAlive, kill, ROOT, run, runExample } from './support/system.js';

test.each([
  ['grpc-calculator/main.ts', '{ value: 5 }\n{ value: 0.25 }\n'],
  ['mcp/main.ts', "[ { type: 'text', text: 'Hello from a file.\\n' } ]\n"],
  ['failover.ts', 'primary\nstandby\n'],
  [
    'cluster.ts',
    'plugyard_requests_total{plugin="shout",outcome="success",cluster_worker="1"} 10\n' +
      'plugyard_requests_total{plugin="shout",outcome="success",cluster_worker="2"} 20\n',
  ],
])('the example %s runs', async (path, stdout) => {
  expect(await runExample(path)).toMatchObject({ code: 0, stdout });
});

test('the web service answers, serves /metrics, and drains on SIGTERM', async () => {
  const service = spawn(process.execPath, ['--import', 'tsx', 'examples/web-service/main.ts'], {
    cwd: ROOT,
    env: { ...process.env, PORT: '0' },
  });
  onTestFinished(() => kill(service));
  const url = new URL(String((await once(service.stdout, 'data'))[0]).slice('Try '.length));
  // Half a request, which the server has read by the time that it has answered the next three.
  const slow = connect(Number(url.port), url.hostname);
  await new Promise((resolve) => slow.write('GET /?name=late HTTP/1.1\r\nHost: a\r\n', resolve));
  const get = (path) => fetch(new URL(path, url), { headers: { connection: 'close' } });
  expect([await (await get('/?name=you')).json(), (await get('/')).status]).toEqual([
    { greeting: 'Hello, you!' },
    400,
  ]);
  expect(await (await get('/metrics')).text()).toContain(
    'plugyard_requests_total{plugin="greeter",outcome="success"} 1',
  );

  const children = childrenOf(service.pid);
  const exited = once(service, 'exit');
  service.kill('SIGTERM');
  await expect
    .poll(() =>
      get('/metrics').then(
        () => 'open',
        () => 'closed',
      ),
    )
    .toBe('closed');
  slow.write('Connection: close\r\n\r\n');
  expect((await slow.toArray()).join('')).toContain('Hello, late!');
  expect(await exited).toEqual([0, null]);
  await expect.poll(() => children.filter(isAlive)).toEqual([]);
});

test('the demo loses no call to its reload or its crash, its metrics add up, and it sheds overload', async () => {
  const { code, stdout, stderr } = await run(process.execPath, ['examples/demo/demo.js']);
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout).toMatch(/^edit plugins.yaml +([1-9]\d*\/0 +){4}reloaded http, grpc, unix, exec$/m);
  expect(stdout).toMatch(/^kill the subprocess +(\d+\/0 +){4}crash, restart$/m);
  expect(stdout).toMatch(/^stop the HTTP server +\d+\/[1-9].*breaker open[^]*breaker closed/m);
  expect(stdout).toMatch(/^(\d+) calls were made, and \/metrics counts \1\.$/m);
  expect(stdout).toMatch(/^second 4 +\d+ +[1-9]\d* +.*RATELIMIT_1503 [1-9]/m);
  expect(stdout).toMatch(/^It served [1-9]\d*% of its capacity, and its breaker stayed closed\.$/m);
});

test('the examples are typed', async () => {
  expect(
    await run(process.execPath, ['node_modules/typescript/bin/tsc', '-p', 'examples']),
  ).toMatchObject({ code: 0, stdout: '' });
});
