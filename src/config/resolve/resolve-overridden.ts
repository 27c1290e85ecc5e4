import { POLICY_KEYS } from '../policy-schema.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { withoutGaps } from './resolve-incomplete.js';
import { type PluginScope, resolvePlugin } from './resolve-plugin.js';

const KEPT_KEYS = new Set([
  ...Object.keys(POLICY_KEYS),
  'name',
  'type',
  'version',
  'depends_on',
  'start_timeout',
  'stop_timeout',
]);

/** Resolves a plugin that an override serves: it keeps its policy, and loses its address and files. */
export function resolveOverridden(
  plugin: PluginConfig,
  scope: PluginScope,
): ResolvedPluginConfig | undefined {
  const kept = Object.entries(withoutGaps(plugin) as object).filter(([key]) => KEPT_KEYS.has(key));
  // A test has no other hosts to share a limit with, and may have no Redis.
  kept.push(['rate_limit', { ...plugin.rate_limit, shared: false }]);
  if (plugin.grpc?.method !== undefined) kept.push(['grpc', { method: plugin.grpc.method }]);
  const { findings } = scope;
  return resolvePlugin(Object.fromEntries(kept) as PluginConfig, {
    ...scope,
    transport: 'in-process',
    findings: {
      has: (path) => findings.has(path),
      problem: (path, message, code) => findings.problem(path, message, code),
      // Keys that the real plugin uses would be reported as having no effect.
      warn: () => undefined,
    },
  });
}
