import { chmodSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { dropIn, replace } from '../support/drop-ins.js';
import { failure, load, outcome, pluginOf, steadyLoad, until } from '../support/managers.js';
import { HANDSHAKE, sdkServer, SUBJECT } from '../support/servers.js';
import { childrenOf, isAlive, linesOf, tempDir, write } from '../support/system.js';

const scanning = (folder, keys = {}, config = {}) =>
  load({ discovery: { directories: [folder].flat(), ...keys }, ...config });
const states = (manager) =>
  Object.fromEntries(
    manager.listPlugins().map(({ name, skipped }) => [name, skipped?.message ?? 'loaded']),
  );
const tagOf = async (manager, name) => (await manager.execute(name, {})).tag;

function withManifest(folder, name, keys = {}, options = {}) {
  dropIn(join(folder, name, 'run-plugin'), { tag: name, ...options });
  return write(join(folder, name, 'plugin.json'), {
    name,
    version: '1.0.0',
    transport: 'exec',
    endpoint: 'run-plugin',
    ...keys,
  });
}

test('executables and manifests are found, down to max_depth, past a missing folder and a loop', async () => {
  const folder = tempDir();
  dropIn(join(folder, 'auth-plugin'));
  chmodSync(dropIn(join(folder, 'a/b/mail-plugin.mjs')), 0o644);
  dropIn(join(folder, 'a/b/c/deep-plugin'));
  dropIn(join(folder, 'readme'));
  symlinkSync(folder, join(folder, 'loop'));
  symlinkSync('self-plugin', join(folder, 'self-plugin'));
  const { endpoint } = await sdkServer(
    pluginOf('remote', () => ({ tag: 'remote' })),
    { transport: 'http', auth: { method: 'bearer', token: '007' } },
  );
  write(
    join(folder, 'web/plugin.yaml'),
    `name: web\nversion: 2.0\ntransport: http\nendpoint: ${endpoint}\nauthor: Shop team\nlicence: MIT\nmetadata: { build: 007 }\nauth: { method: bearer, token: 007 }\nhealth_check: { path: /x/health, interval: 5s }\nresources: { max_memory_mb: 5 }`,
  );
  const manager = await scanning([join(folder, 'missing'), folder]);
  expect(states(manager)).toEqual({ web: 'loaded', auth: 'loaded', mail: 'loaded' });
  expect([await tagOf(manager, 'mail'), await tagOf(manager, 'web')]).toEqual(['first', 'remote']);
  expect(manager.getPlugin('web')).toMatchObject({
    origin: 'discovery',
    info: { version: '2.0', author: 'Shop team', metadata: { build: '007' } },
  });
  expect(manager.logs.map(({ message }) => message)).toEqual([
    expect.stringContaining('resources: is not enforced'),
  ]);
});

test('the first folder wins, a configured plugin beats both, and what is shadowed never runs', async () => {
  const [one, two] = [tempDir(), tempDir()];
  const notes = join(one, 'notes');
  for (const [path, tag] of [
    [`${one}/a-plugin`, 'a1'],
    [`${two}/a-plugin`, 'a2'],
    [`${one}/b-plugin`, 'b1'],
    [`${two}/own`, 'own'],
  ])
    dropIn(path, { tag, notes });
  const manager = await scanning(
    [one, two],
    {},
    { plugins: [{ name: 'b', executable: `${two}/own` }], groups: [{ name: 'g', members: ['a'] }] },
  );
  expect(linesOf(notes).sort()).toEqual(['start a1', 'start own']);
  rmSync(`${one}/a-plugin`);
  await manager.reloadConfig();
  expect(await tagOf(manager, 'g')).toBe('a2');
});

test('plugins start in dependency order and stop in reverse', async () => {
  const folder = tempDir();
  const notes = join(folder, 'notes');
  withManifest(
    folder,
    'a',
    { requirements: { required_plugins: ['b'], optional_plugins: ['absent'] } },
    { notes },
  );
  withManifest(folder, 'b', { requirements: { optional_plugins: ['c'] } }, { notes });
  dropIn(join(folder, 'c-plugin'), { tag: 'c', notes });
  const own = {
    name: 'own',
    executable: dropIn(join(folder, 'own'), { tag: 'own', notes }),
    depends_on: ['a'],
  };
  await (await scanning(folder, {}, { plugins: [own] })).shutdown();
  expect(linesOf(notes)).toEqual([
    'start c',
    'start b',
    'start a',
    'start own',
    'stop own',
    'stop a',
    'stop b',
    'stop c',
  ]);
});

test('what is broken, incompatible or in a cycle is skipped with its reason, and the rest load', async () => {
  const folder = tempDir();
  const notes = join(folder, 'notes');
  const needs = (...required_plugins) => ({ requirements: { required_plugins } });
  dropIn(join(folder, 'good-plugin'), { version: 'v1.5' });
  dropIn(join(folder, 'old-plugin'), { version: '0.9.0' });
  write(join(folder, 'crash-plugin.mjs'), 'process.exit(2)');
  write(join(folder, 'plain-plugin'), '#!/bin/sh');
  write(join(folder, 'garbled/plugin.json'), '{ "name": ');
  withManifest(folder, 'future', { version: '2.0.0' }, { notes });
  withManifest(folder, 'hen', needs('egg'), { notes });
  withManifest(folder, 'egg', needs('hen'), { notes });
  withManifest(folder, 'orphan', needs('absent'), { notes });
  withManifest(folder, 'follower', needs('crash'), { notes });
  withManifest(
    folder,
    'needy',
    { requirements: { environment_vars: ['NOT_SET_ANYWHERE'] } },
    { notes },
  );
  const manager = await scanning(folder, {
    version_constraints: { good: '^1', old: '^1', future: '^1' },
  });
  const reasons = {
    good: 'loaded',
    old: '0.9.0 does not satisfy ^1',
    future: '2.0.0 does not satisfy',
    crash: 'exited with code 2',
    plain: 'chmod +x',
    garbled: 'not valid JSON',
    hen: 'hen -> egg -> hen',
    egg: 'cycle',
    orphan: 'does not exist',
    follower: 'could not be loaded',
    needy: 'NOT_SET_ANYWHERE',
  };
  expect(states(manager)).toEqual(
    Object.fromEntries(
      Object.entries(reasons).map(([name, text]) => [name, expect.stringContaining(text)]),
    ),
  );
  expect(manager.logged(/^skipped/)).toHaveLength(10);
  expect([
    await outcome(manager.execute('old', {})),
    manager.overallHealth().status,
    linesOf(notes),
    childrenOf().length,
  ]).toEqual(['DISCOVERY_2001', 'healthy', [], 2]);
});

test.each([
  [{ version_constraint: '^2' }, /does not satisfy/],
  [{ depends_on: ['p'] }, /cycle/],
  [{ depends_on: ['absent'] }, /does not exist/],
])('a configured plugin with %j fails the load instead', async (keys, pattern) => {
  expect(
    await failure(load({ plugins: [{ name: 'p', executable: SUBJECT, ...keys }] })),
  ).toMatchObject({ code: 'DISCOVERY_2001', message: expect.stringMatching(pattern) });
  expect(childrenOf()).toEqual([]);
});

test.each(['http', 'grpc', 'unix'])(
  'a version constraint is checked against what a plugin says over %s',
  async (transport) => {
    const { endpoint } = await sdkServer(
      pluginOf('a', () => 1),
      { transport },
    );
    const config = (version_constraint) => ({
      plugins: [{ name: 'p', endpoint, version_constraint }],
    });
    expect(await outcome(load(config('^2')))).toBe('DISCOVERY_2001');
    expect(await outcome((await load(config('^1'))).reloadConfig(config('^2')))).toBe(
      'RELOAD_1801',
    );
  },
);

test('capabilities and transports filter, and a manifest may ask for variables', async () => {
  const folder = tempDir();
  vi.stubEnv('PRINTER', 'laser');
  onTestFinished(() => void vi.unstubAllEnvs());
  dropIn(join(folder, 'able-plugin'), { capabilities: ['print'] });
  dropIn(join(folder, 'unable-plugin'));
  withManifest(folder, 'asks', {
    capabilities: ['print'],
    requirements: { environment_vars: ['PRINTER'] },
  });
  withManifest(folder, 'web', { capabilities: ['print'], transport: 'unix', endpoint: 'w.sock' });
  rmSync(join(folder, 'web/run-plugin'));
  const manager = await scanning(folder, {
    required_capabilities: ['print'],
    allowed_transports: ['subprocess'],
  });
  expect(states(manager)).toEqual({
    able: 'loaded',
    asks: 'loaded',
    unable: expect.stringContaining('print'),
    web: expect.stringContaining('allowed_transports'),
  });
  expect((await manager.execute('asks', {})).env.PRINTER).toBe('laser');
});

test('a folder of HashiCorp plugins loads with no manifests', async () => {
  const folder = tempDir();
  write(
    join(folder, 'kv-plugin'),
    `#!/bin/sh\nexec "${process.execPath}" "${SUBJECT}" '${JSON.stringify({ transport: 'hashicorp', handshake: HANDSHAKE })}'\n`,
    0o755,
  );
  const manager = await scanning(folder, { protocol: 'hashicorp', handshake: HANDSHAKE });
  expect(await manager.execute('kv', { op: 'echo', value: 1 })).toBe(1);
});

test('watch_mode adds, swaps under load and drains as files come, change and go', async () => {
  const folder = join(tempDir(), 'not yet');
  const path = join(folder, 'sub/auth-plugin');
  const manager = await scanning(folder, { watch_mode: true, version_constraints: { auth: '^1' } });
  dropIn(path);
  await until(() => manager.getPlugin('auth'));
  const traffic = steadyLoad(8, () => manager.execute('auth', {}));
  dropIn(path, { tag: 'second' });
  await expect.poll(() => tagOf(manager, 'auth')).toBe('second');
  dropIn(path, { tag: 'too new', version: '2.0.0' });
  await until(() => manager.events.reloadError.length > 0);
  expect([await tagOf(manager, 'auth'), (await traffic.stop()).errors]).toEqual(['second', []]);
  const [pid] = manager.getPlugin('auth').pids;
  rmSync(path);
  await until(() => !manager.getPlugin('auth') && !isAlive(pid));
  expect(manager.events).toMatchObject({
    pluginAdded: [{ plugin: 'auth' }],
    pluginUpdated: [{ changes: ['executable'] }],
    pluginRemoved: [{ plugin: 'auth' }],
  });
});

test('a pattern with ! excludes, and brings in nothing else', async () => {
  const folder = tempDir();
  for (const name of ['new-plugin', 'old-plugin', 'migrate.js']) dropIn(join(folder, name));
  expect(states(await scanning(folder, { patterns: ['*-plugin', '!old-*'] }))).toEqual({
    new: 'loaded',
  });
});

test('an unusable manifest holds back its own program, and no other', async () => {
  const folder = tempDir();
  for (const path of ['auth-plugin', 'free-plugin', 'vendor/sub/good-plugin'])
    dropIn(join(folder, path));
  write(join(folder, 'plugin.yaml'), '\tendpoint: auth-plugin');
  write(join(folder, 'vendor/manifest.json'), { unrelated: true });
  const loaded = (await scanning(folder)).listPlugins().filter(({ skipped }) => !skipped);
  expect(loaded.map(({ name }) => name)).toEqual(['free', 'good']);
});

test('a replacement that fails to start is not run again when something else changes', async () => {
  const folder = tempDir();
  const notes = join(folder, 'notes');
  const path = dropIn(join(folder, 'auth-plugin'));
  const manager = await scanning(folder, { watch_mode: true });
  replace(path, `#!/bin/sh\necho ran >> ${notes}\n`, 0o755);
  await until(() => manager.events.reloadError.length > 0);
  dropIn(join(folder, 'other-plugin'));
  await until(() => manager.getPlugin('other'));
  expect([linesOf(notes), await tagOf(manager, 'auth')]).toEqual([['ran'], 'first']);
});

test('a file that failed to start is run again only once it changes', async () => {
  const folder = tempDir();
  const notes = join(tempDir(), 'notes');
  write(join(folder, 'bad-plugin'), `#!/bin/sh\necho ran >> ${notes}\n`, 0o755);
  const manager = await scanning(folder, { watch_mode: true });
  dropIn(join(folder, 'other-plugin'));
  await until(() => manager.getPlugin('other'));
  dropIn(join(folder, 'bad-plugin'));
  await until(() => !manager.getPlugin('bad').skipped);
  expect(linesOf(notes)).toEqual(['ran']);
});

test('a manifest that is spoilt keeps its plugin serving, and a lost dependency stops it', async () => {
  const folder = tempDir();
  const base = dropIn(join(folder, 'base-plugin'));
  const keys = { name: 'renamed', requirements: { required_plugins: ['base'] } };
  const manifest = withManifest(folder, 'top', keys);
  const manager = await scanning(folder, { watch_mode: true });
  replace(manifest, '{ "na');
  await until(() => manager.events.reloadError.length > 0);
  expect([await tagOf(manager, 'renamed'), states(manager)]).toEqual([
    'top',
    { renamed: 'loaded', base: 'loaded' },
  ]);
  withManifest(folder, 'top', keys);
  rmSync(base);
  await expect
    .poll(() => [states(manager), childrenOf()])
    .toEqual([{ renamed: expect.stringContaining('does not exist') }, []]);
});
