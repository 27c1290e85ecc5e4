import { execFileSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { build } from 'esbuild';

// Starts from nothing, so that the output of a deleted source file never ships.
rmSync('dist', { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
execFileSync(process.execPath, [tsc], { stdio: 'inherit' });
chmodSync('dist/cli/main.js', 0o755);

// Each module adds a millisecond or more to a plugin's start, so all that a stdio plugin needs is
// joined into one file. What loads on demand stays apart, and so does the one class that users see.
const keepApart = {
  name: 'keep-apart',
  setup({ onResolve }) {
    onResolve({ filter: /./ }, ({ kind, path }) =>
      kind === 'dynamic-import' || path.endsWith('/refusal.js')
        ? { path, external: true }
        : undefined,
    );
  },
};
await build({
  entryPoints: ['dist/sdk/index.js'],
  outfile: 'dist/sdk/index.js',
  allowOverwrite: true,
  bundle: true,
  format: 'esm',
  platform: 'node',
  plugins: [keepApart],
});
