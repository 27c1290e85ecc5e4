import { spawn } from 'node:child_process';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { dropIn } from '../support/drop-ins.js';
import { load, until } from '../support/managers.js';
import { tempDir } from '../support/system.js';

// The real modules, with errors put in that a test cannot get from a healthy machine.
vi.mock('node:child_process', async (original) => {
  const real = await original();
  return { ...real, spawn: vi.fn(real.spawn) };
});
vi.mock('node:fs/promises', async (original) => {
  const real = await original();
  return { ...real, readdir: vi.fn(real.readdir) };
});

const systemError = (code) => Object.assign(new Error(`${code}: put in by a test`), { code });

test('a watchdog that cannot be spawned harms no call, and is spawned later', async () => {
  const realSpawn = spawn.getMockImplementation();
  onTestFinished(() => void spawn.mockReset());
  let tries = 0;
  spawn.mockImplementation((command, args, options) => {
    if (args.includes('plugyard-watchdog') && ++tries === 1) throw systemError('ENOMEM');
    return realSpawn(command, args, options);
  });
  const executable = dropIn(join(tempDir(), 'p'), { tag: 'up' });
  const manager = await load({ plugins: [{ name: 'p', executable }] });
  await until(() => tries === 2);
  expect(await manager.execute('p', {})).toMatchObject({ tag: 'up' });
});

test('a folder that cannot be read for a moment keeps its plugins', async () => {
  const folder = tempDir();
  dropIn(join(folder, 'auth-plugin'), { tag: 'up' });
  const manager = await load({ discovery: { directories: [folder] } });
  onTestFinished(() => void readdir.mockReset());
  readdir.mockRejectedValue(systemError('EIO'));
  await expect(manager.reloadConfig()).rejects.toMatchObject({
    name: expect.stringMatching(/^(Plugin|Config)Error$/),
    message: expect.stringContaining('EIO'),
  });
  expect(await manager.execute('auth', {})).toMatchObject({ tag: 'up' });
});
