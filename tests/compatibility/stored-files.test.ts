import { appendFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { newManager, pluginOf, until } from '../support/managers.js';
import { httpServer } from '../support/servers.js';
import { sized } from '../support/size.js';
import { cli, linesOf, tempDir, write } from '../support/system.js';
import { differences } from './support/differences.js';
import {
  copyOfRelease,
  expectAsReleased,
  filesIn,
  portable,
  readReleased,
  released,
  setVariables,
} from './support/released.js';

const VARIABLES = {
  REGION: 'north',
  PORT_FROM_ENV: '9464',
  UNSET_PATH: undefined,
  TAX_PASSWORD: undefined,
  FONT_DIR: 'fonts',
  TAX_TOKEN: 'tax-token',
};

/** `validate` masks secrets and options. A factory is given them whole. */
async function configsGivenToFactory(source) {
  const manager = newManager();
  const given = [];
  manager.registerFactory('own', (config) => {
    given.push(config);
    return pluginOf(config.name, () => {});
  });
  await manager.loadFromConfig(source);
  return given;
}

const CONFIGS = filesIn(released('configs')).filter((name) => name !== 'factory.yaml');

test.each(sized(['defaults.yaml', 'every-key.yaml'], CONFIGS))(
  'the config %s resolves to the released values',
  async (name) => {
    const folder = copyOfRelease();
    setVariables({ ...VARIABLES, HOME: join(folder, 'home') });
    const { code, stdout, stderr } = await cli(['validate', '--json', join('configs', name)], {
      cwd: folder,
    });
    expect(code, stderr).toBe(0);
    // The three formats of one config share their result.
    expectAsReleased(JSON.parse(stdout), { file: `config-${name.split('.')[0]}`, folder });
  },
);

test('a factory is given the released values, secrets and options included', async () => {
  const folder = copyOfRelease();
  setVariables(VARIABLES);
  const given = await configsGivenToFactory(join(folder, 'configs/factory.yaml'));
  expectAsReleased(given, { file: 'config-factory', folder });
});

test.each(readReleased('git-cache/sources.json'))(
  'a host that cannot fetch %s starts from the copy that the release cached',
  async (url) => {
    const bin = tempDir();
    write(join(bin, 'git'), '#!/bin/sh\necho "fatal: out of reach" >&2\nexit 128\n', 0o755);
    const home = tempDir();
    for (const name of filesIn(released('git-cache/plugyard')))
      write(
        join(home, '.cache/plugyard', name),
        readFileSync(released(`git-cache/plugyard/${name}`)),
        0o600,
      );

    for (const place of [
      { HOME: home, XDG_CACHE_HOME: undefined },
      { HOME: bin, XDG_CACHE_HOME: join(home, '.cache') },
    ]) {
      setVariables({ ...VARIABLES, ...place, PATH: bin });
      const given = await configsGivenToFactory(url);
      expectAsReleased(
        given.map(({ name, options }) => ({ name, options })),
        { file: 'git-cache', key: url },
      );
    }
  },
);

/** Loads a folder with manifests, bare executables, a whitelist and an audit file. */
async function loadSite() {
  const server = await httpServer(
    ({ url, headers }) => ({ data: { url, authorization: headers.authorization } }),
    {
      onGet: (response, { url }) => response.writeHead(url === '/ready' ? 200 : 404).end(),
    },
  );
  const origin = `http://127.0.0.1:${server.port}`;
  const folder = copyOfRelease(origin);
  setVariables(VARIABLES);
  const manager = newManager();
  await manager.loadFromConfig(join(folder, 'site/plugins.yaml'));
  return { manager, folder, origin };
}

test('the manifests and the whitelist let the same plugins run, with the same settings', async () => {
  const { manager, ...places } = await loadSite();
  await until(() => manager.getPlugin('tax').health.status === 'healthy');
  const plugins = {};
  for (const { name, origin, transport, endpoint, info, skipped } of manager.listPlugins()) {
    plugins[name] = skipped
      ? { skipped }
      : { origin, transport, endpoint, info, reply: await manager.execute(name, {}) };
  }
  expectAsReleased(plugins, { file: 'site', ...places });
});

test('the audit file keeps its lines, and gains records in the released form', async () => {
  const { manager, folder, origin } = await loadSite();
  appendFileSync(join(folder, 'site/plugins.yaml'), '    weight: 2\n');
  await manager.reloadConfig();
  await manager.shutdown();

  const before = linesOf(released('site/audit.jsonl'));
  const after = linesOf(join(folder, 'site/audit.jsonl')).map((line) =>
    line.replaceAll(folder, '<folder>').replaceAll(origin, '<origin>'),
  );
  expect(after.slice(0, before.length)).toEqual(before);
  // Plugins are checked in parallel, so their records come in any order.
  const bySubject = (lines) =>
    Object.fromEntries(
      lines
        .map((line) => JSON.parse(line))
        .map((record) => [`${record.event} ${record.plugin_name}`, portable(record)]),
    );
  const added = after.slice(before.length);
  expect(differences(bySubject(before), bySubject(added))).toEqual([]);
  for (const line of added)
    expect(JSON.parse(line).timestamp).toMatch(/^\d{4}-\d\d-\d\dT[\d:.]+Z$/);
});

test('trusting one more plugin keeps all that the whitelist held', async () => {
  const folder = copyOfRelease('http://127.0.0.1');
  setVariables(VARIABLES);
  const whitelist = () => JSON.parse(readFileSync(join(folder, 'site/whitelist.json'), 'utf8'));
  const before = whitelist();
  expect(await cli(['trust', 'unlisted'], { cwd: join(folder, 'site') })).toMatchObject({
    code: 0,
  });
  expect(differences(before, whitelist())).toEqual([]);
  expectAsReleased(whitelist().plugins.unlisted, { file: 'trusted-entry', folder });
});
