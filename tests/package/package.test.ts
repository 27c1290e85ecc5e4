import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { read, snippets, STRICT } from '../support/markdown.js';
import { fixture, ROOT, run, tempDir, write } from '../support/system.js';

// Without what `npm run` adds, which would point a nested npm at this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(npm_(?!config_(registry|cache|userconfig))|INIT_CWD|NODE_PATH)/.test(name),
  ),
);
const { devDependencies } = JSON.parse(read('package.json'));
let tarball;

async function succeed(cwd, program, ...args) {
  const { code, stdout, stderr } = await run(program, args, { cwd, env });
  if (code !== 0)
    throw new Error(`${program} ${args.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

beforeAll(async () => {
  const folder = mkdtempSync(join(tmpdir(), 'py-pack-'));
  tarball = join(
    folder,
    (await succeed(ROOT, 'npm', 'pack', '--silent', '--pack-destination', folder))
      .trim()
      .split('\n')
      .at(-1),
  );
  return () => rmSync(folder, { recursive: true });
});

test('the tarball holds the build, the .proto files and the schema, and passes publint', async () => {
  const files = (await succeed(ROOT, 'tar', '-tzf', tarball)).trim().split('\n');
  expect([...new Set(files.map((path) => path.split('/')[1]))].sort()).toEqual([
    'LICENSE',
    'README.md',
    'dist',
    'package.json',
    'proto',
    'schema',
  ]);
  expect(await succeed(ROOT, 'npx', 'publint', 'run', '--strict', tarball)).toContain('All good');
});

test.each(['tarball', 'git URL'])(
  'installed from a %s into an empty project, it does the main job',
  async (kind) => {
    const cwd = tempDir();
    const inProject = (...command) => succeed(cwd, ...command);
    write(join(cwd, 'package.json'), {});
    cpSync(fixture('consumer'), cwd, { recursive: true });
    await inProject(
      'npm',
      'install',
      kind === 'tarball' ? tarball : `git+file://${ROOT.replace(/\/$/, '')}`,
    );

    await inProject('npx', 'plugyard', 'init');
    expect(
      JSON.parse(await inProject('npx', 'plugyard', 'call', 'hello', '{"name":"you"}')),
    ).toEqual({ greeting: 'Hello, you!' });

    const greetings = ['http', 'grpc', 'unix', 'exec'].map((name) => `Hello, ${name}!\n`).join('');
    write(
      join(cwd, 'by.mjs'),
      "import job from './main-job.cjs'; await job(await import('plugyard'), await import('plugyard/sdk'));",
    );
    write(
      join(cwd, 'by.cjs'),
      "require('plugyard/resilience'); require('plugyard/schema.json'); require('./main-job.cjs')(require('plugyard'), require('plugyard/sdk'));",
    );
    expect([await inProject('node', 'by.mjs'), await inProject('node', 'by.cjs')]).toEqual([
      greetings,
      greetings,
    ]);

    write(
      join(cwd, 'shared.yaml'),
      'redis: { url: "redis://127.0.0.1:1" }\nplugins: [{ name: a, executable: ./hello-plugin.mjs, rate_limit: { requests_per_second: 1, shared: true } }]',
    );
    expect(await run('npx', ['plugyard', '-c', 'shared.yaml', 'list'], { cwd, env })).toMatchObject(
      { code: 1, stderr: expect.stringContaining('npm install ioredis') },
    );

    await inProject(
      'npm',
      'install',
      ...['typescript', '@types/node', 'tsx'].map((name) => `${name}@${devDependencies[name]}`),
    );
    write(join(cwd, 'main.mts'), snippets('README.md', 'ts')[0]);
    write(
      join(cwd, 'required.cts'),
      "import { Manager } from 'plugyard'; void new Manager().shutdown();",
    );
    await inProject('npx', 'tsc', ...STRICT, 'everything.mts', 'main.mts', 'required.cts');
    expect(await inProject('npx', 'tsx', 'main.mts')).toBe('Hello, you!\n');
  },
);
