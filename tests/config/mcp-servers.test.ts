import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { Ajv } from 'ajv';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { kindOf } from '../../src/config/kinds/index.js';
import { readDocument } from '../../src/config/read/read.js';
import { redactorOf } from '../../src/config/redactor.js';
import { resolveConfig } from '../../src/config/resolve/resolve.js';
import { secretsOfPlugin } from '../../src/config/secrets.js';
import { discover } from '../../src/discovery/discover.js';
import { Manager } from '../../src/index.js';
import { resolveObject } from '../support/configs.js';
import { FULL } from '../support/size.js';
import { cli, ROOT, tempDir, write } from '../support/system.js';

afterEach(() => void vi.unstubAllEnvs());

const save = (config, path = join(tempDir(), '.mcp.json')) =>
  write(path, JSON.stringify(config, null, 1));
const load = async (path) => resolveConfig({ ...(await readDocument(path)), mayReadFiles: true });
const problemsOf = (config) =>
  resolveObject(config).then(
    () => [],
    ({ problems }) => problems.map(({ path, message }) => `${path}: ${message}`),
  );
const url = 'https://example.com/mcp';

test('entries resolve as the same plugins written out do, beside plugins, groups and defaults', async () => {
  vi.stubEnv('TOKEN', 'sesame');
  const policy = { workers: 2, mcp: { trust_hints: true }, methods: { a: { idempotent: true } } };
  const own = { name: 'own', endpoint: url };
  const rest = { default_retry: { max_retries: 7 }, groups: [{ name: 'g', members: ['a', 'b'] }] };
  const headers = { Authorization: 'Bearer ${env:TOKEN}' };
  const short = await resolveObject({
    ...rest,
    plugins: [own],
    mcpServers: {
      a: { type: 'stdio', command: ' ./a ', args: ['x'], env: { N: 1 }, cwd: 'sub', ...policy },
      b: { type: 'streamableHttp', url, headers, disabled: true },
      c: { serverUrl: url, headers: {}, disabled: false },
      d: { httpUrl: url, transportType: 'streamable-http', headers, auth: { ca_file: 'ca' } },
    },
  });
  const protocol = 'mcp';
  const auth = { method: 'custom', headers };
  const local = { executable: './a', args: ['x'], env: { N: '1' }, work_dir: 'sub' };
  const long = await resolveObject({
    ...rest,
    plugins: [
      own,
      { name: 'a', protocol, ...local, ...policy },
      { name: 'b', protocol, endpoint: url, auth, enabled: false },
      { name: 'c', protocol, endpoint: url },
      { name: 'd', protocol, endpoint: url, auth: { ...auth, ca_file: 'ca' } },
    ],
  });
  expect(short).toEqual({ ...long, warnings: [] });
  expect((await resolveObject({ mcpServers: {} })).plugins).toEqual([]);
});

test("paths start at the file's folder, and editors' variables are filled in", async () => {
  const project = join(tempDir(), 'a${b}');
  const args = ['${workspaceFolder}${/}x', '${userHome}', '$${userHome}'];
  const servers = { mcpServers: { a: { command: 'bin/a', cwd: '..', args } } };
  const { config } = await load(save(servers, join(project, '.cursor/mcp.json')));
  expect(config.plugins[0]).toMatchObject({
    executable: join(project, '.cursor/bin/a'),
    work_dir: project,
    args: [join(project, 'x'), homedir(), '${userHome}'],
  });
});

test("other programs' keys are warnings, which the editor's schema allows too", async () => {
  const file = {
    globalShortcut: '',
    security: { auth: { selectedType: 'oauth' } },
    grups: [],
    mcpServers: {
      a: { command: 'a', timeout: 60, disabledTools: ['rm'], arg: [], headers: { A: 'b' } },
      b: { url, auth: { CLIENT_ID: 'x' }, cwd: '.' },
    },
  };
  const { config, findings } = await load(save(file));
  expect(config.security.enabled).toBe(false);
  expect(findings.warnings.map((warning) => warning.replace(/^.*?json:/, ''))).toEqual([
    '2: globalShortcut: is ignored, as plugyard has no such setting',
    '3: security: is ignored, as plugyard has no such setting',
    '8: grups: is ignored; did you mean "groups"?',
    expect.stringMatching(/^12: mcpServers.a.timeout: .*connection.request_timeout/),
    expect.stringMatching(/^13: mcpServers.a.disabledTools: .*every tool can be called/),
    '16: mcpServers.a.arg: is ignored; did you mean "args"?',
    expect.stringMatching(/^23: mcpServers.b.auth: .*token in headers/),
    '17: mcpServers.a.headers: has no effect on this MCP stdio plugin; remove it',
    '26: mcpServers.b.cwd: has no effect on this MCP HTTP plugin; remove it',
  ]);
  const schema = JSON.parse(readFileSync(join(ROOT, 'schema/plugins.schema.json'), 'utf8'));
  const fits = new Ajv({ strict: false }).compile(schema);
  const usual = { globalShortcut: '', mcpServers: { a: file.mcpServers.a } };
  const wrong = [{ ...usual, plugins: [] }, { mcpServers: { a: { args: 'x' } } }];
  expect([usual, ...wrong].map((one) => fits(one))).toEqual([true, false, false]);
});

test.each([
  [{}, /^mcpServers.a.command: is missing; set it, or set url/],
  ['npx', /^mcpServers.a: must be a section/],
  [{ command: 'npx -y thing' }, /^mcpServers.a.command: holds arguments/],
  [{ command: 'a', url }, /^mcpServers.a.url: cannot stand beside command/],
  [{ type: 'http' }, /^mcpServers.a.url: is missing/],
  [{ type: 'sse', url }, /^mcpServers.a.type: the old SSE.*set the type to http/],
  [{ type: 'ws', url }, /^mcpServers.a.type: unknown value/],
  [{ serverUrl: 'grpc://a:1' }, /^mcpServers.a.serverUrl: must be a whole URL/],
  [{ url, headers: { A: '${input:key}' } }, /^mcpServers.a.headers.A: .*use a variable/],
  [{ url, headers: { A: 'a\nb' } }, /^mcpServers.a.headers.A: holds a line break/],
  [{ url, disabled: 'maybe' }, /^mcpServers.a.disabled: must be true or false/],
  [{ url, retry: { max_retries: -1 } }, /^mcpServers.a.retry.max_retries: /],
  [{ command: 'a', args: ['${NOT_SET_HERE}'] }, /^mcpServers.a.args\[0\]: the variable/],
])('the entry %j has one problem, at the place that was written', async (a, problem) => {
  const config = { plugins: [{ name: 'own', endpoint: url }], mcpServers: { a } };
  expect(await problemsOf(config)).toEqual([expect.stringMatching(problem)]);
});

test('problems of the whole file', async () => {
  const many = Object.fromEntries(Array.from({ length: 10_001 }, (_, i) => [i, { url }]));
  const mcp = (keys) => ({ plugins: [{ name: 'a', protocol: 'mcp', ...keys }] });
  for (const [config, problem] of [
    [{ mcpServers: null }, /^mcpServers: must be a map/],
    [{ mcpServers: many }, /^mcpServers: has 10001 entries/],
    [{ ...mcp({ endpoint: url }), mcpServers: { a: { url } } }, /^mcpServers.a: "a" is already/],
    [{ plugins: [], mcpServers: {}, theme: 1 }, /^theme: unknown key/],
    [{ mcpServers: {}, security: { polcy: 'strict' } }, /^security.polcy: unknown key/],
    [{ servers: {} }, /^servers: .*VS Code.*"mcpServers"/],
    [{ mcpServer: {} }, /did you mean "mcpServers"/],
    [mcp({ endpoint: 'grpc://a:1' }), /protocol: cannot be mcp over grpc/],
    [mcp({ endpoint: 'unix:///a' }), /protocol: cannot be mcp over unix.*socket_path/],
    [mcp({ endpoint: 'a:1' }), /protocol: needs an executable/],
    [mcp({ module: './a.js' }), /module: cannot stand beside this protocol/],
  ])
    expect((await problemsOf(config))[0]).toMatch(problem);
});

test('a header that the transport sets is left out, with a warning', async () => {
  const headers = { 'Content-Type': 'application/json', A: 'b' };
  const { plugins, warnings } = await resolveObject({ mcpServers: { a: { url, headers } } });
  expect(plugins[0].auth.headers).toEqual({ A: 'b' });
  expect(warnings).toEqual([expect.stringContaining('a.headers.Content-Type: is ignored')]);
});

test('keys that MCP has no use for are warnings', async () => {
  const methods = { m: { http: 'GET /a', broker: { field: 'f', service: 's', plugin: 'a' } } };
  const a = { url, methods, can_call: ['a'], options: { b: 1 } };
  const { warnings } = await resolveObject({ mcpServers: { a } });
  expect(warnings.map((warning) => warning.split(': ')[1])).toEqual(
    ['methods.m.http', 'methods.m.broker', 'options', 'can_call'].map((k) => `mcpServers.a.${k}`),
  );
});

test('an MCP subprocess has longer to start, and a reload leaves it that time', async () => {
  const times = async (a, reload) => {
    const config = await resolveObject({ mcpServers: { a }, reload });
    return [config.plugins[0].start_timeout, config.reload.graceful_timeout];
  };
  expect(await times({ command: 'npx' })).toEqual([60_000, 70_000]);
  expect(await times({ command: 'npx', start_timeout: '5m' })).toEqual([300_000, 310_000]);
  expect(await times({ command: 'npx' }, { graceful_timeout: '5s' })).toEqual([60_000, 5000]);
  expect(await times({ url })).toEqual([10_000, 60_000]);
});

test('an entry that cannot run may be disabled or overridden, and a watched file is reloaded', async () => {
  const mcpServers = {
    old: { type: 'sse', url, disabled: true },
    keyless: { command: 'a', args: ['${NOT_SET_HERE}'], disabled: true },
    fake: { type: 'sse', url: '${NOT_SET_HERE}' },
  };
  const fake = { info: { name: 'fake', version: '1.0.0' }, execute: () => 'faked' };
  const manager = new Manager({ logger: false, overrides: { fake } });
  onTestFinished(() => manager.shutdown());
  const path = save({ mcpServers });
  await manager.loadFromConfig(path, { watch: true });
  expect(await manager.execute('fake', {})).toBe('faked');
  await expect(manager.setEnabled('old', true)).rejects.toThrow(/mcpServers.old.type: the old SSE/);
  await expect(manager.setEnabled('keyless', true)).rejects.toThrow(/mcpServers.keyless.args/);
  save({ mcpServers: { fake: mcpServers.fake } }, path);
  await expect.poll(() => manager.listPlugins().map(({ name }) => name)).toEqual(['fake']);
});

test.runIf(FULL)('secrets stay out of output, and trust and diff know the entries', async () => {
  const folder = tempDir();
  write(join(folder, 'key'), 'hush-from-file');
  const args = [
    ...['server-s3-tools', '--api-key', 'hush-flag', '-e', 'DB_PASSWORD=hush-docker'],
    ...['--header', 'Authorization: Bearer hush-header', '{"apiKey":"hush-json"}'],
    ...['postgres://me:hush-login@db/x', 'hush0123456789abcdef', '${file:key}'],
  ];
  const a = { command: process.execPath, args, env: { K: 'hush-env' } };
  const b = { url: `${url}/hush0123456789abcdef?k=hush-query`, headers: { K: 'hush-value' } };
  const security = { whitelist_file: 'trusted.json' };
  const path = save({ security, mcpServers: { a, b } }, join(folder, '.mcp.json'));
  const changed = { security, mcpServers: { a: { ...a, env: { K: 'hush-new' } }, b } };
  const trustA = await cli(['trust', 'a', '--config', path]);
  const refused = await cli(['validate', path, '--json']);
  const trustB = await cli(['trust', 'b', '--config', path]);
  const diff = await cli(['diff', path, save(changed, join(folder, 'new.json'))]);
  const runs = [trustA, refused, trustB, diff];
  expect(runs.map(({ code }) => code)).toEqual([0, 0, 0, 0]);
  expect(refused.stdout).toContain('server-s3-tools');
  expect(refused.stderr).toMatch(/b: not authorised/);
  expect(diff.stdout).toMatch(/env\.K[^]*1 unchanged/);
  expect(JSON.stringify(runs)).not.toContain('hush');
  const [plugin] = (await load(path)).config.plugins;
  expect(redactorOf(secretsOfPlugin(plugin))(plugin.args.join(' '))).not.toContain('hush');
});

test('a manifest may say protocol: mcp, but not vouch for its own hints', async () => {
  const folder = tempDir();
  const manifest = { name: 'a', version: '1.0.0', transport: 'exec', endpoint: 'server.js' };
  save({ ...manifest, protocol: 'mcp', mcp: { trust_hints: true } }, join(folder, 'a/plugin.json'));
  const warn = vi.fn();
  const options = { taken: new Set(), nameOfPath() {}, async noteFile() {}, warn };
  const [found] = await discover(
    await resolveObject({ discovery: { directories: [folder] } }),
    options,
  );
  expect([kindOf(found.config).name, found.config.mcp]).toEqual(['mcp-stdio', undefined]);
  expect(warn.mock.calls[0][0]).toContain('mcp: is ignored in a manifest');
});
