import { symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ConfigError } from '../../src/index.js';
import { resolveFile, resolveObject } from '../support/configs.js';
import { failure, load } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { tempDir, write } from '../support/system.js';

const CLEAN = `log_level: info
default_retry:
  max_retries: 2
  random_jitter: false
plugins:
  - name: größe 日本
    endpoint: http://localhost:1/a
    idempotent: true
    connection: { request_timeout: 30s }
    auth: { method: api-key, api_key: "007" }
    request_schema: { type: object }
`;

const JSONC = `// a comment
{ "log_level": "info", /* another */ "default_retry": { "max_retries": 2, "random_jitter": false, },
\t"plugins": [{ "name": "größe 日本", "endpoint": "http://localhost:1/a", "idempotent": true, "request_schema": { "type": "object" },
    "connection": { "request_timeout": 30000000000 }, "auth": { "method": "api-key", "api_key": "007" } },] }`;

const TOML = `log_level = "info"
[default_retry]
max_retries = 2
random_jitter = false
[[plugins]]
name = "größe 日本"
endpoint = "http://localhost:1/a"
idempotent = true
connection.request_timeout = "30s"
request_schema = { type = "object" }
[plugins.auth]
method = "api-key"
api_key = "007"
`;

const utf16 = (text) => Buffer.from(text, 'utf16le');

beforeEach(() => {
  vi.stubEnv('TWO', '2');
  vi.stubEnv('YES', 'true');
  vi.stubEnv('EMPTY', '');
  onTestFinished(() => void vi.unstubAllEnvs());
});

describe('the same config results from', () => {
  test.each([
    ['a byte-order mark', `\ufeff${CLEAN}`],
    ['UTF-16LE', utf16(`\ufeff${CLEAN}`)],
    ['UTF-16BE', utf16(`\ufeff${CLEAN}`).swap16()],
    ['UTF-16 with no mark', utf16(CLEAN)],
    ['CRLF', CLEAN.replaceAll('\n', '\r\n')],
    ['no last newline', CLEAN.trimEnd()],
    ['document markers', `---\n${CLEAN}---\n`],
    [
      'anchors and merge keys',
      `x-a: &a { idempotent: true, name: other }\nx-b: &b { idempotent: false }\n${CLEAN.replace('idempotent: true', '<<: [*a, *b]')}`,
    ],
    [
      'empty sections',
      `${CLEAN}    retry:\n    labels:\n    args:\nreload:\ngroups:\nsecurity: {}\n`,
    ],
    ['yes and off', CLEAN.replace('true', 'yes').replace('false', 'Off')],
    ['on and no', CLEAN.replace('true', 'ON').replace('false', 'no')],
    ['quoted booleans and numbers', CLEAN.replace(/true|false|2$/gm, '"$&"')],
    [
      'variables',
      CLEAN.replace(': 2', ': ${TWO}').replace('true', '${YES}').replace('info', '${EMPTY:-info}'),
    ],
    ['30 s', CLEAN.replace('30s', '30 s')],
    ['30S', CLEAN.replace('30s', '30S')],
    ['0m29.5s500ms', CLEAN.replace('30s', '0m29.5s500ms')],
    [
      'other case',
      CLEAN.replace('log_level: info', 'LogLevel: INFO')
        .replace('default_retry', 'default-retry')
        .replace('api-key', 'API_KEY'),
    ],
    ['an unquoted 007', CLEAN.replace('"007"', '007')],
    ['an upper-case extension', CLEAN, 'P.YAML'],
    ['JSON with comments and trailing commas', JSONC, 'p.json'],
    ['JSON in UTF-16', utf16(`\ufeff${JSONC}`), 'P.JSON'],
    ['TOML', TOML, 'p.toml'],
    ['TOML with a mark and CRLF', `\ufeff${TOML.replaceAll('\n', '\r\n')}`, 'P.TOML'],
  ])('%s', async (_, content, name = 'p.yaml') => {
    const folder = join(tempDir(), 'a földer');
    const clean = await resolveFile(CLEAN, 'clean.yaml', folder);
    expect(await resolveFile(content, name, folder)).toEqual(clean);
    expect(clean.plugins[0]).toMatchObject({
      name: 'größe 日本',
      auth: { api_key: '007' },
      retry: { max_retries: 2 },
      connection: { request_timeout: 30_000 },
    });
  });
});

describe('the file, line, key, cause and fix are given, and no secret, for', () => {
  const plugin = 'plugins:\n  - name: a\n    endpoint: http://localhost\n';
  test.each([
    [
      'a duplicate key',
      `${plugin}    name: SECRET`,
      /:4: plugins\[0\].name: duplicate key \(first on line 2\); keep one/,
    ],
    [
      'a key repeated in another case',
      `${plugin}    Name: b`,
      /:4: plugins\[0\].Name: duplicate key/,
    ],
    ['tabs', 'plugins:\n\t- name: SECRET', /:2: a tab .*indent with spaces/],
    ['a tab further in', `${plugin}\ttoken: SECRET`, /:4: a tab/],
    [
      'an unknown key',
      `${plugin}    retry:\n      max_retires: 1`,
      /:5: plugins\[0\].retry.max_retires: unknown key; did you mean "max_retries"\?/,
    ],
    [
      'a duration with no unit',
      `${plugin}    connection:\n      request_timeout: 30`,
      /:5: .*request_timeout: the duration has no unit; write 30s or 30ms/,
    ],
    [
      'an unset variable',
      `${plugin}    type: SECRET\${NOT_SET_ANYWHERE}`,
      /:4: plugins\[0\].type: the variable NOT_SET_ANYWHERE is not set; set it/,
    ],
    ['a broken variable', `${plugin}    type: \${SECRET`, /:4: .*starts no variable/],
    [
      'bytes that are not UTF-8',
      Buffer.from(`${plugin}    type: SECRET\xe9`, 'latin1'),
      /:4: these bytes are not valid UTF-8; save/,
    ],
    [
      'half a surrogate in UTF-16',
      utf16(`\ufeff${plugin}    type: \ud800x`),
      /:4: these bytes are not valid UTF-16LE/,
    ],
    ['a second document', `${plugin}---\ntoken: SECRET`, /:4: a second YAML document/],
    ['an open quote', `${plugin}    auth:\n      token: "SECRET`, /:5: a quote.*is missing/],
    [
      'a secret that looks like an alias',
      `${plugin}    auth:\n      token: *SECRET`,
      /:5: .*alias/,
    ],
    ['a secret that looks like a tag', `${plugin}    auth:\n      token: !SECRET`, /:5: .*tag/],
    [
      'a secret that became a key',
      `${plugin}    auth: { method: bearer, token: a,SECRET }`,
      /:4: plugins\[0\].auth.\?: unknown key/,
    ],
    [
      'a secret in the wrong place',
      `${plugin}    auth: { method: SECRET }`,
      /:4: .*use one of: none, api-key/,
    ],
    ['JSON with no quotes', '{\n"token": SECRET }', /:2: this is not valid JSON/, 'p.json'],
    [
      'a duplicate key in JSON',
      '{ "plugins": [],\n"plugins": [] }',
      /:2: plugins: duplicate key/,
      'p.json',
    ],
    [
      'an unknown key in JSON',
      '{ "plugins": [],\n"log_levl": "info" }',
      /:2: log_levl: unknown key/,
      'p.json',
    ],
    [
      'a TOML float where text is wanted',
      'plugins = []\nversion = 1.10',
      /:2: version: must be text; put it in quotes/,
      'p.toml',
    ],
    [
      'an empty folder name',
      'discovery:\n  directories: ["${EMPTY}"]',
      /:2: discovery.directories: has an empty entry/,
    ],
    ['TOML with no quotes', 'a = 1\ntoken = SECRET', /:2: this is not valid TOML/, 'p.toml'],
    [
      'a duplicate key in TOML',
      'token = "SECRET"\ntoken = "SECRET"',
      /:2: token: duplicate key/,
      'p.toml',
    ],
    [
      'an unknown key in TOML',
      `${TOML}[[plugins]]\nname = "b"\nexecutable = "b"\n[plugins.retry]\nmultiplyer = 2`,
      /:18: plugins\[1\].retry.multiplyer: unknown key/,
      'p.toml',
    ],
  ])('%s', async (_, content, pattern, name = 'p.yaml') => {
    const error = await failure(resolveFile(content, name));
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toMatch(new RegExp(name + pattern.source));
    expect(JSON.stringify([error.stack, error.problems, error.cause])).not.toContain('SECRET');
  });
});

describe('limits refuse', () => {
  const bomb = Array.from(
    { length: 12 },
    (_, i) =>
      `x-${i}: &n${i} [${Array(10)
        .fill(i ? `*n${i - 1}` : 'lol')
        .join()}]`,
  ).join('\n');
  const tower = Array.from(
    { length: 70 },
    (_, i) => `x-${i}: &n${i} [${i ? `*n${i - 1}` : ''}]`,
  ).join('\n');
  test.each([
    ['a file over 10 MiB', '#'.repeat(10 * 1024 * 1024 + 1), /10 MiB/],
    [
      '10,001 plugins',
      JSON.stringify({ plugins: Array(10_001).fill({}) }),
      /limit of 10,000/,
      'p.json',
    ],
    ['deep YAML', '['.repeat(5_000_000), /64 levels/],
    ['deep JSON', '['.repeat(5_000_000), /64 levels/, 'p.json'],
    ['deep TOML', `a = ${'['.repeat(5_000_000)}`, /64 levels/, 'p.toml'],
    ['deep TOML keys', `${'a.'.repeat(100_000)}a = 1`, /64 levels/, 'p.toml'],
    ['depth made of aliases', tower, /64 levels/],
    ['runaway aliases', bomb, /aliases expand/],
    ['an alias that holds itself', 'x-a: &a [*a]', /alias/],
  ])('%s', async (_, content, pattern, name = 'p.yaml') => {
    expect((await failure(resolveFile(content, name))).message).toMatch(pattern);
  });

  test('an object that holds itself', async () => {
    const config = { plugins: [] };
    config.plugins.push(config);
    expect((await failure(resolveObject(config))).message).toMatch(/64 levels/);
  });

  test.runIf(FULL)('nothing at the limits themselves', async () => {
    const plugins = Array.from(
      { length: 10_000 },
      (_, i) => `  - { name: p${i}, <<: *shared }\n`,
    ).join('');
    const text = `x-deep: ${'['.repeat(63)}${']'.repeat(63)}\nx-shared: &shared { endpoint: "http://localhost", retry: { max_retries: 1 } }\nplugins:\n${plugins}`;
    expect((await resolveFile(text)).plugins).toHaveLength(10_000);
  });
});

test.each([
  [
    'p.yaml',
    'plugins:\n  - { name: __proto__, executable: a, labels: { __proto__: x }, options: { __proto__: { polluted: 1 } } }',
  ],
  [
    'p.json',
    '{"plugins":[{"name":"__proto__","executable":"a","labels":{"__proto__":"x"},"options":{"__proto__":{"polluted":1}}}]}',
  ],
  [
    'p.toml',
    '[[plugins]]\nname = "__proto__"\nexecutable = "a"\nlabels.__proto__ = "x"\noptions.__proto__.polluted = 1',
  ],
])('__proto__ in %s is only data', async (name, content) => {
  const [{ labels, options }] = (await resolveFile(content, name)).plugins;
  expect([JSON.stringify(labels), JSON.stringify(options), options.polluted, {}.polluted]).toEqual([
    '{"__proto__":"x"}',
    '{"__proto__":{"polluted":1}}',
    undefined,
    undefined,
  ]);
});

test('paths are relative to the config as it was named, not to the target of its link', async () => {
  const [real, named] = [tempDir(), tempDir()];
  symlinkSync(
    write(join(real, 'p.yaml'), 'plugins: [{ name: p, executable: ./run, enabled: false }]'),
    join(named, 'link 1.yaml'),
  );
  expect((await load(pathToFileURL(join(named, 'link 1.yaml')))).getPlugin('p').endpoint).toBe(
    join(named, 'run'),
  );
});

test.each([
  [(folder) => join(folder, 'nothing.yaml'), /does not exist/],
  [(folder) => folder, /not a regular file/],
  [() => 'https://user:SECRET@localhost/p.yaml', /\*\*\*@localhost.*no source/],
])('a source that cannot be read says why (%#)', async (make, pattern) => {
  expect((await failure(load(make(tempDir())))).message).toMatch(pattern);
});
