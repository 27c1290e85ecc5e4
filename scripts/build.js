import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire, isBuiltin } from 'node:module';
import { isAbsolute, relative, resolve, sep } from 'node:path';
import { build } from 'rolldown';
import './generate.js';
import { notInlined } from './not-inlined.js';

const ENTRIES = {
  index: 'src/index.ts',
  'sdk/index': 'src/sdk/index.ts',
  'resilience/index': 'src/resilience/index.ts',
};

const ALWAYS_INLINED = [
  // Its entry point loads its parts in a way that bundlers cannot follow.
  'jsonc-parser',
  // Its extensions are global, so it must be our own copy. Users are also spared its native part.
  'msgpackr',
];
/** These are ESM only, and users share no state with them. */
const INLINED_IN_COMMONJS = [
  ...ALWAYS_INLINED,
  'chokidar',
  'readdirp',
  'p-retry',
  'is-network-error',
];

/**
 * Bundlers forgive a missing package only if its `require` stands directly in a `try` block, and
 * the CommonJS form of `import()` moves it into a callback.
 */
const requireOptionalPeer = {
  name: 'require-optional-peer',
  transform: (code) =>
    code
      .replace("(await import('ioredis')).default", "require('ioredis')")
      .replace(
        "await import('@modelcontextprotocol/client')",
        "require('@modelcontextprotocol/client')",
      ),
};

/**
 * Joins the source into few files, since each adds to the time of an import. What is loaded on
 * first use stays in files of its own.
 */
function bundle(input, inlined, output) {
  // Ids that start with a NUL or with `@oxc-project` are the bundler's own helpers.
  const isPackage = (id) => !/^(\.|\0|@oxc-project\/)/.test(id) && !isAbsolute(id);
  return build({
    input,
    platform: 'node',
    plugins: output.format === 'cjs' ? [notInlined, requireOptionalPeer] : [notInlined],
    resolve: { mainFields: ['module', 'main'] },
    external: (id) => isBuiltin(id) || (isPackage(id) && !inlined.includes(id.split('/')[0])),
    output: {
      chunkFileNames: ({ facadeModuleId: path }) => `chunks/${nameOfChunk(path) ?? '[name]'}.js`,
      minifyInternalExports: false,
      codeSplitting: { groups: groupsOfChunks() },
      ...output,
    },
  }).then(checkImports);
}

/**
 * Keeps what is loaded at the start in four files, as each file adds a millisecond. Left alone, the
 * bundler would cut out a file for each part that is shared with code that loads later.
 */
function groupsOfChunks() {
  const groups = [
    // All that a stdio plugin needs.
    ['serve', 'src/sdk/serve.ts'],
    // Apart from the host, so that the other plugins and `plugyard/resilience` do not load the host.
    ['common', ENTRIES.index, /^src.(core|wire)\b/],
    ['resilience', ENTRIES['resilience/index']],
    ['host', ENTRIES.index],
  ];
  return groups.map(([name, root, folders = /./], index) => {
    let members;
    return {
      debugName: name,
      priority: groups.length - index,
      name(id, graph) {
        members ??= importsOf(resolve(root), graph);
        return members.has(id) && folders.test(relative('.', id)) ? name : null;
      },
    };
  });
}

/** The modules that load with `root`, which is among them unless it is an entry of the package. */
function importsOf(root, graph) {
  const modules = new Set([root]);
  for (const id of modules)
    for (const imported of graph.getModuleInfo(id)?.importedIds ?? []) modules.add(imported);
  if (graph.getModuleInfo(root).isEntry) modules.delete(root);
  return modules;
}

/** `src/transports/http/transport.ts` is `transports-http-transport`, for readable stack traces. */
function nameOfChunk(path) {
  const fromSource = path ? relative('src', path) : '..';
  return fromSource.startsWith('..') ? undefined : fromSource.slice(0, -3).replaceAll(sep, '-');
}

/** Stops a build that would import what users do not install, such as a bundler's helpers. */
function checkImports({ output }) {
  const { dependencies, peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
  const installed = Object.keys({ ...dependencies, ...peerDependencies });
  const files = output.map(({ fileName }) => fileName);
  for (const id of output.flatMap(({ imports = [], dynamicImports = [] }) => [
    ...imports,
    ...dynamicImports,
  ])) {
    const isInstalled = installed.some((name) => id === name || id.startsWith(`${name}/`));
    if (!isInstalled && !isBuiltin(id) && !files.includes(id))
      throw new Error(`the build imports ${id}`);
  }
}

function licenceOf(name) {
  const folder = `node_modules/${name}`;
  const file = readdirSync(folder).find((one) => /^licen[sc]e/i.test(one));
  return `${name}\n\n${readFileSync(`${folder}/${file}`, 'utf8').trim()}\n`;
}

// Starts from nothing, so that the output of a deleted source file never ships.
rmSync('dist', { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(process.execPath, [tsc], { stdio: 'inherit' });
// TypeScript tells a CommonJS declaration by the nearest package.json, so the same text serves both.
for (const name of readdirSync('dist'))
  cpSync(`dist/${name}`, `dist/cjs/${name}`, { recursive: true });
writeFileSync('dist/cjs/package.json', '{ "type": "commonjs" }\n');

await bundle({ ...ENTRIES, 'cli/main': 'src/cli/main.ts' }, ALWAYS_INLINED, {
  dir: 'dist',
  format: 'esm',
});
// Jest's default set-up cannot run `import()`.
await bundle(ENTRIES, INLINED_IN_COMMONJS, {
  dir: 'dist/cjs',
  format: 'cjs',
  dynamicImportInCjs: false,
});
chmodSync('dist/cli/main.js', 0o755);
writeFileSync(
  'dist/THIRD-PARTY-LICENSES.txt',
  INLINED_IN_COMMONJS.map(licenceOf).join('\n---\n\n'),
);
