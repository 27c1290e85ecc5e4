import { join } from 'node:path';
import { expect, test } from 'vitest';
import { STRICT } from '../support/markdown.js';
import { FULL } from '../support/size.js';
import { freePort, ROOT, run, tempDir } from '../support/system.js';
import { released } from './support/released.js';

const node = (script, args, options?) =>
  run(process.execPath, [join(ROOT, 'node_modules', script), ...args], options);

test.runIf(FULL)(
  'a program written against the release compiles under strict settings',
  async () => {
    expect(await node('typescript/bin/tsc', [...STRICT, released('program.mts')])).toMatchObject({
      code: 0,
      stdout: '',
    });
  },
);

test.runIf(FULL)('a program written against the release runs to its end', async () => {
  const args = [released('program.mts'), String(await freePort())];
  const { code, stdout, stderr } = await node('tsx/dist/cli.mjs', args, {
    cwd: tempDir(),
    timeout: 100_000,
  });
  expect({ code, stdout }, stderr).toEqual({ code: 0, stdout: 'done\n' });
});
