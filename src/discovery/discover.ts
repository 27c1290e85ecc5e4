import { readFile } from 'node:fs/promises';
import { basename, dirname, sep } from 'node:path';
import type { ConfigDocument } from '../config/document.js';
import { Findings } from '../config/findings.js';
import { canonicalTransport, kindOf } from '../config/kinds/index.js';
import type { PluginConfig } from '../config/types/plugin-types.js';
import { type NoteFile, readDocument } from '../config/read/read.js';
import { resolvePlugin } from '../config/resolve/resolve-plugin.js';
import type { ResolvedConfig, ResolvedPluginConfig } from '../config/types/resolved-types.js';
import { PluginError } from '../core/errors.js';
import type { PluginInfo } from '../core/plugin.js';
import { readManifest } from './manifest.js';
import { unmet } from './requirements.js';
import { isManifest, nameOfExecutable, scan } from './scan.js';

/** A plugin that was found in a folder, and has not been run. */
interface Discovered {
  /** The manifest or executable. */
  path: string;
  config: ResolvedPluginConfig;
  manifest: Partial<PluginInfo> | undefined;
  optionalPlugins: string[];
  /** Why the plugin cannot be loaded, if reading its files already shows a reason. */
  problem: PluginError | undefined;
}

interface DiscoverOptions {
  /** Names that are taken, by the config or by `register()`. */
  taken: ReadonlySet<string>;
  /** The name of the live plugin that came from `path`, for when the file has become unreadable. */
  nameOfPath(path: string): string | undefined;
  noteFile: NoteFile;
  warn: (message: string) => void;
}

/** Reads the config's folders in order. The first plugin of each name wins. */
export async function discover(
  config: ResolvedConfig,
  options: DiscoverOptions,
): Promise<Discovered[]> {
  const byName = new Map<string, Discovered>();
  for (const root of config.discovery.directories) {
    const paths = await scan(root, config.discovery, options);
    const found: Discovered[] = [];
    for (const path of paths.filter(isManifest))
      found.push(await fromManifest(path, config, options));
    const ownerTests = await Promise.all(found.map((manifest) => ownedExecutables(manifest, root)));
    for (const path of paths) {
      if (!isManifest(path) && !ownerTests.some((owns) => owns(path)))
        found.push(fromExecutable(path, config));
    }
    for (const plugin of found) {
      const { name } = plugin.config;
      if (options.taken.has(name) || byName.has(name)) continue;
      byName.set(name, {
        ...plugin,
        problem: plugin.problem ?? transportProblem(plugin.config, config),
      });
    }
  }
  return [...byName.values()];
}

/** What the manifest at `path` says of its plugin now. */
export async function infoInManifest(path: string): Promise<Partial<PluginInfo>> {
  const document = await readDocument(path);
  return readManifest(document, new Findings(document)).info;
}

/**
 * Gives a test for the executables that belong to a manifest. Even a broken manifest owns its
 * executables, so that they never run without the manifest's settings.
 */
async function ownedExecutables(
  { path, config, problem }: Discovered,
  root: string,
): Promise<(executable: string) => boolean> {
  if (!problem) return (executable) => executable === config.executable;
  const folder = dirname(path);
  const text = await readFile(path, 'utf8').catch(() => '');
  return (executable) =>
    (dirname(executable) === folder && folder !== root) ||
    (executable.startsWith(folder + sep) && text.includes(basename(executable)));
}

async function fromManifest(
  path: string,
  config: ResolvedConfig,
  options: DiscoverOptions,
): Promise<Discovered> {
  await options.noteFile(path);
  let name = options.nameOfPath(path) ?? basename(dirname(path));
  try {
    const document = await readDocument(path);
    const findings = new Findings(document);
    const { plugin, info, optionalPlugins } = readManifest(document, findings);
    name = info.name ?? name;
    const resolved = resolveFound(plugin, document, config, findings);
    findings.warnings.forEach(options.warn);
    return { path, config: resolved, manifest: info, optionalPlugins, problem: undefined };
  } catch (error) {
    return unusable(path, name, error);
  }
}

function fromExecutable(path: string, config: ResolvedConfig): Discovered {
  const kind = kindOf({ transport: 'exec', protocol: config.discovery.protocol });
  const name = nameOfExecutable(basename(path));
  const plugin = { name, executable: path, ...kind.discovery?.pluginKeys(config.discovery) };
  const document = documentAt(path);
  try {
    const resolved = resolveFound(plugin, document, config, new Findings(document));
    return { path, config: resolved, manifest: undefined, optionalPlugins: [], problem: undefined };
  } catch (error) {
    return unusable(path, name, error);
  }
}

function resolveFound(
  plugin: PluginConfig,
  { baseDir }: ConfigDocument,
  config: ResolvedConfig,
  findings: Findings,
): ResolvedPluginConfig {
  const constraints = config.discovery.version_constraints;
  const constrained = Object.hasOwn(constraints, plugin.name)
    ? { ...plugin, version_constraint: constraints[plugin.name] }
    : plugin;
  const resolved = resolvePlugin(constrained, { baseDir, defaults: config, findings, at: [] });
  findings.throwIfAny();
  return resolved as ResolvedPluginConfig;
}

/** A placeholder that is never started, so that a broken plugin can be listed with its error. */
function unusable(path: string, name: string, error: unknown): Discovered {
  if (!(error instanceof PluginError)) throw error;
  const findings = new Findings(documentAt(path));
  const scope = {
    baseDir: dirname(path),
    defaults: {},
    findings,
    at: [],
    transport: 'custom',
  } as const;
  const config = resolvePlugin({ name }, scope) as ResolvedPluginConfig;
  const problem = new PluginError(error.code, `${name}: ${error.message}`, {
    plugin: name,
    cause: error,
  });
  return { path, config, manifest: undefined, optionalPlugins: [], problem };
}

function documentAt(path: string): ConfigDocument {
  return { label: path, baseDir: dirname(path), value: undefined };
}

function transportProblem(
  { name, transport }: ResolvedPluginConfig,
  { discovery }: ResolvedConfig,
) {
  const allowed = discovery.allowed_transports.map(canonicalTransport);
  if (allowed.length === 0 || allowed.some((listed) => listed === transport)) return undefined;
  return unmet(name, `its transport ${transport} is not in discovery.allowed_transports`);
}
