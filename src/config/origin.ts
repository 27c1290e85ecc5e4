import type { ResolvedPluginConfig } from './types/resolved-types.js';

/** What `store:NAME` or `store:NAME@VERSION` says. */
export interface StoreReference {
  name: string;
  pinned: string | undefined;
}

/** The content of a version's version.json. */
export interface VersionRecord {
  name: string;
  version: string;
  /** Random, so that it differs from that of a removed version of the same name. */
  id: string;
  kind: 'file' | 'folder';
  /** The program's path among the version's files. */
  entry: string;
  sha256: string;
  /** In bytes. */
  size: number;
  source: string;
  /** ISO 8601. */
  installed_at: string;
}

/** A version in a store, with the absolute paths of the store, its own folder and its program. */
export interface StoredVersion extends VersionRecord {
  store: string;
  folder: string;
  program: string;
}

/** Facts about how a plugin was written, which resolving removes from its config. */
interface Origin {
  /** The config's folder, from which packages are found. */
  baseDir: string;
  /** The `module` key as it was written. */
  module?: string | undefined;
  reference?: StoreReference;
  /** The version that a reload has chosen for `reference`. */
  stored?: StoredVersion;
}

/** Kept beside the config, so that it is neither printed nor compared at a reload. */
const origins = new WeakMap<ResolvedPluginConfig, Origin>();

export function setOrigin(plugin: ResolvedPluginConfig, origin: Origin): void {
  origins.set(plugin, origin);
}

export function originOf(plugin: ResolvedPluginConfig): Origin {
  return origins.get(plugin) ?? { baseDir: plugin.work_dir, module: plugin.module };
}
