import { join } from 'node:path';
import { ESLint } from 'eslint';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { read, STRICT } from './support/markdown.js';
import { fixture, ROOT, run } from './support/system.js';

/** Nothing may leave these lists, and what joins them is promised for good. */
const EXPORTS = {
  index:
    'Builder CallContext Config ConfigError ConfigProblem ErrorCode ExecuteOptions FailureClass GroupConfig Health HealthReport HealthStatus Logger Manager ManagerEvents ManagerOptions MetricsExporter MetricsReport Plugin PluginClient PluginConfig PluginDescription PluginError PluginFactory PluginInfo PluginPolicy PluginResult Refusal ReloadResult ResolvedPluginConfig Target auto development grpc http production simple subprocess unix',
  'sdk/index':
    'CallContext DefinedPlugin HealthReport HealthStatus MethodContext Plugin PluginInfo PluginServer Refusal ServeOptions definePlugin serve',
  'resilience/index':
    'BalancerMember BalancingStrategy BreakerState CircuitBreaker CircuitBreakerOptions ErrorCode Health HealthMonitor HealthMonitorOptions HealthReport HealthStatus Lease LoadBalancer PickOptions PluginError RateLimiter RateLimiterOptions',
};

const declarationOf = (entry) => join(ROOT, 'dist', `${entry}.d.ts`);
const program = ts.createProgram(Object.keys(EXPORTS).map(declarationOf), {
  module: ts.ModuleKind.NodeNext,
  types: ['node'],
});
const checker = program.getTypeChecker();
const exportsOf = (entry) =>
  checker.getExportsOfModule(
    checker.getSymbolAtLocation(program.getSourceFile(declarationOf(entry))),
  );

test.each(Object.entries(EXPORTS))(
  '%s exports its list, each with a doc comment and a use',
  (entry, names) => {
    const symbols = exportsOf(entry);
    expect(symbols.map(({ name }) => name).sort()).toEqual(names.split(' '));
    const user = read('tests/fixtures/consumer/everything.mts');
    const namespace = entry === 'index' ? 'plugyard' : entry.split('/')[0];
    for (const symbol of symbols) {
      expect(
        checker.getAliasedSymbol(symbol).getDocumentationComment(checker),
        symbol.name,
      ).not.toEqual([]);
      expect(user).toMatch(new RegExp(`\\b${namespace}\\.${symbol.name}\\b`));
    }
  },
);

/** Each of our types that an export leads to, named or not by an entry, with its members. */
function reachableTypes() {
  const lines = [];
  const seen = new Set();
  const visitSymbol = (found) => {
    const symbol = found.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(found) : found;
    if (seen.has(symbol) || symbol.flags & ts.SymbolFlags.TypeParameter) return;
    seen.add(symbol);
    for (const declaration of symbol.declarations ?? []) {
      if (!declaration.getSourceFile().fileName.startsWith(join(ROOT, 'dist'))) continue;
      const members = new Set();
      const visitNode = (node) => {
        const isMember = ts.isTypeElement(node) || ts.isClassElement(node);
        if (isMember && node.name && !ts.isPrivateIdentifier(node.name))
          members.add(node.name.getText());
        const name = node.typeName ?? node.exprName ?? node.qualifier ?? node.expression;
        const target = name && checker.getSymbolAtLocation(name);
        if (target) visitSymbol(target);
        ts.forEachChild(node, visitNode);
      };
      visitNode(declaration);
      if (members.size > 0) lines.push(`${symbol.name}: ${[...members].sort().join(' ')}\n`);
    }
  };
  for (const entry of Object.keys(EXPORTS)) exportsOf(entry).forEach(visitSymbol);
  return lines.sort().join('');
}

// Options, fields, events and config keys are promised for good too, so none may join by accident.
test('the members that a user can reach are those in public-members.txt', () => {
  expect(reachableTypes()).toBe(read('tests/public-members.txt'));
});

test('no declaration that a user can reach says any', () => {
  const hasAny = (node) => node.kind === ts.SyntaxKind.AnyKeyword || ts.forEachChild(node, hasAny);
  const ours = program
    .getSourceFiles()
    .filter(({ fileName }) => fileName.startsWith(join(ROOT, 'dist')));
  expect([ours.length > 10, ours.filter(hasAny).map(({ fileName }) => fileName)]).toEqual([
    true,
    [],
  ]);
});

test('a program that uses every export compiles, and wrong types in it do not', async () => {
  expect(
    await run(process.execPath, [
      'node_modules/typescript/bin/tsc',
      ...STRICT,
      fixture('consumer/everything.mts'),
    ]),
  ).toMatchObject({ code: 0, stdout: '' });
});

async function lintMessages(filePath, code, rulePrefix) {
  const overrideConfig = { languageOptions: { parserOptions: { projectService: false } } };
  const ruleFilter = ({ ruleId }) => ruleId.startsWith(rulePrefix);
  const eslint = new ESLint({ cwd: ROOT, overrideConfig, ruleFilter });
  const [{ messages }] = await eslint.lintText(code, { filePath });
  return messages.map(({ message }) => message);
}

test.each([
  "import { Call } from './call.js';",
  "import type { Call } from './call.js';",
  "import type { Host } from '../host.js';",
])('the linter refuses the ring that %s would close', async (code) => {
  expect(await lintMessages('src/manager/call/attempt.ts', code, 'import-x')).toEqual([
    expect.stringContaining('cycle'),
  ]);
});

test('the linter keeps tests for a kind by its name in src/config/kinds', async () => {
  const inFile = (path) => lintMessages(path, "transport === 'exec';", 'no-restricted-');
  expect([await inFile('src/manager/host.ts'), await inFile('src/config/kinds/unix.ts')]).toEqual([
    [expect.stringContaining('kindOf')],
    [],
  ]);
});

test.each([
  ['src/core/plugin.ts', "import 'node:fs';", false],
  ['src/config/schema.ts', "import '../manager/host.js';", false],
  ['src/sdk/serve.ts', "await import('../config/schema.js');", false],
  ['src/transports/http/replies.ts', "import '../../resilience/retry.js';", false],
  ['src/manager/host.ts', "import '../config/schema.js';", true],
])('in %s, %s is allowed: %s', async (filePath, code, allowed) => {
  expect(await lintMessages(filePath, code, 'no-restricted-')).toEqual(
    allowed ? [] : [expect.stringContaining('may import from')],
  );
});
