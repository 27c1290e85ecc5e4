import { ConfigError } from '../../core/errors.js';
import { mapValues } from '../../core/records.js';
import { type ConfigDocument, isPlainObject, type Path } from '../document.js';
import { Findings } from '../findings.js';
import { transportOf } from '../kinds/index.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { checkName } from './check-plugin.js';
import { type PluginScope, reporterAt, resolvePlugin } from './resolve-plugin.js';

interface IncompleteScope extends PluginScope {
  findings: Findings;
  missing: Path[];
  document: ConfigDocument;
}

/**
 * Resolves a disabled plugin whose variables or files under `missing` are not available. The result
 * may be listed but never started, and `problem` says why.
 */
export function resolveIncomplete(
  plugin: PluginConfig,
  { missing, document, ...scope }: IncompleteScope,
): { config: ResolvedPluginConfig; problem: ConfigError } {
  checkName(plugin.name, reporterAt(scope.findings, scope.at).report);
  const problems = scope.findings.withdraw(missing).map((problem) => ({
    ...problem,
    message: `${problem.message} (then reload the config)`,
  }));
  const rest = withoutGaps(plugin) as PluginConfig;
  // The rules between keys cannot be judged while values are missing, so their findings are dropped.
  const resolveAs = (transport: PluginScope['transport']) =>
    resolvePlugin(rest, { ...scope, transport, findings: new Findings(document) });
  const config = resolveAs(scope.transport) ?? {
    ...(resolveAs('custom') as ResolvedPluginConfig),
    transport: transportOf(rest) ?? 'custom',
  };
  return { config, problem: new ConfigError(problems, document.label) };
}

/** A missing item leaves a gap in its list. */
export function withoutGaps(value: unknown): unknown {
  if (Array.isArray(value)) return value.filter((item) => item !== undefined);
  return isPlainObject(value) ? mapValues(value, withoutGaps) : value;
}
