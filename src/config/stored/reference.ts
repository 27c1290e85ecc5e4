import { stat } from 'node:fs/promises';
import { fileSecretsOf, setFileSecrets } from '../file-secrets.js';
import type { Report } from '../findings.js';
import { originOf, setOrigin, type StoredVersion } from '../origin.js';
import { resolvePath } from '../paths.js';
import { locateExecutable } from '../plugin-files.js';
import { isStoreName, STORE_NAME_RULE, STORE_PREFIX } from './names.js';
import type { Config, StoreConfig } from '../types/config-types.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';

export type ResolvedStore = Required<StoreConfig>;

export function resolveStore({ store }: Config, baseDir: string): ResolvedStore {
  return {
    directory: resolvePath(baseDir, store?.directory || 'plugin-store'),
    keep: store?.keep ?? 3,
  };
}

/**
 * Notes in a subprocess plugin's origin that its `executable` or `module` names a stored plugin.
 * The version is chosen later, by each reload.
 */
export async function noteStoreReference(
  plugin: ResolvedPluginConfig,
  written: PluginConfig,
  { config, report, warn }: { config: Config; report: Report; warn: Report },
): Promise<void> {
  const key = plugin.module === undefined ? 'executable' : 'module';
  const text = written[key] ?? written.endpoint;
  if (!text?.startsWith(STORE_PREFIX)) return;
  // A config with no `store` section may be older than the store, and mean a file of that name.
  const mayMeanFile = config.store === undefined && plugin.module !== text;
  if (mayMeanFile && (await programExists(plugin))) return;

  const [name = '', pinned, ...rest] = text.slice(STORE_PREFIX.length).split('@');
  if (!isStoreName(name) || (pinned !== undefined && !isStoreName(pinned)) || rest.length > 0) {
    const message = `must be store:NAME or store:NAME@VERSION, each ${STORE_NAME_RULE}; for a file, write ./ before it`;
    (mayMeanFile ? warn : report)(key, message);
    return;
  }
  plugin[key] = text;
  setOrigin(plugin, { ...originOf(plugin), reference: { name, pinned } });
}

/** A copy of a plugin's config that runs one version of the store. */
export function onVersion(
  plugin: ResolvedPluginConfig,
  stored: StoredVersion,
): ResolvedPluginConfig {
  const program =
    plugin.module === undefined ? { executable: stored.program } : { module: stored.program };
  const copy = { ...plugin, ...program };
  setOrigin(copy, { ...originOf(plugin), module: copy.module, stored });
  setFileSecrets(copy, fileSecretsOf(plugin));
  return copy;
}

async function programExists(plugin: ResolvedPluginConfig): Promise<boolean> {
  const path = await locateExecutable(plugin);
  return path !== undefined && (await stat(path).catch(() => undefined)) !== undefined;
}
