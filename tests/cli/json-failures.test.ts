import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FULL } from '../support/size.js';
import { cli, tempDir, write } from '../support/system.js';

test.runIf(FULL).each([
  [['call'], 2, /^missing required argument 'name'; see/],
  [['ctl'], 2, /^name a command/],
  [['ctl', 'status', '--bogus'], 2, /^unknown option '--bogus'/],
  [['call', 'a', 'not JSON'], 2, /^the request is not JSON/],
  [['init'], 1, /^nothing was written/],
])('with --json, %j fails with only a code and a message', async (args, code, message) => {
  const cwd = tempDir();
  write(join(cwd, 'plugins.yaml'), 'plugins: []');
  const result = await cli([...args, '--json'], { cwd });
  expect(result).toMatchObject({ code, stdout: '' });
  expect(JSON.parse(result.stderr)).toEqual({
    error: { code: 'PLUGIN_1011', message: expect.stringMatching(message) },
  });
});
