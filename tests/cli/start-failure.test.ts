import { join } from 'node:path';
import { expect, test } from 'vitest';
import { SUBJECT } from '../support/servers.js';
import { sized } from '../support/size.js';
import { cli, tempDir, write } from '../support/system.js';

function plugyard(args, code = 'process.exit(3);') {
  const cwd = tempDir();
  write(join(cwd, 'bad.mjs'), code);
  const config = {
    plugins: [
      { name: 'bad', executable: 'bad.mjs' },
      { name: 'good', executable: SUBJECT },
    ],
    groups: [
      { name: 'both', members: ['bad', 'good'] },
      { name: 'alone', members: ['bad'] },
    ],
  };
  write(join(cwd, 'plugins.yaml'), JSON.stringify(config));
  return cli(args, { cwd });
}

test.each(
  sized(
    ['call bad {}'],
    ['call bad {}', 'call alone {}', 'call both {"op":"echo"}', 'info bad', 'list'],
  ),
)('%s prints a start failure once', async (command) => {
  const { stdout, stderr } = await plugyard(command.split(' '));
  expect((stdout + stderr).match(/exited with code 3/g)).toHaveLength(1);
  expect(stdout + stderr).not.toContain('serve()');
});

test('a plugin that forgets serve() gets a hint', async () => {
  const { code, stderr } = await plugyard(['call', 'bad', '{}'], 'export default {};');
  expect([code, stderr]).toEqual([1, expect.stringContaining('calls serve()')]);
});
