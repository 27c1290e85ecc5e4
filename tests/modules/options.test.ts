import { expect, onTestFinished, test, vi } from 'vitest';
import { failure, loadOne, NO_RETRY, steadyLoad, until } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { cli, fixture, write } from '../support/system.js';
import { plain, project } from './project.js';

test("a subprocess gets its own options, or what its env sets, and never its host's", async () => {
  vi.stubEnv('PLUGIN_OPTIONS', '{"host":1}');
  onTestFinished(() => void vi.unstubAllEnvs());
  const { load } = project({
    'env.mjs': `import { serve } from 'plugyard/sdk'; await serve(${plain('process.env.PLUGIN_OPTIONS ?? "unset"')});`,
  });
  const base = { executable: './env.mjs', inherit_env: true };
  const options = { list: [1, null, 'é\0'], large: 'x'.repeat(130_000) };
  const manager = await load({
    own: { ...base, options },
    env: { ...base, options, env: { PLUGIN_OPTIONS: '{}' } },
    none: base,
  });
  expect(JSON.parse(await manager.execute('own', {}))).toEqual(options);
  expect(await manager.execute('env', {})).toBe('{}');
  expect(await manager.execute('none', {})).toBe('unset');
  expect(manager.logged(/options.*has no effect, as env sets/)).toHaveLength(1);
});

test.each([
  [{ a: [{ b: 1n }] }, 'at a[0].b that JSON cannot carry'],
  [{ a: Infinity }, 'at a that JSON cannot carry'],
  [{ a: () => 1 }, 'at a that JSON cannot carry'],
  [{ a: new Map() }, 'at a that JSON cannot carry'],
  [{ a: 'é'.repeat(70_000) }, 'put the large values in a file'],
])('options that cannot be handed over fail the load (%#)', async (options, message) => {
  const { problems } = await failure(loadOne({ executable: './a.mjs', options }));
  expect(problems).toMatchObject([
    { path: 'plugins[0].options', message: expect.stringContaining(message) },
  ]);
});

test('options appear in no error, log line, event, description or command', async () => {
  const { load, configure, path } = project({
    'leaky.mjs': `import { definePlugin } from 'plugyard/sdk';
      export default definePlugin({
        info: { name: 'leaky', version: '1.0.0' },
        setup({ db, fail }) {
          console.error('got', process.env.PLUGIN_OPTIONS);
          if (fail) throw new Error('refused ' + db.keys[0]);
        },
        methods: { leak() { throw new Error('with ' + process.env.PLUGIN_OPTIONS); } },
      });`,
  });
  const plugins = (key, fail = false) => ({
    p: { module: './leaky.mjs', options: { db: { keys: [key] }, fail } },
  });
  const manager = await load(plugins('SECRET"one'));
  const thrown = await failure(manager.execute('p', {}));
  await until(() => manager.logged(/^got .*\*\*\*/).length > 0);
  const config = configure(plugins('SECRET-two', true));
  const refused = await failure(manager.reloadConfig());
  expect([thrown.message, refused.message].join()).toMatch(/with .*\*\*\*[^]*refused \*\*\*/);
  const old = write(path('old.json'), { plugins: [{ name: 'p', ...plugins('SECRET-old').p }] });
  const printed = await Promise.all([
    cli(['validate', '--json', config]),
    cli(['diff', old, config]),
  ]);
  expect(printed[1].stdout).toContain('~ p: options.db');
  const { logs, events } = manager;
  const shown = [thrown.stack, refused.stack, logs, events, manager.listPlugins(), printed];
  expect(JSON.stringify(shown)).not.toContain('SECRET');
});

test.runIf(FULL)(
  'a change of options under load fails no call, even if the new setup throws',
  async () => {
    const { load, configure } = project({});
    const plugins = (options) => ({ p: { module: fixture('shop.mjs'), options, retry: NO_RETRY } });
    const manager = await load(plugins({ round: 0 }));
    const shop = manager.client('p');
    const traffic = steadyLoad(16, () => shop.call('sleep', { ms: 5 }));
    for (const round of [1, 2]) {
      await traffic.moreSuccesses(50);
      configure(plugins({ round }));
      expect((await manager.reloadConfig()).updated).toEqual([
        { name: 'p', changes: ['options.round'] },
      ]);
      expect(await shop.call('setups', {})).toEqual([{ round }]);
    }
    configure(plugins({ fail: true }));
    expect((await failure(manager.reloadConfig())).message).toContain('no such currency');
    await traffic.moreSuccesses(50);
    expect((await traffic.stop()).errors).toEqual([]);
  },
);
