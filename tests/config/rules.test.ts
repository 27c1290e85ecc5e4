import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { Ajv } from 'ajv';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { parse } from 'yaml';
import { generateSchemas } from '../../scripts/generate-schema.js';
import { compilePayloadCheck } from '../../src/config/resolve/json-schema/load-check.js';
import { resolveFile, resolveObject } from '../support/configs.js';
import { failure, load, loadOne } from '../support/managers.js';
import { SUBJECT } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { childrenOf, fixture, ROOT, tempDir, write } from '../support/system.js';

const EVERY_KEY = readFileSync(fixture('every-key.yaml'), 'utf8');
const remote = { name: 'p', endpoint: 'http://localhost' };
const one = async (keys, config = {}) =>
  (await resolveObject({ ...config, plugins: [{ ...remote, ...keys }] })).plugins[0];

/** A config as Go's encoder writes it: nanoseconds, and every key of every section present. */
const zeroes = (keys) =>
  Object.fromEntries(
    keys.split(' ').map((key) => [key, /enabled|jitter|keep_|disable_/.test(key) ? false : 0]),
  );
const FROM_GO = {
  log_level: 'INFO',
  metrics_port: 0,
  default_retry: { max_retries: 2, initial_interval: 1e8 },
  default_circuit_breaker: { enabled: true, failure_threshold: 4 },
  default_health_check: { enabled: true, interval: 15e9 },
  plugins: [
    {
      ...remote,
      name: 'orders',
      type: 'http',
      auth: { method: '' },
      args: null,
      retry: zeroes('max_retries initial_interval max_interval multiplier random_jitter'),
      circuit_breaker: zeroes(
        'enabled failure_threshold recovery_timeout min_request_threshold success_threshold',
      ),
      health_check: zeroes('enabled interval timeout failure_limit'),
      connection: zeroes(
        'max_connections max_idle_connections idle_timeout connection_timeout request_timeout keep_alive disable_compression',
      ),
      rate_limit: zeroes('enabled requests_per_second burst_size time_window'),
    },
  ],
};

test('every key resolves, over the default sections', async () => {
  const folder = tempDir();
  const { plugins, groups, discovery } = await resolveFile(EVERY_KEY, 'p.yaml', folder);
  expect(plugins).toMatchObject([
    {
      retry: { max_retries: 0, initial_interval: 50 },
      rate_limit: { enabled: true, requests_per_second: 100, burst_size: 5 },
      auth: { password: 'unset', ca_file: join(folder, 'ca.pem') },
    },
    {
      transport: 'grpc',
      endpoint: 'stock.example.com:7000',
      rate_limit: { enabled: false },
      connection: { request_timeout: 90_000 },
      grpc: { include_dirs: [join(folder, 'protos')] },
    },
    { transport: 'unix' },
    {
      transport: 'exec',
      executable: join(folder, 'bin/labels'),
      args: ['--dpi', '300'],
      work_dir: join(folder, 'spool'),
    },
  ]);
  expect(groups[0]).toMatchObject({
    retry: { max_retries: 2, max_interval: 1000 },
    members: [{ name: 'cache' }, { name: 'stock', weight: 2 }],
  });
  expect(discovery.directories[1]).toBe(join(homedir(), 'extensions'));
});

test.each([
  [undefined, 'auto'],
  [0, 'auto'],
  [4, 4],
  ['4', 4],
  ['Unlimited', 'unlimited'],
])('max_concurrency: %j is %j', async (max_concurrency, expected) => {
  expect((await one({ connection: { max_concurrency } })).connection.max_concurrency).toBe(
    expected,
  );
});

test.each([
  ['atuo', /did you mean "auto".*or a number/],
  [true, /auto, unlimited, or a number/],
  [1.5, /whole number/],
  [-1, />= 1/],
])('max_concurrency: %j is refused', async (max_concurrency, message) => {
  await expect(one({ connection: { max_concurrency } })).rejects.toThrow(message);
});

test.each([
  [{}, {}, 1000],
  [{ recovery_timeout: '1m' }, {}, 60_000],
  [{}, { recovery_timeout: '1m' }, 60_000],
  [{ recovery_timeout: '1m' }, { initial_recovery_timeout: '2s' }, 2000],
])('under %j and the default %j, the first open period is %i ms', async (own, shared, expected) => {
  const { circuit_breaker } = await one(
    { circuit_breaker: own },
    { default_circuit_breaker: shared },
  );
  expect(circuit_breaker.initial_recovery_timeout).toBe(expected);
});

test.each([
  [{ requests_per_second: 5, time_window: '1m' }, 1],
  [{ requests_per_second: 1000 }, 1],
  [{ requests_per_second: 50 }, 0],
  [{ requests_per_second: 600, time_window: '1m' }, 0],
  [{ requests_per_second: 1000, burst_size: 20 }, 0],
])(
  'the rate limit %j keeps a burst of 20, with %i warnings that name the key',
  async (rate_limit, count) => {
    const { plugins, warnings } = await resolveObject({ plugins: [{ ...remote, rate_limit }] });
    expect([plugins[0].rate_limit.burst_size, warnings]).toEqual([
      20,
      Array(count).fill(expect.stringContaining('rate_limit.burst_size')),
    ]);
  },
);

test("Go's zero values mean unset", async () => {
  const config = await resolveFile(FROM_GO, 'p.json');
  expect(config.metrics_port).toBeUndefined();
  expect(config.plugins[0]).toMatchObject({
    retry: { max_retries: 2, initial_interval: 100 },
    circuit_breaker: { enabled: true, failure_threshold: 4 },
    health_check: { enabled: true, interval: 15_000 },
    connection: { keep_alive: true, request_timeout: 30_000 },
    auth: { method: 'none' },
  });
});

test('also when they are quoted', async () => {
  const quoted = JSON.stringify(FROM_GO).replace(/:(\d+|false)/g, ':"$1"');
  const folder = tempDir();
  expect(await resolveFile(quoted, 'p.json', folder)).toEqual(
    await resolveFile(FROM_GO, 'p.json', folder),
  );
});

test('but not where zero or false can be meant', async () => {
  const keys = {
    retry: { max_retries: 0, max_interval: 0 },
    circuit_breaker: { enabled: false },
    weight: 0,
  };
  expect(await one(keys)).toMatchObject({ ...keys, retry: { max_retries: 0, max_interval: 5000 } });
});

test("a variable cannot change the structure, and the user's own keys and text stay as typed", async () => {
  vi.stubEnv('TRICKY', 'x", enabled: false, ${HOME} #\n');
  onTestFinished(() => void vi.unstubAllEnvs());
  const text =
    'plugins:\n  - name: 1.10\n    executable: a\n    env: { camelCase: "${TRICKY}", B: "$${HOME} $HOME", C: no, D: 1e3, E: }\n    options: { Deep_Key: [1, true, "2"] }';
  expect((await resolveFile(text)).plugins[0]).toMatchObject({
    name: '1.10',
    enabled: true,
    env: { camelCase: process.env.TRICKY, B: '${HOME} $HOME', C: 'no', D: '1e3', E: '' },
    options: { Deep_Key: [1, true, '2'] },
  });
});

test.each([
  ['PLUGIN_1001', { name: undefined }],
  ['PLUGIN_1001', { name: 'two\nlines' }],
  ['PLUGIN_1002', { endpoint: 'localhost:1' }],
  ['PLUGIN_1003', { transport: 'http', endpoint: undefined }],
  ['PLUGIN_1004', { endpoint: 'http://' }],
  ['PLUGIN_1005', { transport: 'https' }],
  ['PLUGIN_1005', { transport: 'grpc', endpoint: 'no-port' }],
  ['PLUGIN_1006', { transport: 'unix', endpoint: '' }],
  ['PLUGIN_1007', { transport: 'exec', endpoint: undefined }],
  ['PLUGIN_1008', { transport: 'pigeon' }],
  ['PLUGIN_1011', { weight: -1 }],
  ['PLUGIN_1011', { retry: { max_retries: 1.5 } }],
  ['PLUGIN_1011', { retry: { max_interval: '25h' } }],
  ['PLUGIN_1011', { retry: 3 }],
  ['PLUGIN_1011', { version_constraint: 'newest' }],
  ['PLUGIN_1011', { rate_limit: { requests_per_second: 1, shared: true } }],
  ['PLUGIN_1011', { request_schema: { requird: ['a'] } }],
  ['PLUGIN_1011', { request_schema: 'missing.json' }],
  ['PLUGIN_1011', { auth: { method: 'bearer', token: 'a\nb' } }],
  ['PLUGIN_1011', { executable: 'a', env: ['NO_EQUALS'] }],
  ['PLUGIN_1011', { executable: 'a', args: 'one two' }],
  ['PLUGIN_1011', { executable: 'a', protocol: 'hashicorp' }],
  ['AUTH_1101', { auth: { method: 'api-key' } }],
  ['AUTH_1102', { auth: { method: 'bearer', token: '' } }],
  ['AUTH_1103', { auth: { method: 'basic', username: 'a' } }],
  ['AUTH_1104', { auth: { method: 'mtls' } }],
  ['AUTH_1105', { auth: { method: 'magic' } }],
  ['AUTH_1105', { auth: { ca_file: 'ca.pem' } }],
])('%s is the code for %j', async (code, keys) => {
  expect((await failure(one(keys))).code).toBe(code);
});

test.each(['', '# only a comment', 'plugins:', 'log_level: info'])(
  'the half-written file %j is PLUGIN_1009',
  async (text) => {
    expect((await failure(resolveFile(text))).code).toBe('PLUGIN_1009');
  },
);

test.each([
  [{ members: ['q'] }, /no plugin "q"/],
  [{ members: [] }, /is empty/],
  [{ members: undefined }, /is missing/],
  [{ members: ['g'] }, /is a group/],
  [{ members: ['p', 'p'] }, /twice/],
  [{ members: [{ name: 'p', weight: -1 }] }, />= 0/],
  [{ members: [null] }, /is empty/],
  [{ name: 'p' }, /already the name.*PLUGIN_1010/],
])('the group %j is a ConfigError', async (keys, pattern) => {
  expect(
    (
      await failure(
        resolveObject({ plugins: [remote], groups: [{ name: 'g', members: ['p'], ...keys }] }),
      )
    ).message,
  ).toMatch(pattern);
});

test('every problem is listed, in the order of the file, and nothing starts', async () => {
  const text = `plugins:\n  - { name: good, executable: "${SUBJECT}" }\n  - name: a\n    transport: http\n  -\n  - name: good\n    executable: b\n    workers: many\nlog_level: loud`;
  const error = await failure(load(write(join(tempDir(), 'p.yaml'), text)));
  expect(error.problems.map(({ code, path, line }) => `${line} ${path} ${code}`)).toEqual([
    '3 plugins[1].endpoint PLUGIN_1003',
    '5 plugins[2] PLUGIN_1011',
    '6 plugins[3].name PLUGIN_1010',
    '8 plugins[3].workers PLUGIN_1011',
    '9 log_level PLUGIN_1011',
  ]);
  for (const { message } of error.problems) expect(error.message).toContain(message);
  expect([error.code, childrenOf()]).toEqual(['PLUGIN_1003', []]);
});

test('a key that can have no effect gets a warning', async () => {
  const plugins = [
    { ...remote, workers: 2, options: { a: 1 }, args: [], auth: { token: 't' } },
    { name: 'q', executable: 'a', connection: { max_connections: 1 }, auth: { method: 'bearer' } },
  ];
  const { warnings } = await resolveObject({
    plugins,
    groups: [{ name: 'g', members: [{ name: 'p', weight: 2 }], hedge_after: 5 }],
  });
  expect(warnings.map((warning) => warning.split(': ')[1])).toEqual([
    'plugins[0].auth.token',
    'plugins[0].options',
    'plugins[0].workers',
    'plugins[1].auth',
    'plugins[1].connection.max_connections',
    'groups[0].members[0].weight',
    'groups[0].hedge_after',
  ]);
});

describe('payload schemas', () => {
  test('are compiled once for each content, and two may share an $id', () => {
    const schema = (type) => ({ $id: 'urn:shop:order', type });
    expect(compilePayloadCheck(schema('string'))).toBe(compilePayloadCheck(schema('string')));
    expect([
      compilePayloadCheck(schema('string'))(1),
      compilePayloadCheck(schema('number'))(1),
    ]).toEqual(['it must be string', undefined]);
  });

  test('come from files, in later drafts too, and check formats', async () => {
    const request_schema = write(
      join(tempDir(), 's.yaml'),
      '$schema: https://json-schema.org/draft/2020-12/schema\nx-owner: shop\nproperties: { value: { prefixItems: [{ format: email }] } }',
    );
    const manager = await loadOne({ executable: SUBJECT, request_schema });
    expect((await failure(manager.execute('p', { op: 'echo', value: ['private'] }))).message).toBe(
      'p: the request does not match request_schema: /value/0 must match format "email"',
    );
  });
});

describe('the published schema', () => {
  const schema = JSON.parse(readFileSync(join(ROOT, 'schema/plugins.schema.json'), 'utf8'));
  const accepts = new Ajv({ allowUnionTypes: true }).compile(schema);

  test.runIf(FULL)('is what the types generate', () => {
    for (const [path, generated] of Object.entries(generateSchemas())) {
      expect(JSON.parse(readFileSync(join(ROOT, path), 'utf8')), 'run: npm run schema').toEqual(
        JSON.parse(JSON.stringify(generated)),
      );
    }
  });

  test('accepts real files and variables, and flags slips', () => {
    const good = [
      parse(EVERY_KEY),
      FROM_GO,
      { 'x-a': 1, metrics_port: '${PORT}', log_level: '${LEVEL:-info}' },
    ];
    const bad = [
      { plugin: [] },
      { log_level: 'loud' },
      { default_retry: { max_interval: 30 } },
      { plugins: [{}] },
    ];
    expect([good.map((config) => accepts(config)), bad.map((config) => accepts(config))]).toEqual([
      [true, true, true],
      [false, false, false, false],
    ]);
  });

  test('has hover text for every key', () => {
    const undescribed = (node, path) =>
      Object.entries((node.items ?? node).properties ?? {}).flatMap(([key, child]) => [
        ...(child.description ? [] : [path + key]),
        ...undescribed(child, `${path}${key}.`),
      ]);
    expect(undescribed(schema, '')).toEqual([]);
  });
});
