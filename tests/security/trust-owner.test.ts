import { chownSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { trustPlugin } from '../../src/security/trust.js';
import { resolveFile } from '../support/configs.js';
import { tempDir, write } from '../support/system.js';

test.runIf(process.getuid?.() === 0)(
  "when root trusts a plugin, the whitelist keeps its service's owner, group and mode",
  async () => {
    const whitelist = write(join(tempDir(), 'whitelist.json'), { plugins: {} }, 0o640);
    chownSync(whitelist, 1234, 5678);
    const { plugins } = await resolveFile('plugins: [{ name: p, endpoint: "http://127.0.0.1:1" }]');
    await trustPlugin(plugins[0], whitelist, 'sha256');
    expect(statSync(whitelist)).toMatchObject({ uid: 1234, gid: 5678, mode: 0o100640 });
  },
);
