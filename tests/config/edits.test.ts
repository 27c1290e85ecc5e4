import { rmSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterEach, expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { fileSecretsOf } from '../../src/config/file-secrets.js';
import { originOf } from '../../src/config/origin.js';
import { parseDocument } from '../../src/config/read/read.js';
import { parseYaml } from '../../src/config/read/yaml.js';
import { resolveConfig } from '../../src/config/resolve/resolve.js';
import { maskConfig, secretsOfPlugin } from '../../src/config/secrets.js';
import { load } from '../support/managers.js';
import { tempDir, write } from '../support/system.js';

// A reload skips what has not changed. These tests hold its results against those of a fresh load.

afterEach(() => vi.unstubAllEnvs());

/** Entries with every form of YAML whose end or meaning could depend on the text around it. */
const SHAPES = [
  '- name: a\n  n: [007, -0, .nan, -.inf, 0x1f, 1e3, ~, true, "4", !!str 5, !!int "6"]\n',
  '- name: b\n  <<: *base\n  own:\n',
  '- &first\n  name: c\n  args: [&word a, *word, k: v]\n',
  '- *first\n',
  '- <<: [*first, *base]\n  "<<": *word\n',
  '- name: &word d # note\n\n# between\n',
  '- text: |+\n    kept\n\n',
  '- text: >\n    - folded\n    # no comment\n      # indented\n',
  '- "two\n  lines"\n',
  '- plain\n  - goes on\n',
  '- { name: e,\n    f: [1, 2] }\n',
  '- [1,\n]\n',
  '-\n  # why\n  name: f\n',
  '-\n',
  '- - 1\n  - 2\n',
  '- ? k\n  : v\n  : keyless\n',
  '- !!set { a, b }\n',
  '- yes\n',
];
const HEADS = [
  'base: &base { a: 1 }\nx: &first { b: &word 2 }\nplugins:\n',
  '# moved\n\nbase: &base\n  a: 2\n  c: 3\nx: [&first {}, &word w]\nPlugins: # all\n\n',
  '---\nbase: &base {}\nx: [&first {}, &word w]\nplugins:\n',
  '%YAML 1.1\n%TAG !! tag:other:\n---\nbase: &base {}\nx: [&first {}, &word w]\nplugins:\n',
  'plugins:\n',
  'x: "\nplugins:\n',
];
const TAILS = [
  '',
  'end: *word\n',
  '...\n',
  '---\nb: 1\n',
  '? k\n: v\n',
  'plugins:\n- 1\n',
  '# end',
];
const SLIPS = [
  '',
  ' ',
  '\n',
  '\t',
  ...':,[]{}"\'#-?|',
  ': ',
  '- ',
  '\n- ',
  '*z ',
  '&word ',
  '\na: 1\n',
];

const indented = (text, indent) => text.replace(/^(?=.)/gm, indent);

const slipped = (text, slips) =>
  slips.reduce((now, [anywhere, cut, added]) => {
    const at = anywhere % (now.length + 1);
    return now.slice(0, at) + added + now.slice(at + cut);
  }, text);

/** Every value with its line, or the error with its line. */
async function parsed(text, known?) {
  try {
    const { value, lines, entries } = await parseYaml(text, undefined, known);
    const shown = JSON.stringify(value, function (key, item) {
      const line = lines.get(this, Array.isArray(this) ? Number(key) : key);
      const exact = typeof item === 'number' && key === 'value' ? [`${item}`, `${1 / item}`] : item;
      return line === undefined ? exact : { line, exact };
    });
    return { outcome: shown, entries };
  } catch ({ message, line, key }) {
    return { outcome: { message, line, key } };
  }
}

test('after any run of edits, YAML gives the values, lines and errors of a fresh parse', async () => {
  const mostly = (usual, all) => fc.oneof(fc.constantFrom(...usual), fc.constantFrom(...all));
  const slip = fc.tuple(fc.nat(400), fc.nat(2), fc.constantFrom(...SLIPS));
  const rarely = fc.oneof(
    { arbitrary: fc.constant([]), weight: 2 },
    fc.array(slip, { maxLength: 2 }),
  );
  const version = fc.record({
    head: mostly(HEADS.slice(0, 3), HEADS),
    shapes: fc.array(fc.nat(5), { minLength: 1, maxLength: 6 }),
    tail: mostly(TAILS.slice(0, 2), TAILS),
    slips: rarely,
  });
  let reused = 0;
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.tuple(fc.constantFrom(...SHAPES), rarely), { minLength: 6, maxLength: 6 }),
      fc.constantFrom('', '  '),
      fc.array(version, { minLength: 4, maxLength: 8 }),
      async (pool, indent, versions) => {
        let known;
        for (const { head, shapes, tail, slips } of versions) {
          const list = shapes.map((at) => slipped(indented(pool[at][0], indent), pool[at][1]));
          const text = slipped(head + list.join('') + tail, slips);
          const { outcome, entries } = await parsed(text, known);
          expect(outcome, text).toEqual((await parsed(text)).outcome);
          if ([...(entries?.keys() ?? [])].some((entry) => known?.has(entry))) reused++;
          known = entries ?? known;
        }
      },
    ),
    { seed: 1, numRuns: 100 },
  );
  expect(reused).toBeGreaterThan(50);
});

test('an entry that is known does not go through the parser', async () => {
  const entries = async (text) => [...(await parseYaml(`plugins:\n${text}`)).entries];
  const [[[a]], [[, treeOfB]]] = [await entries('- a\n'), await entries('- b\n')];
  const { value } = await parseYaml('plugins:\n- c\n- a\n', undefined, new Map([[a, treeOfB]]));
  expect(value).toEqual({ plugins: ['c', 'b'] });
});

const SECRET = 'first-secret';
const HTTP = 'endpoint: http://localhost/a';

/** The keys of a plugin. Each one depends on something else that the edits change. */
const BODIES = [
  [HTTP],
  [HTTP, 'labels: { a: 1, b: 2 }'],
  [HTTP, 'labels: { b: 2, a: 1 }'],
  [HTTP, '<<: *base'],
  [HTTP, 'args: [unused]', 'rate_limit: { requests_per_second: 1 }'],
  [HTTP, 'rate_limit: { requests_per_second: 9, shared: true }'],
  [HTTP, 'type: mine', 'socket_path: s.sock'],
  ['endpoint: "http://localhost/${EDITED}"'],
  ['endpoint: "http://localhost/${EDITED}"', 'enabled: false'],
  [HTTP, 'annotations: { a: "${file:secret}" }'],
  [HTTP, `annotations: { a: ${SECRET} }`],
  [HTTP, 'auth: { method: bearer, token: "${file:secret}" }'],
  [HTTP, 'request_schema: schema.json'],
  [HTTP, 'request_schema: schema.json', 'transport: nonsense'],
  ['executable: ~/run', 'env: { A: $edited }', 'options: { n: -0.0 }'],
  ['executable: ~/run', 'env: { A: $edited }', 'options: { n: 0 }'],
  ['executable: store:p'],
  ['module: plugin.js'],
  ['executable: run', 'protocol: mcp', 'args: [--token, inline-secret]'],
];
const TOPS = [
  '',
  '# A comment moves every line.\n\n',
  'default_retry: { max_retries: 7 }\n',
  'default_circuit_breaker: { failure_threshold: 1, recovery_timeout: 1s }\n',
  'default_rate_limit: { requests_per_second: 1000 }\n',
  'default_connection: { proxy: "http://u:${file:secret}@localhost:1" }\n',
  `default_connection: { proxy: "http://u:${SECRET}@localhost:1" }\n`,
  'store: { keep: 2 }\n',
  'mcpServers:\n  tool: { command: run, args: ["${userHome}"] }\n',
  'groups: [{ name: g, members: [p0] }]\n',
];
const BASES = ['{ priority: 1 }', '{ priority: 2, workers: 2 }', '{ priority: high }'];
const FILES = {
  secret: [SECRET, 'second-secret', undefined],
  'schema.json': ['{"type":"object"}', '{"type":"array","odd":1}', '{'],
  'bin/store:p': [undefined, '#!/bin/sh'],
  'plugin.js': ['', undefined],
  'node_modules/plugin.js/package.json': [undefined, '{"main":"index.js"}'],
};
const VARIABLES = { EDITED: ['a', 'b', undefined], edited: [undefined, '1'], HOME: ['/a', '/b'] };

const choiceIn = (table) =>
  fc.oneof(
    ...Object.entries(table).map(([key, values]) =>
      fc.tuple(fc.constant(key), fc.constantFrom(...values)),
    ),
  );
const anEdit = fc.oneof(
  fc.record({ add: fc.nat(BODIES.length - 1), at: fc.nat(9) }),
  fc.record({ change: fc.nat(BODIES.length - 1), at: fc.nat(9) }),
  fc.record({ toNeighbour: fc.constantFrom(1, -1), at: fc.nat(9) }),
  fc.record({ remove: fc.constant(true), at: fc.nat(9) }),
  fc.record({ moveToEnd: fc.constant(true), at: fc.nat(9) }),
  fc.record({ file: choiceIn(FILES) }),
  fc.record({ variable: choiceIn(VARIABLES) }),
  fc.record({
    set: choiceIn({
      top: TOPS,
      base: BASES,
      redis: [false, true],
      factory: [true, false],
      overridden: ['p1', 'none'],
      format: ['.json', '.yaml'],
      subfolder: ['bin', ''],
    }),
  }),
);

/** A config with the files and variables around it. */
class Project {
  folder = tempDir();
  settings = { top: '', base: BASES[0], redis: true, format: '.yaml', subfolder: '' };
  plugins;
  #named = 0;

  reset(bodies, top) {
    this.settings = { top, base: BASES[0], redis: true, format: '.yaml', subfolder: '' };
    this.#named = 0;
    this.plugins = bodies.map((body) => ({ name: `p${this.#named++}`, body }));
    vi.stubEnv('PATH', join(this.folder, 'bin'));
    for (const [name, [first]] of Object.entries(FILES)) this.edit({ file: [name, first] });
    for (const [name, [first]] of Object.entries(VARIABLES)) vi.stubEnv(name, first);
  }

  edit({ at: anywhere, add, change, toNeighbour, remove, moveToEnd, file, variable, set }) {
    const { plugins } = this;
    const at = anywhere % plugins.length;
    if (add !== undefined) plugins.splice(at, 0, { name: `p${this.#named++}`, body: add });
    if (change !== undefined) plugins[at].body = change;
    if (toNeighbour) plugins[at].body = (plugins[at].body + toNeighbour) % BODIES.length;
    if (remove && plugins.length > 1) plugins.splice(at, 1);
    if (moveToEnd) plugins.push(...plugins.splice(at, 1));
    if (variable) vi.stubEnv(variable[0], variable[1]);
    if (set) this.settings[set[0]] = set[1];
    if (!file) return;
    const path = join(this.folder, file[0]);
    if (file[1] === undefined) rmSync(path, { force: true });
    else write(path, file[1], 0o755);
  }

  /** Loads the config as it is now, and gives all that a host could see of it. */
  async load(earlier?) {
    const { top, base, redis, factory, overridden, format, subfolder } = this.settings;
    const entries = this.plugins.map(({ name, body }) =>
      [`  - name: ${name}`, ...BODIES.at(body)].join('\n    '),
    );
    const url = redis ? 'redis: { url: "redis://localhost" }\n' : '';
    const yaml = `x-base: &base ${base}\n${top}${url}plugins:\n${entries.join('\n')}\n`;
    const text = format === '.yaml' ? yaml : JSON.stringify(parse(yaml, { merge: true }), null, 1);
    const origin = { label: 'config', baseDir: join(this.folder, subfolder) };
    const noted = new Set();
    try {
      const known = earlier?.document.entries;
      const document = await parseDocument(Buffer.from(text), `a${format}`, origin, known);
      const resolution = await resolveConfig(
        { ...document, mayReadFiles: true },
        {
          hasFactory: () => factory === true,
          overridden: new Set([overridden]),
          noteFile: async (path) => noted.add(path),
          earlier: earlier?.resolution,
        },
      );
      return { document, resolution, seen: { ...visible(resolution), noted } };
    } catch (error) {
      if (!error.problems) throw error;
      return { seen: { message: error.message, problems: error.problems, noted } };
    }
  }
}

function visible({ config, findings, checks, incomplete }) {
  return {
    config: structuredClone(config),
    keyOrder: JSON.stringify(config),
    printed: JSON.stringify(maskConfig(config, [])),
    warnings: [...findings.warnings],
    plugins: config.plugins.map((plugin) => ({
      origin: originOf(plugin),
      secrets: secretsOfPlugin(plugin),
      masked: fileSecretsOf(plugin).mask(SECRET),
      checks: checks.get(plugin),
      problems: incomplete.get(plugin)?.problems,
    })),
  };
}

test('after any run of edits, a config resolves as on a fresh load, and the last one is unharmed', async () => {
  const project = new Project();
  const counts = { reused: 0, refused: 0, warned: 0 };
  await fc.assert(
    fc.asyncProperty(
      fc.array(fc.nat(BODIES.length - 1), { minLength: 4, maxLength: 8 }),
      fc.constantFrom(...TOPS),
      fc.array(anEdit, { minLength: 10, maxLength: 14 }),
      async (bodies, top, edits) => {
        project.reset(bodies, top);
        let inForce;
        for (const edit of [{}, ...edits]) {
          project.edit(edit);
          const before = inForce && visible(inForce.resolution);
          const next = await project.load(inForce);
          expect(next.seen).toEqual((await project.load()).seen);
          expect(inForce && visible(inForce.resolution)).toEqual(before);
          if (!next.resolution) {
            counts.refused++;
            continue;
          }
          const old = new Set(inForce?.resolution.config.plugins);
          counts.reused += next.resolution.config.plugins.filter((one) => old.has(one)).length;
          counts.warned += next.seen.warnings.length;
          inForce = next;
        }
      },
    ),
    { seed: 1, numRuns: 25 },
  );
  for (const count of Object.values(counts)) expect(count).toBeGreaterThan(30);
});

test.each([
  ['a secret moves into a file', 10, { change: 9, at: 0 }],
  ['a secret leaves its file', 9, { change: 10, at: 0 }],
  ['keys change their order', 1, { change: 2, at: 0 }],
  ['the transport becomes invalid', 12, { change: 13, at: 0 }, { file: ['schema.json', '{'] }],
  ['-0 becomes 0', 14, { change: 15, at: 0 }],
  ['the home folder moves', 14, { variable: ['HOME', '/b'] }],
  ['the config moves', 14, { set: ['subfolder', 'bin'] }],
  ['Redis goes', 5, { set: ['redis', false] }],
  ['a factory comes', 6, { set: ['factory', true] }],
  ['a program takes the name of a stored plugin', 16, { file: ['bin/store:p', '#!/bin/sh'] }],
  [
    'a package takes the place of a module',
    17,
    { file: ['plugin.js', undefined] },
    { file: ['node_modules/plugin.js/package.json', '{}'] },
  ],
])('a plugin is resolved anew when %s', async (_, body, ...edits) => {
  const project = new Project();
  project.reset([body], '');
  const first = await project.load();
  for (const edit of edits) project.edit(edit);
  const { seen } = await project.load(first);
  expect(seen).not.toEqual(first.seen);
  expect(seen).toEqual((await project.load()).seen);
});

test('a large reload lets the event loop turn, and reports just what the edit changed', async () => {
  const config = (retries, first) => ({
    default_health_check: { enabled: false },
    default_retry: { max_retries: retries },
    plugins: Array.from({ length: 600 }, (_, at) => ({
      name: `p${at}`,
      endpoint: 'http://localhost/a',
      enabled: false,
      ...(at === 0 && first),
    })),
  });
  const manager = await load(config(1, {}));
  let turned = false;
  setImmediate(() => (turned = true));
  const one = await manager.reloadConfig(config(1, { retry: { max_retries: 5 } }));
  expect([turned, one.updated]).toEqual([true, [{ name: 'p0', changes: ['retry.max_retries'] }]]);
  const rest = await manager.reloadConfig(config(2, { retry: { max_retries: 5 } }));
  expect([rest.unchanged, rest.updated.length]).toEqual([['p0'], 599]);
});
