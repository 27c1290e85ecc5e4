import { delimiter } from 'node:path';
import { expect, test } from 'vitest';
import { failure } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { write } from '../support/system.js';
import { plain, project } from './project.js';

const STRIPS = Boolean(process.features.typescript);
const REPLY = plain('{ pid: process.pid as number, tsx: process.execArgv.includes("--import") }');
const SERVED = `import { serve } from 'plugyard/sdk'; void serve(${REPLY});`;
const NEEDS_COMPILER = {
  'enum.ts': `enum Kind { A }; export default ${plain('Kind.A')}`,
  'imports.mts': `import { one } from './one.js'; export default ${plain('one')}`,
  'one.ts': 'export const one: number = 1;',
  'node_modules/source/package.json': { type: 'module', exports: './index.ts' },
  'node_modules/source/index.ts': `export default ${plain('2 as number')}`,
};

test("TypeScript runs quietly in the plugin's own process, by Node where it can, or else by tsx", async () => {
  const files = {
    'package.json': {},
    'module.ts': `export default ${REPLY}`,
    'common.cts': `module.exports = ${REPLY}`,
    'served.ts': SERVED,
  };
  const plugins = {
    module: { module: './module.ts' },
    common: { module: './common.cts' },
    served: { executable: 'served.ts', work_dir: '/' },
  };
  const manager = await project(files, ['plugyard', 'tsx']).load(plugins);
  for (const name of Object.keys(plugins)) {
    const [pid] = manager.getPlugin(name).pids;
    expect(await manager.execute(name, {})).toEqual({ pid, tsx: !STRIPS });
  }
  expect(manager.logs.filter(({ stream }) => stream)).toEqual([]);
});

test.runIf(FULL)('what type stripping cannot run goes to tsx', async () => {
  const manager = await project(NEEDS_COMPILER, ['plugyard', 'tsx']).load({
    0: { module: './enum.ts' },
    1: { module: './imports.mts' },
    2: { module: 'source' },
  });
  for (const index of [0, 1, 2]) expect(await manager.execute(String(index), {})).toBe(index);
});

test.each([
  { module: './enum.ts' },
  { module: './imports.mts' },
  { module: 'source' },
  { executable: './enum.ts' },
])('with no tsx, %j says how to install it', async (p) => {
  const error = await failure(project(NEEDS_COMPILER).load({ p }));
  expect(error.message).toContain('run: npm install tsx');
});

test('a runnable file with a #! line chooses its interpreter, and PATH comes before the folder', async () => {
  const { load, path } = project({
    'tool.ts': 'throw new Error("the one beside the config");',
    'real.mjs': `import { serve } from 'plugyard/sdk'; await serve(${plain('"by sh"')});`,
  });
  write(path('bin/tool.ts'), `#!/bin/sh\nexec "${process.execPath}" real.mjs\n`, 0o755);
  const env = { PATH: path('bin') + delimiter + process.env.PATH };
  const manager = await load({ p: { executable: 'tool.ts', env } });
  expect(await manager.execute('p', {})).toBe('by sh');
});
