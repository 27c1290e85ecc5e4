import { rmSync } from 'node:fs';
import { expect, test } from 'vitest';
import { ErrorCode } from '../../src/index.js';
import { failure, load, loadOne, OFF, until } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { cli, fixture, isAlive, run, write } from '../support/system.js';
import { plain, project } from './project.js';

const repliesOf = (manager, names) => Promise.all(names.map((name) => manager.execute(name, {})));

test('a module is set up, described with health checks off, and restarted after a crash', async () => {
  const module = fixture('shop.mjs');
  const manager = await loadOne({ module, options: { currency: 'EUR' }, health_check: OFF });
  const { pids, ...described } = manager.getPlugin('p');
  expect(described).toMatchObject({ endpoint: module, info: { capabilities: ['selling'] } });
  expect(described.methods).toContainEqual({ name: 'count', stream: true });
  expect(await manager.client('p').call('sleep', { ms: 0 })).toBe(pids[0]);
  process.kill(pids[0], 'SIGKILL');
  await until(() => manager.events.restart.length === 1);
  expect(await manager.client('p').call('setups', {})).toEqual([{ currency: 'EUR' }]);
  const [pid] = manager.getPlugin('p').pids;
  await manager.shutdown();
  expect(isAlive(pid)).toBe(false);
});

test('every form of export and of package runs, with the SDK of the host', async () => {
  const { load } = project(
    {
      'common.cjs': `module.exports = ${plain('"common"')}`,
      'lib/interop.js': `exports.__esModule = true; exports.default = ${plain('"interop"')}`,
      'node_modules/@acme/esm/package.json': {
        exports: { '.': { import: './a.mjs' }, './more/*': { node: { import: './m/*.mjs' } } },
      },
      'node_modules/@acme/esm/a.mjs': `export default ${plain('"scoped"')}`,
      'node_modules/@acme/esm/m/b.mjs': `export default ${plain('"subpath"')}`,
      'node_modules/old.js/package.json': { main: 'lib/main' },
      'node_modules/old.js/lib/main.js': `module.exports = ${plain('"main"')}`,
    },
    [],
  );
  const plugins = {
    common: { module: './common.cjs' },
    interop: { module: 'lib/interop.js' },
    scoped: { module: '@acme/esm', work_dir: '/' },
    subpath: { module: '@acme/esm/more/b' },
    main: { module: 'old.js' },
  };
  const names = Object.keys(plugins);
  expect(await repliesOf(await load(plugins), names)).toEqual(names);
});

test('its path stays data, and its arguments, forks and threads are those of a script', async () => {
  const name = `it's "a b" #1?%41 \`a\`.mjs`;
  const { load, path } = project({
    'side.cjs': `(require('worker_threads').parentPort ?? { postMessage: (m) => process.send(m) }).postMessage('side')`,
    [name]: `import { fork } from 'node:child_process';
      import { once } from 'node:events';
      import { Worker } from 'node:worker_threads';
      const sides = () => [fork('side.cjs', { execArgv: [...process.execArgv] }), new Worker('./side.cjs')];
      export default ${plain(`[process.argv.slice(1), process.execArgv, typeof require, typeof module,
        process.env.PLUGIN_SDK_FROM, await Promise.all(sides().map((side) => once(side, 'message').then(([m]) => m)))]`)}`,
  });
  const args = ['--version', '--', '-e', 'a b'];
  const manager = await load({ p: { module: `./${name}`, args } });
  expect(await manager.execute('p', {})).toEqual([
    [path(name), ...args],
    [],
    'undefined',
    'undefined',
    null,
    ['side', 'side'],
  ]);
});

test('a module that also calls serve is set up once, and runs each call once', async () => {
  const { load } = project({
    'both.mjs': `import { definePlugin, serve } from 'plugyard/sdk';
      let [setups, calls] = [0, 0];
      const plugin = definePlugin({
        info: { name: 'both', version: '1.0.0' },
        setup: () => new Promise((resolve) => setTimeout(resolve, 50, setups++)),
        methods: { count: () => [setups, ++calls] },
      });
      export default plugin;
      void serve(plugin);`,
  });
  const manager = await load({ p: { module: './both.mjs' } });
  await manager.execute('p', {});
  expect(await manager.execute('p', {})).toEqual([1, 2]);
});

test('an edited file and an upgraded package are swapped in', async () => {
  const version = (tag, entry) => ({
    [`store/${tag}/package.json`]: { version: tag, exports: `./${entry}` },
    [`store/${tag}/${entry}`]: `export default ${plain(`"${tag}"`)}`,
  });
  const { load, path, link } = project({
    'file.mjs': `export default ${plain('"one"')}`,
    ...version('one', 'a.mjs'),
    ...version('two', 'b.mjs'),
  });
  link(path('store/one'), 'node_modules/linked');
  const plugins = { file: { module: './file.mjs' }, linked: { module: 'linked' } };
  const manager = await load(plugins, { watch: true });
  const replies = () => repliesOf(manager, ['file', 'linked']);
  expect(await replies()).toEqual(['one', 'one']);
  rmSync(path('node_modules/linked'));
  link(path('store/two'), 'node_modules/linked');
  await expect.poll(replies, { timeout: 30_000 }).toEqual(['one', 'two']);
  write(path('file.mjs'), `export default ${plain('"two"')}`);
  await expect.poll(replies, { timeout: 30_000 }).toEqual(['two', 'two']);
});

test("the whitelist hashes a package's entry file, and validate tells of a missing package", async () => {
  const entry = 'node_modules/pkg/a.mjs';
  const { cwd, path, configure } = project({
    'node_modules/pkg/package.json': { exports: { require: './other.cjs', import: './a.mjs' } },
    'node_modules/pkg/other.cjs': '',
    [entry]: `export default ${plain('"trusted"')}`,
  });
  const security = { enabled: true, policy: 'strict', whitelist_file: 'whitelist.json' };
  const config = configure({ p: { module: 'pkg' } }, { security });
  expect((await cli(['-c', config, 'trust', 'p'], { cwd })).code).toBe(0);
  const manager = await load(config);
  expect(await manager.execute('p', {})).toBe('trusted');
  write(path(entry), `export default ${plain('"changed"')}`);
  expect((await failure(manager.restart('p'))).code).toBe(ErrorCode.NotWhitelisted);
  expect(await cli(['validate', configure({ p: { module: 'gone' } })])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('npm install gone'),
  });
});

test.each([
  ['./none.mjs', /no default export.*export default definePlugin/],
  ['./throws.mjs', /failed as it was imported; correct[^]*no database/],
  ['./syntax.mjs', /failed as it was imported[^]*SyntaxError/],
  ['./needs.mjs', /run: npm install left-pad/],
  ['./gone.mjs', /gone.mjs does not exist; correct the path/],
  ['@acme/gone/sub', /run: npm install @acme\/gone$/],
  ['closed/inner', /does not export ".\/inner"/],
  ['closed', /has no file .\/built.js/],
  [fixture('shop.mjs'), /its setup threw: no such currency; correct its options/],
])('%s fails the load and names the fix', async (module, message) => {
  const { load } = project({
    'none.mjs': 'export const plugin = {}; setInterval(() => {}, 1000);',
    'throws.mjs': 'setInterval(() => {}, 1000); throw new Error("no database");',
    'syntax.mjs': 'export default {',
    'needs.mjs': 'import "left-pad";',
    'node_modules/closed/package.json': { exports: './built.js' },
  });
  const errors = [true, false].map((enabled) =>
    failure(load({ p: { module, options: { fail: true }, health_check: { enabled } } })),
  );
  for (const error of await Promise.all(errors)) {
    expect(error.message).toMatch(message);
    expect(error.code).toBe(ErrorCode.ConnectionFailed);
  }
});

test.each([
  [{ executable: './a' }, 'beside this executable'],
  [{ endpoint: 'http://127.0.0.1:1' }, 'beside this endpoint'],
  [{ transport: 'grpc' }, 'beside this transport'],
  [{ protocol: 'hashicorp' }, 'beside this protocol'],
  [{ module: './plugin.py' }, 'must be a .js'],
  [{ module: 'https://127.0.0.1/a.js' }, 'must be a .js'],
])('a module with %j is an error in the config', async (keys, message) => {
  const { problems } = await failure(loadOne({ module: './a.mjs', ...keys }));
  expect(problems).toMatchObject([
    { path: 'plugins[0].module', message: expect.stringContaining(message) },
  ]);
});

test.runIf(FULL)(
  'where no SDK is installed, a bundled definePlugin runs, and a plain plugin says what to install',
  async () => {
    const { cwd, path, configure } = project({ 'plain.mjs': `export default ${plain('1')}` }, []);
    // The library would leave its service process running in this worker.
    const bundle = (entry, name) =>
      run('node_modules/.bin/esbuild', [
        entry,
        '--bundle',
        '--platform=node',
        '--external:ioredis',
        `--outfile=${path(name)}`,
      ]);
    await Promise.all([
      bundle(fixture('shop.mjs'), 'shop.cjs'),
      bundle('dist/cli/main.js', 'host.cjs'),
    ]);
    const config = configure({ shop: { module: './shop.cjs' }, plain: { module: './plain.mjs' } });
    const args = ['host.cjs', '-c', config, 'list'];
    const { stdout } = await run(process.execPath, args, { cwd, env: { PATH: process.env.PATH } });
    expect(stdout).toMatch(/shop +2.0.0 +exec +healthy\nplain .*skipped .*npm install plugyard/);
  },
);
