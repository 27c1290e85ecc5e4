import { existsSync, mkdirSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { CONFIG_SCHEMA } from '../src/config/schema.js';
import { ErrorCode } from '../src/index.js';
import { METRIC_FAMILIES } from '../src/observability/metrics/metric-families.js';
import { resolveFile } from './support/configs.js';
import { PAGES, read, rowsOf, snippets, STRICT } from './support/markdown.js';
import { ROOT, run, tempDir, write } from './support/system.js';

test('the configuration page has every key with its default, and no other', () => {
  const keysOf = (node, prefix = '') =>
    Object.entries(node.properties).flatMap(([key, child]) => {
      // A section that stands in several places is listed once, under its plain name.
      const shared =
        /^(default_)?(retry|circuit_breaker|health_check|connection|rate_limit|grpc|handshake)$/.exec(
          key,
        );
      if (key === 'methods')
        return [`${prefix}${key} `, ...keysOf(child.additionalProperties, 'methods.')];
      const { properties } = child.items ?? child;
      if (shared) return [`${prefix}${key} `, ...keysOf(child, `${shared[2]}.`)];
      const fallback =
        typeof child.default === 'object'
          ? JSON.stringify(child.default).replaceAll(',', ', ')
          : (child.default ?? '');
      return [
        `${prefix}${key} ${fallback}`,
        ...(properties ? keysOf({ properties }, `${prefix}${key}.`) : []),
      ];
    });
  const documented = read('docs/configuration.md')
    .split(/^## /m)
    .slice(2)
    .flatMap((section) => {
      const prefix = /^Keys under `(\w+)`/m.exec(section)?.[1];
      return rowsOf(section)
        .slice(2)
        .map(([key, fallback]) => `${prefix ? `${prefix}.` : ''}${key} ${fallback}`);
    });
  expect(documented.sort()).toEqual([...new Set(keysOf(CONFIG_SCHEMA))].sort());
});

test('every error code and every metric has its row', () => {
  const codes = rowsOf(read('docs/failures.md')).filter(([code]) => /_\d{4}$/.test(code));
  expect(Object.fromEntries(codes.map(([code, name]) => [name, code]))).toEqual(ErrorCode);
  const metrics = rowsOf(read('docs/observability.md')).filter(
    ([name, , meaning]) => meaning && /^[a-z]/.test(name),
  );
  expect(metrics.map(([name]) => name)).toEqual(METRIC_FAMILIES.map(({ name }) => name));
});

test("every TypeScript snippet compiles, and the README's example runs", async () => {
  const cwd = tempDir();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(ROOT, join(cwd, 'node_modules/plugyard'));
  symlinkSync(join(ROOT, 'node_modules/@types'), join(cwd, 'node_modules/@types'));
  symlinkSync(join(ROOT, 'node_modules/tsx'), join(cwd, 'node_modules/tsx'));
  write(join(cwd, 'package.json'), { type: 'module' });
  // Each page has a folder, where a snippet that starts with a file's name can be imported by it.
  const files = PAGES.flatMap((page) =>
    snippets(page, 'ts').map((code, i) =>
      write(join(cwd, page, /^\/\/ (\S+\.m?ts)\n/.exec(code)?.[1] ?? `${i}.mts`), code),
    ),
  );
  // The page on calling uses the plugin from the page on writing.
  write(join(cwd, 'docs/calls.md/billing.ts'), snippets('docs/plugins.md', 'ts')[0]);
  const node = (script, ...args) =>
    run(process.execPath, [join(ROOT, 'node_modules', script), ...args], { cwd });
  expect(await node('typescript/bin/tsc', ...STRICT, ...files)).toMatchObject({
    code: 0,
    stdout: '',
  });
  const readme = join(cwd, 'README.md');
  write(join(readme, 'plugins.yaml'), snippets('README.md', 'yaml')[0]);
  expect(
    await run(process.execPath, ['--import', 'tsx', 'main.mts'], { cwd: readme }),
  ).toMatchObject({ code: 0, stdout: 'Hello, you!\n' });
});

test('every YAML snippet is a valid config', async () => {
  vi.stubEnv('BILLING_TOKEN', 'token');
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const text of PAGES.flatMap((page) => snippets(page, 'yaml')))
    await expect(resolveFile(text)).resolves.toHaveProperty('plugins');
});

test.each(PAGES)('every link in %s leads somewhere', (page) => {
  const anchorsOf = (path) =>
    read(path)
      .match(/^#+ .*/gm)
      .map((heading) =>
        heading
          .replace(/^#+ |[^\w -]/g, '')
          .replaceAll(' ', '-')
          .toLowerCase(),
      );
  const broken = Array.from(
    read(page)
      .replace(/`.*?`/g, '')
      .matchAll(/\]\((?!http)([^)#]*)#?([^)]*)\)/g),
  ).filter(([, file, anchor]) => {
    const path = file ? join(dirname(page), file) : page;
    return !existsSync(join(ROOT, path)) || (anchor && !anchorsOf(path).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});
