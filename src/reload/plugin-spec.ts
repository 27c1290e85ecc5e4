import { kindOf } from '../config/kinds/index.js';
import type { ResolvedPluginConfig } from '../config/types/resolved-types.js';
import type { FileSignatures, Trigger } from './file-signatures.js';
import type { PluginSpec } from './plan-types.js';

/** A plugin's spec from its config alone, without file fingerprints, discovery details or a guard. */
export function bareSpec(config: ResolvedPluginConfig, origin: PluginSpec['origin']): PluginSpec {
  const requirements = { versionRange: config.version_constraint, capabilities: [] };
  return {
    name: config.name,
    origin,
    config,
    checks: {},
    stamps: {},
    run: true,
    requirements,
    optionalPlugins: [],
  };
}

/** Fingerprints of a plugin's files as they are now, by the config key that names each file. */
export async function stampsOf(
  config: ResolvedPluginConfig,
  signatures: Pick<FileSignatures, 'stamp'>,
  trigger: Trigger,
): Promise<PluginSpec['stamps']> {
  const stamps: PluginSpec['stamps'] = {};
  for (const [key, path] of kindOf(config).files(config))
    stamps[key] = (stamps[key] ?? '') + (await signatures.stamp(trigger, path));
  return stamps;
}
