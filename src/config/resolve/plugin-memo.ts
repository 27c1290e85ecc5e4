import { homedir } from 'node:os';
import { isPlainObject, type Path } from '../document.js';
import { STORE_PREFIX } from '../stored/names.js';
import type { Config } from '../types/config-types.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { hasInvalidAddress, type PluginScope, resolvePlugin } from './resolve-plugin.js';

interface Remembered {
  plugin: PluginConfig;
  fromFiles: unknown;
  resolved: ResolvedPluginConfig;
  /** Each with its path from the plugin's entry, which may move. */
  warnings: [Path, string][] | undefined;
}

/**
 * Resolves the plugins of one config, and gives the same object as the last config did for each
 * plugin that has not changed. It compares normalised values, so variables and files count too.
 */
export class PluginMemo {
  /** All that `resolvePlugin` reads, apart from the plugin itself. */
  readonly #context: unknown;
  readonly #byName = new Map<string, Remembered>();
  #earlier: ReadonlyMap<string, Remembered> | undefined;

  /** `earlier` must come from a config that had no problems, as only warnings are repeated. */
  constructor(config: Config, baseDir: string, earlier: PluginMemo | undefined) {
    const defaults = Object.entries(config).filter(([key]) => key.startsWith('default_'));
    this.#context = [baseDir, homeFolder(), config.redis?.url, defaults];
    if (earlier && isSame(earlier.#context, this.#context)) this.#earlier = earlier.#byName;
  }

  /** As `resolvePlugin`. `fromFiles` says which parts of the values are secrets from files. */
  resolve(
    plugin: PluginConfig,
    scope: PluginScope,
    fromFiles: unknown,
  ): ResolvedPluginConfig | undefined {
    const { findings, at } = scope;
    // A factory is handed the resolved object, and may change it.
    if (scope.transport !== undefined || dependsOnDisk(plugin) || hasInvalidAddress(scope))
      return resolvePlugin(plugin, scope);
    const known = this.#earlier?.get(plugin.name);
    if (known && isSame(known.plugin, plugin) && isSame(known.fromFiles, fromFiles)) {
      for (const [key, message] of known.warnings ?? []) findings.warn([...at, ...key], message);
      this.#byName.set(plugin.name, known);
      return known.resolved;
    }
    let warnings: Remembered['warnings'];
    const resolved = resolvePlugin(plugin, {
      ...scope,
      findings: {
        has: (path) => findings.has(path),
        problem: (path, message, code) => findings.problem(path, message, code),
        warn(path, message) {
          (warnings ??= []).push([path.slice(at.length), message]);
          findings.warn(path, message);
        },
      },
    });
    if (resolved) this.#byName.set(plugin.name, { plugin, fromFiles, resolved, warnings });
    return resolved;
  }

  /** Lets go of the last config's plugins. */
  finish(): void {
    this.#earlier = undefined;
  }
}

/** A module is looked up on disk, and `store:NAME` may turn out to be the name of a file. */
function dependsOnDisk({ module, executable, endpoint }: PluginConfig): boolean {
  return module !== undefined || (executable ?? endpoint)?.startsWith(STORE_PREFIX) === true;
}

/** A user with no home folder can still load a config that has no `~`. */
function homeFolder(): string | undefined {
  try {
    return homedir();
  } catch {
    return undefined;
  }
}

/** Unlike `isDeepStrictEqual`, it minds the order of keys, which a plugin and a printed config see. */
function isSame(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || a === b) return Object.is(a, b);
  if (Array.isArray(a)) {
    if (!Array.isArray(b) || a.length !== b.length) return false;
    for (let at = 0; at < a.length; at++) if (!isSame(a[at], b[at])) return false;
    return true;
  }
  if (!isPlainObject(a) || !isPlainObject(b)) return false;
  const [keys, otherKeys] = [Object.keys(a), Object.keys(b)];
  return (
    keys.length === otherKeys.length &&
    keys.every((key, at) => key === otherKeys[at] && isSame(a[key], b[key]))
  );
}
