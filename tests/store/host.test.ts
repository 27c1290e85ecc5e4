import { chmodSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dropIn, pluginSource, replace } from '../support/drop-ins.js';
import { load, outcome, steadyLoad, until } from '../support/managers.js';
import { sized } from '../support/size.js';
import { project, put, versionsOf } from '../support/stores.js';
import { isAlive, write } from '../support/system.js';

const STRICT = { security: { policy: 'strict', whitelist_file: 'whitelist.json' } };
const tagOf = (manager) =>
  manager.execute('p', {}).then(
    ({ tag }) => tag,
    ({ code }) => code,
  );
const serves = (manager, tag) => until(async () => (await tagOf(manager)) === tag);

async function crash(manager) {
  const before = manager.events.crash.length;
  process.kill(manager.getPlugin('p').pids[0], 'SIGKILL');
  await until(() => manager.events.crash.length > before);
}

test('no call fails through an install, a rollback and a refused version', async () => {
  const { config, stored, release, rollback, versions } = project();
  await release('1.0.0');
  const manager = await load(config, { watch: true });
  const calls = steadyLoad(4, () => manager.execute('p', {}));
  await release('2.0.0');
  await serves(manager, '2.0.0');
  await rollback();
  await serves(manager, '1.0.0');
  await until(async () => !(await versions())[0].running);
  await put(stored, '3.0.0', { content: '#!/bin/sh\nexit 3', keep: 1 });
  await until(() => manager.events.reloadError.length > 0);
  await calls.moreSuccesses(50);
  expect((await calls.stop()).errors).toEqual([]);
  expect([await tagOf(manager), await versionsOf(stored)]).toEqual(['1.0.0', ['1.0.0', '3.0.0']]);
  await manager.shutdown();
  await until(async () => !(await versions()).some(({ running }) => running));
});

const SECOND = pluginSource({ tag: '2.0.0', version: '2.0.0' });
const WHILE_MARKED = "require('fs').readFileSync('marker', 'utf8') === 'bad'";

test.each(
  [
    ['its start', 'PLUGIN_1205', {}, {}, `${SECOND}if (${WHILE_MARKED}) process.exit(3);`],
    [
      'its gate',
      'HEALTH_1601',
      {},
      { reload: { health_check_timeout: '1s' } },
      SECOND.replace(
        'const result =',
        `$& method === 'health' && ${WHILE_MARKED} ? { status: 'unhealthy' } :`,
      ),
    ],
    ['its constraint', 'DISCOVERY_2001', { version_constraint: '^1' }, {}, SECOND],
    ['the whitelist', 'SECURITY_1901', {}, STRICT, SECOND],
  ].slice(0, sized(1, Infinity)),
)(
  'a version refused for %s never serves, until that is put right',
  async (_, code, keys, top, content) => {
    const { folder, config, stored, configure, trust, use } = project(keys, top);
    await put(stored, '1.0.0', { content: pluginSource({ tag: '1.0.0' }) });
    if (top.security) await trust();
    write(join(folder, 'marker'), 'bad');
    const manager = await load(config, { watch: true });
    await put(stored, '2.0.0', { content });
    await until(() => manager.events.reloadError.length > 0);
    // From here on it would start, so only the memory of the refusal keeps it out.
    write(join(folder, 'marker'), 'good');

    await crash(manager);
    expect(await tagOf(manager)).toBe('1.0.0');
    await manager.restart('p');
    expect(await tagOf(manager)).toBe('1.0.0');
    configure({ env: { NEW: 'yes' } });
    await manager.reloadConfig();
    expect(await manager.execute('p', {})).toMatchObject({ tag: '1.0.0', env: { NEW: 'yes' } });
    expect(manager.events.reloadError.map((error) => error.code)).toEqual([code]);
    expect(manager.logged(/stays on 1.0.0, as 2.0.0 was refused/)).toHaveLength(1);

    if (top.security) await trust();
    else if (keys.version_constraint) configure({ version_constraint: '^2' });
    else await use('2.0.0');
    await serves(manager, '2.0.0');
  },
);

test('use tries a refused version again, with no reload in between', async () => {
  const { folder, config, stored, release, use } = project();
  await release('1.0.0');
  write(join(folder, 'marker'), 'bad');
  const manager = await load(config, { watch: true });
  await put(stored, '2.0.0', { content: `${SECOND}if (${WHILE_MARKED}) process.exit(3);` });
  await until(() => manager.events.reloadError.length > 0);
  write(join(folder, 'marker'), 'good');
  await use('2.0.0');
  await until(() => manager.events.pluginUpdated.length > 0);
  expect(await tagOf(manager)).toBe('2.0.0');
});

test('a pinned plugin stays, and changed files do not run after a crash', async () => {
  const { config, stored, release } = project({ executable: 'store:p@1.0.0' });
  const { program } = (await release('1.0.0')).json;
  await put(stored, '2.0.0');
  const manager = await load(config);
  chmodSync(program, 0o755);
  write(program, pluginSource({ tag: 'changed' }));
  await crash(manager);
  expect(await tagOf(manager)).toBe('SECURITY_1901');
  expect((await release('1.0.0')).json.outcome).toBe('repaired');
  await serves(manager, '1.0.0');
});

test('under strict, trust keeps earlier hashes for a rollback, and removing one revokes', async () => {
  const { folder, config, release, install, trust, rollback } = project({}, STRICT);
  const path = join(folder, 'whitelist.json');
  await expect(release('1.0.0')).rejects.toThrow(/--as VERSION.*plugyard trust p/);
  const first = await release('1.0.0', { as: '1.0.0' });
  expect(first.json).toMatchObject({ tried: false, untrusted: ['p'] });
  await trust();
  const manager = await load(config, { watch: true });

  dropIn(join(folder, 'source/run'), { tag: '2.0.0' });
  const second = await install(join(folder, 'source'), { entry: 'run', as: '2.0.0' });
  await trust();
  await trust();
  const entry = { algorithm: 'sha256', hash: second.json.sha256, hashes: [first.json.sha256] };
  expect(JSON.parse(readFileSync(path, 'utf8')).plugins.p).toEqual(entry);
  await serves(manager, '2.0.0');
  // The entry is the same file, so only a hash of the whole folder tells this version apart.
  write(join(folder, 'source/library'), 'new');
  expect(await outcome(install(join(folder, 'source'), { entry: 'run' }))).toBe('SECURITY_1901');

  await rollback();
  await serves(manager, '1.0.0');
  const [pid] = manager.getPlugin('p').pids;
  replace(path, { plugins: { p: { ...entry, hashes: { of: 'an older whitelist' } } } });
  await serves(manager, 'SECURITY_1901');
  await until(() => !isAlive(pid));
  expect(manager.logged(/hashes.*is ignored/)).toHaveLength(1);
});

test('an on-demand plugin whose stored version misses its constraint gets a warning at the load', async () => {
  const { config, stored } = project({ start: 'on-demand', version_constraint: '<3' });
  await put(stored, '3.0.0', { content: pluginSource({ version: '3.0.0' }) });
  expect((await load(config)).logged(/3\.0\.0.*plugyard rollback p/)).toHaveLength(1);
});

test('under a whitelist, damaged files are to be installed again, and only intact ones trusted', async () => {
  const { folder, config, stored, release, trust } = project({}, STRICT);
  write(join(folder, 'whitelist.json'), { version: '1', plugins: {} });
  const { program } = (await release('1.0.0', { as: '1.0.0' })).json;
  await trust();
  const manager = await load(config);
  chmodSync(program, 0o755);
  write(program, pluginSource({ tag: 'changed' }));
  const attempts = [
    () => manager.reloadConfig(undefined, { dryRun: true }),
    () => manager.reloadConfig(),
    () => load(config),
  ];
  for (const attempt of attempts) {
    const { message } = await attempt().catch((error) => error);
    expect(message).toContain('plugyard install p PATH --as 1.0.0');
    expect(message).not.toContain('trust');
  }
  await crash(manager);
  await expect(manager.execute('p', {})).rejects.toThrow(/install/);

  await put(stored, '2.0.0', { content: SECOND });
  await expect(manager.reloadConfig()).rejects.toThrow('plugyard trust p');
  await manager.shutdown();
  expect(readdirSync(join(folder, 'plugin-store/claims'))).toEqual([]);
});
