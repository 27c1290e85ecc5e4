import {
  cpSync,
  existsSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';
import { beforeAll, describe, expect, test } from 'vitest';
import { read, snippets, STRICT } from '../support/markdown.js';
import { isAlive, ROOT, run, tempDir, write } from '../support/system.js';
import { terminateDuringCall } from './nestjs.js';
import { env, expectMainJob, expectWorkingInstall, Project } from './projects.js';
import { followGuide, followReadme } from './reader.js';

const TOOLS = [
  '@arethetypeswrong/cli@0.18',
  '@types/jest@30',
  '@yarnpkg/cli-dist@4',
  'jest@30',
  'pnpm@10',
  'ts-jest@29',
  'webpack@5',
];

const checkout = new Project(ROOT);
let tarball;
/** One npm install of the tarball, the tools, and what the NestJS example needs. */
let shared;
const tool = (name) => shared.path('node_modules/.bin', name);
const ownTool = (name) => join(ROOT, 'node_modules/.bin', name);

/** A new project below the shared install, whose packages it finds. */
const subproject = (manifest?) => Project.create(mkdtempSync(shared.path('p-')), manifest);

beforeAll(async () => {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'py-pack-')));
  const { stdout } = await checkout.run('npm', 'pack', '--silent', '--pack-destination', folder);
  tarball = join(folder, stdout.trim().split('\n').at(-1));

  const { dependencies, devDependencies } = JSON.parse(read('examples/nestjs/package.json'));
  shared = new Project(folder);
  write(shared.path('package.json'), {
    dependencies: { ...dependencies, ...devDependencies, plugyard: `file:${tarball}` },
  });
  await shared.install(...TOOLS);
  return () => rmSync(folder, { recursive: true });
});

describe('the tarball', () => {
  test('holds the build, the .proto files and the schema', async () => {
    const files = (await shared.run('tar', '-tzf', tarball)).stdout.trim().split('\n');
    expect([...new Set(files.map((path) => path.split('/')[1]))].sort()).toEqual([
      'LICENSE',
      'README.md',
      'dist',
      'package.json',
      'proto',
      'schema',
    ]);
  });

  test('no declaration imports the optional MCP client', async () => {
    const search = ['-rlE', '--include=*.d.ts', `["']@modelcontextprotocol/`];
    expect(await run('grep', [...search, shared.path('node_modules/plugyard/dist')])).toEqual({
      code: 1,
      stdout: '',
      stderr: '',
    });
  });

  test('passes publint and attw', async () => {
    const linted = await shared.run(ownTool('publint'), 'run', '--strict', tarball);
    expect(linted.stdout).toContain('All good');
    expect((await shared.run(tool('attw'), tarball)).stdout).toContain('No problems found');
  });
});

describe('a newcomer with the tarball and an empty folder', () => {
  test('follows the README to its end', () => followReadme(tempDir(), tarball));
  test('follows the guide to its end', () => followGuide(tempDir(), tarball));
});

describe('installed by npm', () => {
  test('it does the main job, and says when it needs an optional package', async () => {
    const project = subproject();
    await expectWorkingInstall(project, { cli: [tool('plugyard')] });
    write(
      project.path('shared.yaml'),
      'redis: { url: "redis://127.0.0.1:1" }\nplugins: [{ name: a, executable: ./hello-plugin.mjs, rate_limit: { requests_per_second: 1, shared: true } }]',
    );
    expect(
      await run(tool('plugyard'), ['-c', 'shared.yaml', 'list'], { cwd: project.cwd, env }),
    ).toMatchObject({ code: 1, stderr: expect.stringContaining('npm install ioredis') });
    write(
      project.path('mcp.yaml'),
      'plugins: [{ name: a, executable: ./hello-plugin.mjs, protocol: mcp }]',
    );
    expect(
      await run(tool('plugyard'), ['-c', 'mcp.yaml', 'call', 'a', '{}'], { cwd: project.cwd, env }),
    ).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('npm install @modelcontextprotocol/client'),
    });
  });

  test('`import` and `require` agree on the class of an error', async () => {
    const { verdicts } = JSON.parse((await subproject().run('node', 'both-ways.mjs')).stdout);
    const eachWay = [
      'PluginError, not ConfigError, not Refusal',
      'PluginError, ConfigError, not Refusal',
      'not PluginError, not ConfigError, Refusal',
      'not PluginError, not ConfigError, Refusal',
      'not PluginError, not ConfigError, not Refusal',
    ];
    expect(verdicts).toEqual([...eachWay, ...eachWay]);
  });

  test.each(['--no-enable-source-maps', '--enable-source-maps'])(
    'stack traces name files that exist, with %s',
    async (flag) => {
      const { stacks } = JSON.parse((await subproject().run('node', flag, 'both-ways.mjs')).stdout);
      const files = Array.from(stacks.join('\n').matchAll(/([^ (]+):\d+:\d+\)?$/gm), ([, at]) => at)
        .filter((at) => !at.startsWith('node:'))
        .map((at) => (at.startsWith('file:') ? fileURLToPath(at) : at));
      expect(files).toContainEqual(expect.stringContaining('/node_modules/plugyard/'));
      expect(files.filter((path) => !existsSync(path))).toEqual([]);
    },
  );

  test('Jest runs the main job with nothing but the ts-jest preset', async () => {
    const project = subproject({ jest: { preset: 'ts-jest' } });
    await project.run(tool('plugyard'), 'init');
    const output = await project.run(tool('jest'), '--no-cache');
    expect(output.stderr).toMatch(/^Tests: +3 passed, 3 total$/m);
    // Jest catches what is logged, and prints it indented on its stdout.
    const stderr = output.stdout.replace(/^ +/gm, '');
    expectMainJob({ stdout: readFileSync(project.path('replies.txt'), 'utf8'), stderr });
  });
});

describe('bundled, and run away from node_modules', () => {
  /** Bundles the host and its plugin into the folder that `bundle` is given, and runs them there. */
  async function runBundles(extension, bundle) {
    expect(existsSync(shared.path('node_modules/ioredis'))).toBe(false);
    expect(existsSync(shared.path('node_modules/@modelcontextprotocol'))).toBe(false);
    const [project, away] = [subproject(), new Project(tempDir())];
    project.transpile();
    await bundle(project);
    cpSync(project.path('out'), away.cwd, { recursive: true });
    // A bundle could still reach the install by an absolute path, so the install moves aside.
    renameSync(shared.path('node_modules'), shared.path('aside'));
    try {
      return await away.run('node', `host.${extension}`, `./plugin.${extension}`);
    } finally {
      renameSync(shared.path('aside'), shared.path('node_modules'));
    }
  }

  const BANNER =
    "--banner:js=import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);";

  test.each([
    ['esm', 'esm', 'mjs', [BANNER]],
    ['esm', 'cjs', 'cjs', []],
    ['cjs', 'cjs', 'cjs', []],
  ])('by esbuild, from %s to %s', async (source, format, extension, flags) => {
    const output = await runBundles(extension, async (project) => {
      const { stderr } = await project.run(
        ownTool('esbuild'),
        ...[`${source}/host.js`, `${source}/plugin.js`, '--bundle', '--platform=node'],
        ...[`--format=${format}`, '--outdir=out', `--out-extension:.js=.${extension}`],
        ...['--log-level=warning', ...flags],
      );
      expect(stderr).toBe('');
    });
    expectMainJob(output);
  });

  test('a module starts from a minified host', async () => {
    const output = await runBundles('cjs', (project) =>
      project.run(
        ownTool('esbuild'),
        ...['host=module-host.mjs', 'plugin=module.mjs', '--bundle', '--platform=node'],
        ...['--minify', '--outdir=out', '--out-extension:.js=.cjs'],
      ),
    );
    expect(output).toEqual({ stdout: 'Hello, module!\n', stderr: '' });
  });

  test('by webpack', async () => {
    const output = await runBundles('js', async (project) => {
      const { errors, warnings } = JSON.parse((await project.run('node', 'webpack.cjs')).stdout);
      expect(errors).toEqual([]);
      expect(warnings.map((text) => /Can't resolve '(.*?)'/.exec(text)?.[1]).sort()).toEqual([
        '@modelcontextprotocol/client',
        'ioredis',
      ]);
    });
    expectMainJob(output);
  });
});

describe('compiled by tsc', () => {
  test.each([
    ['commonjs', 'node10', 'commonjs'],
    ['node16', 'node16', 'commonjs'],
    ['nodenext', 'nodenext', 'module'],
    ['esnext', 'bundler', 'module'],
  ])('TypeScript 5, module %s, resolution %s, type %s', async (module, moduleResolution, type) => {
    const project = subproject({ type });
    write(project.path('resilience.ts'), "export { CircuitBreaker } from 'plugyard/resilience';");
    write(project.path('tsconfig.json'), {
      // With no skipLibCheck, the package's declarations are checked too.
      compilerOptions: {
        ...{ module, moduleResolution, target: 'es2022', lib: ['es2022'], types: ['node'] },
        ...{ strict: true, skipDefaultLibCheck: true, outDir: 'out' },
      },
      files: ['host.ts', 'plugin.ts', 'resilience.ts'],
    });
    await project.run(tool('tsc'));
    expectMainJob(
      await project.run(
        'node',
        '--no-experimental-require-module',
        'out/host.js',
        './out/plugin.js',
      ),
    );
  });

  test("the project's own TypeScript, strictly, with every export", async () => {
    const project = subproject();
    const [plugin, main] = snippets('README.md', 'ts');
    write(project.path('hello.mts'), plugin);
    write(project.path('main.mts'), main);
    write(
      project.path('required.cts'),
      "import { Manager } from 'plugyard'; void new Manager().shutdown();",
    );
    const files = ['everything.mts', 'main.mts', 'required.cts'];
    expect((await project.run(ownTool('tsc'), ...STRICT, ...files)).stdout).toBe('');
  });
});

test('installed by pnpm, it does the main job', async () => {
  const project = Project.create(tempDir());
  await project.run(tool('pnpm'), 'add', '--store-dir', tempDir(), tarball);
  await expectWorkingInstall(project, { cli: [tool('pnpm'), 'exec', 'plugyard'] });
});

describe("installed by Yarn with Plug'n'Play", () => {
  let project;
  const yarn = (...args) => project.run(tool('yarn'), ...args);

  beforeAll(async () => {
    const npmSetting = async (key) => (await shared.run('npm', 'config', 'get', key)).stdout.trim();
    const [registry, cafile] = await Promise.all(['registry', 'cafile'].map(npmSetting));
    // Yarn quotes a path with a space in NODE_OPTIONS.
    const cwd = realpathSync(mkdtempSync(join(tmpdir(), 'py yarn-')));
    project = Project.create(
      cwd,
      { dependencies: { plugyard: `file:${tarball}` } },
      {
        YARN_NPM_REGISTRY_SERVER: registry,
        ...(existsSync(cafile) && { YARN_HTTPS_CA_FILE_PATH: cafile }),
        YARN_GLOBAL_FOLDER: shared.path('yarn'),
        YARN_ENABLE_IMMUTABLE_INSTALLS: 'false',
        YARN_ENABLE_TELEMETRY: 'false',
      },
    );
    await yarn('install');
    return () => rmSync(cwd, { recursive: true });
  });

  test('it does the main job, and `init` points to no node_modules', async () => {
    await expectWorkingInstall(project, {
      cli: [tool('yarn'), 'plugyard'],
      node: [tool('yarn'), 'node'],
    });
    expect(existsSync(project.path('node_modules'))).toBe(false);
    expect(readFileSync(project.path('plugins.yaml'), 'utf8')).not.toContain('node_modules');
    const { stdout } = await yarn('plugyard', 'init', '--config', 'more/plugins.yaml');
    expect(stdout).toContain('Try: yarn plugyard');
  });

  test('`trust` writes a whitelist', async () => {
    write(project.path('trusted.mjs'), '');
    write(
      project.path('secure.yaml'),
      'security: { whitelist_file: whitelist.json }\nplugins: [{ name: a, executable: ./trusted.mjs }]',
    );
    await yarn('plugyard', '-c', 'secure.yaml', 'trust', 'a');
    expect(readFileSync(project.path('whitelist.json'), 'utf8')).toMatch(/[0-9a-f]{64}/);
  });

  test("a plugin gets Plug'n'Play's options, and no other of the host's", async () => {
    buildSync({
      stdin: { contents: "export * from 'plugyard/sdk';", resolveDir: shared.cwd },
      ...{ bundle: true, platform: 'node', outfile: project.path('sdk.cjs') },
    });
    const loader = pathToFileURL(project.path('.pnp.loader.mjs'));
    const pnp = `--require "${project.path('.pnp.cjs')}" --experimental-loader ${loader}`;
    const expected = {
      plain: pnp,
      argument: pnp,
      own: `${pnp} --no-deprecation`,
      vendored: 'none',
      off: '',
    };

    const host = new Project(project.cwd, { ...project.variables, NODE_OPTIONS: '--title=host' });
    const byYarn = await host.run(tool('yarn'), 'node', 'node-options.mjs');
    expect(JSON.parse(byYarn.stdout)).toEqual({ ...expected, inherited: `${pnp} --title=host` });

    const flags = ['-r', './.pnp.cjs', '--loader', './.pnp.loader.mjs'];
    const byNode = await host.run('node', ...flags, 'node-options.mjs');
    expect(JSON.parse(byNode.stdout)).toEqual({ ...expected, inherited: `${pnp} --title=host` });
  });
});

describe('the NestJS example', () => {
  let example;

  beforeAll(async () => {
    example = new Project(shared.path('nestjs'));
    const filter = (path) => !/nestjs\/(node_modules|dist)$/.test(path);
    cpSync(join(ROOT, 'examples/nestjs'), example.cwd, { recursive: true, filter });
    cpSync(join(ROOT, 'examples/greeter.mjs'), shared.path('greeter.mjs'));
    await example.run('npm', 'run', 'build');
  });

  test.each([
    ['a request', 'GET', ({ body }) => body],
    ['a call in the background', 'POST', ({ stdout }) => stdout],
  ])('finishes %s that is in flight at SIGTERM', async (_, method, whereItShows) => {
    const { exit, children, ...output } = await terminateDuringCall(example, method);
    expect(exit).toEqual([null, 'SIGTERM']);
    expect(whereItShows(output)).toContain('Hello, late!');
    await expect.poll(() => children.filter(isAlive)).toEqual([]);
  });
});
