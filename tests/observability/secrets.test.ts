import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspect } from 'node:util';
import { expect, test } from 'vitest';
import { redactorOf } from '../../src/config/redactor.js';
import { failure, load, newManager, pluginOf, until } from '../support/managers.js';
import { httpServer, SUBJECT, subject } from '../support/servers.js';
import { sized } from '../support/size.js';
import { cli, freePort, tempDir, write } from '../support/system.js';
import { recordSpans } from '../support/tracing.js';

test('the live secret stays masked after any number of failed reloads', async () => {
  const server = await httpServer(({ headers }) => ({ error: headers.authorization }), {
    onGet: (response, { headers }) =>
      response.writeHead(headers.authorization.includes('live') ? 200 : 401).end(),
  });
  const configOf = (token) => ({
    reload: { health_check_timeout: 20 },
    plugins: [{ name: 'p', endpoint: server.endpoint, auth: { method: 'bearer', token } }],
  });
  const manager = await load(configOf('live-token'));
  for (let i = 0; i < 5; i++) await failure(manager.reloadConfig(configOf(`wrong-token-${i}`)));
  expect((await failure(manager.execute('p', {}))).message).toBe('p: Bearer ***');
});

test("a secret in JSON escapes is masked, and a refusal's text stays off the status page", async () => {
  const port = await freePort();
  const manager = await load({
    metrics_port: port,
    plugins: [{ name: 'p', executable: SUBJECT, env: { DSN: 'CANARY&more' } }],
  });
  await manager.execute('p', {
    op: 'stderr',
    value: '{"level":"warn","msg":"go","deep":{"dsn":"CANARY\\u0026more"}}\n',
  });
  await failure(manager.execute('p', { op: 'refuse', message: 'card CANARY' }));
  await expect
    .poll(() => manager.logs)
    .toMatchObject([{ plugin_fields: { deep: { dsn: '***' } } }]);
  expect(await (await fetch(`http://127.0.0.1:${port}/`)).text()).toMatch(
    /ago: refused \(NO_USER\)</,
  );
});

test('a canary in every secret shows in no output', async () => {
  const spans = recordSpans();
  const [folder, port, closed] = [tempDir(), await freePort(), await freePort()];
  // It throws whatever it is sent back in the caller's face.
  const tell = (response, { url, headers }) =>
    response.writeHead(500).end(
      JSON.stringify({
        error: `${url} ${JSON.stringify(headers)}`,
        message: JSON.stringify(headers),
      }),
    );
  const server = await httpServer((call, response) => tell(response, call), { onGet: tell });
  const dying = write(join(folder, 'dying.mjs'), 'console.error(process.env.KEY); process.exit(1)');
  const hashicorp = (await subject('hashicorp')).config;
  const configOf = (mark, ...more) => ({
    log_level: 'debug',
    metrics_port: port,
    default_retry: { max_retries: 0 },
    reload: { health_check_timeout: '200ms' },
    redis: { url: `redis://:${mark}-redis@127.0.0.1:${closed}` },
    security: {
      policy: 'permissive',
      whitelist_file: write(join(folder, 'w.json'), {
        plugins: { url: { allowed_endpoints: ['http://other'] } },
      }),
      audit: { audit_file: join(folder, 'audit') },
    },
    plugins: [
      {
        name: 'key',
        endpoint: server.endpoint,
        auth: { method: 'api-key', api_key: `${mark}-key` },
        rate_limit: { requests_per_second: 99, shared: true },
      },
      {
        name: 'bearer',
        endpoint: server.endpoint,
        auth: { method: 'bearer', token: `${mark}-token`, headers: { 'X-Own': `${mark}-header` } },
      },
      {
        name: 'basic',
        endpoint: server.endpoint,
        auth: { method: 'basic', username: 'ann', password: `${mark}-password` },
      },
      {
        name: 'url',
        endpoint: `${server.endpoint.replace('//', `//ann:${mark}-userinfo@`)}?key=${mark}-query`,
      },
      {
        name: 'grpc',
        endpoint: `grpc://127.0.0.1:${closed}`,
        auth: { method: 'bearer', token: `${mark}-grpc` },
      },
      { name: 'exec', executable: SUBJECT, env: { KEY: `${mark}-env` } },
      { name: 'hashicorp', ...hashicorp, env: [`KEY=${mark}-list`] },
      ...more,
    ],
    groups: [{ name: 'group', members: ['key', 'bearer'] }],
  });
  const manager = newManager();
  manager.registerFactory('own', ({ auth }) =>
    pluginOf('own', () => Promise.reject(Object.assign(new Error('denied'), { config: auth }))),
  );
  await manager.loadFromConfig(
    configOf('CANARY1', { name: 'own', type: 'own', auth: { token: 'CANARY1-own' } }),
  );

  const errors = [];
  await manager.execute('exec', { op: 'stderr', value: 'the key is CANARY1-env\n' });
  for (const name of ['key', 'bearer', 'basic', 'url', 'grpc', 'group', 'own'])
    errors.push(await failure(manager.execute(name, {})));
  errors.push(
    await failure(manager.execute('hashicorp', { op: 'throw', message: 'with CANARY1-list' })),
    await failure(manager.execute('exec', { op: 'crash' })),
  );
  await until(() => manager.events.restart.length > 0);
  const diff = await manager.reloadConfig(configOf('CANARY2'), { dryRun: true });
  errors.push(await failure(manager.reloadConfig(configOf('CANARY2'))));
  errors.push(
    await failure(
      manager.reloadConfig(
        configOf('CANARY1', { name: 'dying', executable: dying, env: { KEY: 'CANARY3-dying' } }),
      ),
    ),
  );

  const pages = await Promise.all(
    ['/', '/metrics', '/health'].map(async (path) =>
      (await fetch(`http://127.0.0.1:${port}${path}`)).text(),
    ),
  );
  const [one, two] = [
    write(join(folder, '1.json'), configOf('CANARY1')),
    write(join(folder, '2.json'), configOf('CANARY2')),
  ];
  const commands = [];
  for (const args of [
    ['validate', '--json'],
    ['list', '--json'],
    ['info', 'url'],
    ['call', 'bearer', '{}'],
    ['diff', one, two],
    ['trust', 'url'],
  ].slice(0, sized(1, Infinity)))
    commands.push(await cli(['-c', one, ...args]));
  const outputs = {
    logs: manager.logs,
    errors,
    events: manager.events,
    diff,
    plugins: [
      manager.listPlugins(),
      manager.health(),
      manager.getMetrics(),
      inspect(manager, { depth: 9, showHidden: true }),
    ],
    spans: spans().map(({ name, attributes, status, events }) => ({
      name,
      attributes,
      status,
      events,
    })),
    audit: readFileSync(join(folder, 'audit'), 'utf8'),
    pages,
    commands,
  };
  const encoded = ['password', 'userinfo'].map((part) => btoa(`ann:CANARY1-${part}`));
  for (const [name, output] of Object.entries(outputs)) {
    const text = inspect(output, { depth: null, maxArrayLength: null, maxStringLength: null });
    expect(text.length, name).toBeGreaterThan(200);
    expect(
      text.match(new RegExp(`.{0,80}(CANARY|${encoded.join('|')}).{0,40}`))?.[0],
      name,
    ).toBeUndefined();
  }
  expect(errors[0].message).toContain('"x-api-key":"***"');
});

test('a secret is masked as console.log quotes it, and as a URL spells it', () => {
  const secret = 'p"ss\\w/rd é';
  const printed = `${inspect({ secret })} ${encodeURIComponent(secret)}`;
  expect(redactorOf([secret])(printed)).toBe("{ secret: '***' } ***");
});
