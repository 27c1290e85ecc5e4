import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { FULL } from '../support/size.js';
import { cli, fixture, ROOT, tempDir, write } from '../support/system.js';

const config = () =>
  write(
    join(tempDir(), 'plugins.json'),
    JSON.stringify({
      plugins: [
        { name: 'feed', module: fixture('feed.mjs'), can_call: ['shops'] },
        { name: 'shop', module: fixture('shop.mjs') },
      ],
      groups: [{ name: 'shops', members: ['shop'] }],
    }),
  );

test.runIf(FULL)(
  'call prints a line for each item, and then the failure that cut the stream short',
  async () => {
    const call = (...args) => cli(['-c', config(), 'call', ...args]);
    const [cut, grouped, asked] = await Promise.all([
      call('feed', '{"to":2,"pad":1,"then":"refuse"}', '--method', 'items'),
      call('shops', '{"to":2}', '--method', 'count'),
      call('feed', '{"name":"shops","options":{"method":"named"}}', '--method', 'ask'),
    ]);
    expect(cut).toEqual({
      code: 1,
      stdout: '{"i":0,"pad":"x"}\n{"i":1,"pad":"x"}\n',
      stderr: 'error: feed: no more [PLUGIN_1203]\n',
    });
    expect(grouped).toEqual({ code: 0, stdout: '1\n2\n', stderr: '' });
    expect(JSON.parse(asked.stdout)).toEqual({ value: 'named' });
  },
);

test('call prints an endless stream as it comes, and exits when its reader leaves', async () => {
  const args = ['-c', config(), 'call', 'feed', '{}', '--method', 'items'];
  const child = spawn(process.execPath, [join(ROOT, 'dist/cli/main.js'), ...args]);
  const [first] = await once(child.stdout, 'data');
  child.stdout.destroy();
  expect([String(first).split('\n')[0], (await once(child, 'exit'))[0]]).toEqual(['0', 0]);
});
