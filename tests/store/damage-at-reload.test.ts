import { chmodSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { pluginSource } from '../support/drop-ins.js';
import { load } from '../support/managers.js';
import { project, put } from '../support/stores.js';
import { write } from '../support/system.js';

test('a load or reload says to install damaged files again, and to trust only intact ones', async () => {
  const security = { policy: 'strict', whitelist_file: 'whitelist.json' };
  const { folder, config, stored, release, trust } = project({}, { security });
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

  await put(stored, '2.0.0', { content: pluginSource({ tag: '2.0.0' }) });
  await expect(manager.reloadConfig()).rejects.toThrow('plugyard trust p');
});
