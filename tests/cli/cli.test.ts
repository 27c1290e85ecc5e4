import { mkdirSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dropIn, hashOf } from '../support/drop-ins.js';
import { listening } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { cli, linesOf, ROOT, tempDir, write } from '../support/system.js';

function project(config) {
  const cwd = tempDir();
  const notes = join(cwd, 'notes');
  for (const tag of ['a', 'b', 'c']) dropIn(join(cwd, `plugins/${tag}-plugin`), { tag, notes });
  write(join(cwd, 'plugins.yaml'), config);
  const started = () => linesOf(notes).filter((line) => line.startsWith('start'));
  return { cwd, started, plugyard: (...args) => cli(args, { cwd }) };
}

const DISCOVER = 'discovery: { directories: [plugins], version_constraints: { c: ^2 } }\n';

test('init makes a plugin that can be called, and overwrites nothing', async () => {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/plugyard'));
  expect((await cli(['init'], { cwd })).code).toBe(0);
  const greeting = { code: 0, stdout: '{\n  "greeting": "Hello, you!"\n}\n', stderr: '' };
  expect(await cli(['call', 'hello', '{"name":"you"}'], { cwd })).toEqual(greeting);
  expect(await cli(['call', 'hello'], { cwd, input: '{"name":"you"}' })).toEqual(greeting);
  const refused = await cli(['call', 'hello', '{}', '--json'], { cwd });
  expect([refused.code, refused.stdout, JSON.parse(refused.stderr).error.pluginCode]).toEqual([
    1,
    '',
    'NO_NAME',
  ]);
  write(join(cwd, 'plugins.yaml'), 'mine');
  expect([
    (await cli(['init'], { cwd })).code,
    readFileSync(join(cwd, 'plugins.yaml'), 'utf8'),
  ]).toEqual([1, 'mine']);
});

test('validate starts nothing, and with --json prints the resolved config, masked', async () => {
  const { plugyard, started } = project(
    `${DISCOVER}plugins: [{ name: web, endpoint: "https://u:SECRET@localhost/?key=SECRET", auth: { method: bearer, token: SECRET } }, { name: gone, executable: ./gone, args: [--token, SECRET, --key=SECRET, -v] }]`,
  );
  expect(await plugyard('validate')).toEqual({
    code: 0,
    stdout: 'The config is valid: 5 plugins, 0 groups.\n',
    stderr: expect.stringMatching(/\[gone\] would not load here.*does not exist/),
  });
  const { stdout } = await plugyard('validate', '--json', 'plugins.yaml');
  expect(JSON.parse(stdout).plugins).toMatchObject([
    {
      endpoint: 'https://***@localhost/?key=***',
      auth: { token: '***' },
      retry: { max_retries: 3 },
    },
    { args: ['--token', '***', '--key=***', '-v'] },
  ]);
  expect(started()).toEqual([]);
});

test('validate masks variables in arguments, and only warns of a whitelist that is not here', async () => {
  const { cwd } = project(
    'security: { whitelist_file: w.json }\nplugins: [{ name: a, executable: sh, args: ["--dsn=app:${PASS}@db"] }]',
  );
  const { code, stdout, stderr } = await cli(['validate', '--json'], {
    cwd,
    env: { ...process.env, PASS: 'SECRET' },
  });
  expect([code, JSON.parse(stdout).plugins[0].args, stderr]).toEqual([
    0,
    ['--dsn=app:***@db'],
    expect.stringContaining('w.json'),
  ]);
});

test('an invalid config exits 1, with its problems on stderr', async () => {
  expect(await project('plugins: [{ name: a, transprt: http }]').plugyard('validate')).toEqual({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/plugins.yaml:1: .*did you mean "transport"/),
  });
});

test.runIf(FULL)(
  'list and info show version, transport, health and why one was skipped, beside a running service',
  async () => {
    const { port } = await listening(createServer());
    const { plugyard } = project(
      `${DISCOVER}metrics_port: ${port}\nplugins: [{ name: gone, executable: ./gone }]`,
    );
    const { code, stdout } = await plugyard('list');
    expect([code, stdout]).toEqual([
      0,
      expect.stringMatching(
        /gone +- +exec +skipped .*does not exist.*\na +1.0.0 +exec +healthy\n.*\nc +1.0.0 +exec +skipped +its version/,
      ),
    ]);
    expect((await plugyard('info', 'a')).stdout).toMatch(/version +1.0.0\n[^]*health +healthy/);
    expect(JSON.parse((await plugyard('--json', 'info', 'c')).stdout).skipped.code).toBe(
      'DISCOVERY_2001',
    );
    expect((await plugyard('info', 'nobody')).code).toBe(1);
  },
);

test('call starts only what its name needs', async () => {
  const { plugyard, started } = project(
    `${DISCOVER}plugins: [{ name: a, executable: plugins/a-plugin, depends_on: [b] }, { name: gone, executable: ./gone }]\ngroups: [{ name: g, members: [a] }]`,
  );
  expect(JSON.parse((await plugyard('call', 'g', '{}', '--timeout', '20s')).stdout).tag).toBe('a');
  expect(started()).toEqual(['start b', 'start a']);
});

test('diff shows what a reload would do, and starts nothing', async () => {
  const { cwd, plugyard, started } = project(
    'plugins: [{ name: a, executable: plugins/a-plugin }, { name: b, executable: plugins/b-plugin }]',
  );
  write(join(cwd, 'new.json'), {
    plugins: [
      { name: 'a', executable: 'plugins/a-plugin', env: { KEY: 'SECRET' } },
      { name: 'c', executable: 'plugins/c-plugin' },
    ],
  });
  expect(await plugyard('diff', 'plugins.yaml', 'new.json')).toEqual({
    code: 0,
    stdout: '+ c\n~ a: env.KEY\n- b\n0 unchanged\n',
    stderr: '',
  });
  expect(started()).toEqual([]);
});

test.runIf(FULL)(
  'trust adds and updates entries, side by side, and keeps the rest of the file',
  async () => {
    const { cwd, plugyard, started } = project(
      `${DISCOVER}security: { whitelist_file: w.json }\nplugins: [{ name: web, endpoint: "https://u:SECRET@localhost/v1?key=SECRET", enabled: false }, { name: sh, executable: sh, args: [run.sh], enabled: false }]`,
    );
    const path = join(cwd, 'w.json');
    await plugyard('trust', 'a');
    write(
      path,
      readFileSync(path, 'utf8')
        .replace('{', '{ "owner": 1.10,')
        .replace('"algorithm"', '"note": "kept", "algorithm"'),
    );
    const changed = dropIn(join(cwd, 'plugins/a-plugin'), { tag: 'changed' });
    const script = write(join(cwd, 'run.sh'), 'true');
    const results = await Promise.all(
      ['a', 'b', 'web', 'sh'].map((name) => plugyard('trust', name)),
    );
    expect(results.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
    const text = readFileSync(path, 'utf8');
    expect(text).toContain('"owner": 1.10');
    expect(JSON.parse(text).plugins).toMatchObject({
      a: { note: 'kept', hash: hashOf(changed) },
      b: { algorithm: 'sha256' },
      web: { allowed_endpoints: ['https://localhost/v1'] },
      sh: { files: { 'run.sh': hashOf(script) } },
    });
    expect([started(), readdirSync(cwd).filter((name) => name.includes('lock'))]).toEqual([[], []]);
    expect(JSON.parse((await plugyard('call', 'a', '{}')).stdout).tag).toBe('changed');
  },
);

test.each([
  [[]],
  [['frobnicate']],
  [['call']],
  [['call', 'a', '{oops']],
  [['list', '--nope']],
  [['call', 'a', '--timeout', '5']],
])('%j is wrong usage', async (args) => {
  expect(await cli(args)).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringMatching(/\w/),
  });
});

test('--help names every command', async () => {
  expect(await cli(['--help'])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/init[^]*validate[^]*list[^]*info[^]*call[^]*diff[^]*trust/),
  });
});
