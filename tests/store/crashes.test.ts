import { cpSync, existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { uninstall } from '../../src/store/remove.js';
import { StoredPlugin } from '../../src/store/store.js';
import { rollBack } from '../../src/store/switch.js';
import { isIntact } from '../../src/store/verify.js';
import { dropIn } from '../support/drop-ins.js';
import { times, until } from '../support/managers.js';
import { FULL, sized } from '../support/size.js';
import { project, put, versionsOf } from '../support/stores.js';
import { cli, forkReady, kill, ROOT, tempDir, write } from '../support/system.js';

/** Step `at` fails. With `dead`, so does each later one, the cleaning up included, as after a kill. */
const fault = vi.hoisted(() => ({ step: 0, at: Infinity, dead: false }));

vi.mock('node:fs/promises', async (original) => {
  const real = await original();
  const names = ['mkdir', 'writeFile', 'copyFile', 'chmod', 'rename', 'rm', 'open'];
  const failing =
    (name) =>
    async (...args) => {
      const step = ++fault.step;
      if (step !== fault.at && !(fault.dead && step > fault.at)) return real[name](...args);
      if (name === 'writeFile' && step === fault.at) await real.writeFile(args[0], '{"half');
      throw Object.assign(new Error('ENOSPC: no space left on device'), { code: 'ENOSPC' });
    };
  return { ...real, ...Object.fromEntries(names.map((name) => [name, failing(name)])) };
});

const leftovers = ({ store }) => ['work', 'claims'].flatMap((one) => readdirSync(join(store, one)));

test.each(
  [
    ['the first install', [], (plugin) => put(plugin, '1'), '1'],
    ['an install that prunes', ['1', '2'], (plugin) => put(plugin, '3', { keep: 2 }), '3'],
    ['a rollback', ['1', '2'], rollBack, '1'],
    ['an uninstall', ['1', '2'], (plugin) => uninstall(plugin, '1', []), '2'],
  ].filter(([name]) => FULL || name === 'a rollback'),
)(
  '%s leaves a whole store if it dies, or the disk fills, at any step',
  async (_, before, act, after) => {
    const template = new StoredPlugin(tempDir(), 'p');
    for (const version of before) await put(template, version);
    for (const dead of sized([true], [true, false])) {
      let failures = 0;
      for (let at = 1, reached = true; reached; at++) {
        const plugin = new StoredPlugin(tempDir(), 'p');
        cpSync(template.store, plugin.store, { recursive: true });
        Object.assign(fault, { step: 0, at, dead });
        const error = await act(plugin).then(
          () => undefined,
          (error) => error,
        );
        reached = fault.step >= at;
        fault.at = Infinity;
        if (error) expect(error.message).toMatch(/ENOSPC.*free some space/);
        if (error) failures++;

        const active = (await plugin.activation())?.version;
        expect(error ? [before.at(-1), after] : [after]).toContain(active);
        if (active) await plugin.require(active);
        const folders = existsSync(plugin.versionsFolder) ? readdirSync(plugin.versionsFolder) : [];
        for (const name of folders) expect(await isIntact(await plugin.require(name))).toBe(true);
        await put(plugin, '9');
        expect(leftovers(plugin)).toEqual([]);
      }
      expect(failures).toBeGreaterThan(5);
    }
  },
);

test.runIf(FULL)(
  'an install that is killed with the lock held stops no other, and is cleared away',
  async () => {
    const { folder, config, stored, release } = project();
    await release('1.0.0');
    const preload = write(
      join(folder, 'die.cjs'),
      `const fs = require('fs/promises'), { rename } = fs;
     fs.rename = (from, to) => to.endsWith('active.json') ? process.kill(process.pid, 'SIGKILL') : rename(from, to);`,
    );
    const source = dropIn(join(folder, 'new/p'), { version: '2.0.0' });
    const env = { ...process.env, NODE_OPTIONS: `--require ${preload}` };
    expect((await cli(['-c', config, 'install', 'p', source], { env })).code).toBe('SIGKILL');
    expect(leftovers(stored).join()).toContain('lock.');
    expect((await stored.activation()).version).toBe('1.0.0');
    const { stdout } = await cli(['-c', config, '--json', 'install', 'p', source]);
    expect(JSON.parse(stdout)).toMatchObject({ version: '2.0.0', previous: '1.0.0', tried: true });
    expect(leftovers(stored)).toEqual([]);
  },
);

test('installs at once all enter the history, in a store too deep for a socket path', async () => {
  const plugin = new StoredPlugin(join(tempDir(), 'deep'.repeat(40)), 'p');
  await times(8, (i) => put(plugin, `${i}`, { keep: 8 }));
  const { version, earlier } = await plugin.activation();
  expect([version, ...earlier].sort()).toEqual([...'01234567']);
  const rivals = await Promise.allSettled(
    ['a', 'b'].map((content) => put(plugin, '8', { content })),
  );
  expect(rivals.map(({ status }) => status).sort()).toEqual(['fulfilled', 'rejected']);
  expect(leftovers(plugin)).toEqual([]);
});

test.for(process.platform === 'linux' ? ['writable', 'read-only'] : ['writable'])(
  'a host in another process keeps its version of a %s store until it is killed',
  async (access) => {
    const { folder, config, stored, release, uninstall, versions } = project();
    await release('1.0.0');
    // Modes do not bind root, so the host is refused its writes by other means.
    const host = write(
      join(folder, 'host.cjs'),
      `if (process.argv[2] === 'read-only')
         require('fs/promises').mkdir = async () => { throw Object.assign(new Error('EROFS'), { code: 'EROFS' }); };
       import(${JSON.stringify(join(ROOT, 'dist/index.js'))}).then(async ({ Manager }) => {
         const manager = new Manager();
         await manager.loadFromConfig(${JSON.stringify(config)});
         process.on('message', () => {}).send((await manager.execute('p', {})).tag);
       });`,
    );
    const { child, message } = await forkReady(host, [access]);
    expect([message, leftovers(stored).length]).toEqual(['1.0.0', access === 'writable' ? 1 : 0]);
    await put(stored, '2.0.0', { keep: 1 });
    await expect(uninstall('1.0.0')).rejects.toThrow('is running');
    await kill(child);
    await until(async () => !(await versions()).some(({ running }) => running));
    await uninstall('1.0.0');
    expect([await versionsOf(stored), leftovers(stored)]).toEqual([['2.0.0'], []]);
  },
);
