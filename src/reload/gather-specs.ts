import { checkMembers, type Resolution } from '../config/resolve/resolve.js';
import { isTimeToYield, nextTurn } from '../config/turns.js';
import type { PluginError } from '../core/errors.js';
import { loadDiscovery } from '../discovery/load.js';
import type { Guard } from '../security/guard.js';
import type { FileSignatures } from './file-signatures.js';
import type { LiveState, PluginSpec } from './plan-types.js';
import { bareSpec, stampsOf } from './plugin-spec.js';
import type { StoreVersions } from './store-versions.js';

interface GatherOptions {
  before: LiveState;
  guard: Guard | undefined;
  signatures: FileSignatures;
  /** Whether a group may name a discovered plugin whose file has gone. */
  membersMayBeMissing: boolean;
  /** The only plugin to gather; `undefined` for all plugins. */
  only: string | undefined;
  /** Absent if the store is not to be read. */
  versions: StoreVersions | undefined;
  willStart: boolean;
  warn: (message: string) => void;
}

/**
 * The specs of the configured and then the discovered plugins, with any problem that keeps
 * a plugin from starting.
 */
export async function gatherSpecs(
  resolution: Resolution,
  options: GatherOptions,
): Promise<{ spec: PluginSpec; problem?: PluginError | undefined }[]> {
  const { before, guard, signatures, only, versions, willStart, warn } = options;
  const { config, checks, incomplete, overridden } = resolution;
  const found = config.discovery.enabled ? await discoverPlugins(resolution, options) : [];
  const loadable = config.plugins.concat(found.map((one) => one.config));
  for (const name of overridden) {
    if (!loadable.some((plugin) => plugin.name === name) && !before.outside.has(name))
      warn(
        `overrides names "${name}", which is no plugin of this config; correct the name, or for a group, override its members`,
      );
  }

  const gathered = [
    ...config.plugins.map((plugin) => {
      const spec = bareSpec(plugin, 'config');
      spec.checks = checks.get(plugin) ?? spec.checks;
      return { spec, problem: incomplete.get(plugin) };
    }),
    ...found.map(({ config: plugin, problem, ...rest }) => {
      const spec = { ...bareSpec(plugin, 'discovery'), ...rest };
      if (overridden.has(spec.name)) {
        const standIn = bareSpec(
          { ...plugin, transport: 'in-process', version_constraint: undefined },
          'discovery',
        );
        return {
          spec: { ...spec, config: standIn.config, requirements: standIn.requirements },
          problem: undefined,
        };
      }
      spec.requirements.capabilities = config.discovery.required_capabilities;
      return { spec, problem };
    }),
  ].filter(({ spec: { name } }) => !before.outside.has(name) && (only ?? name) === name);
  const files = stampingOnce(signatures);
  for (const [index, one] of gathered.entries()) {
    if (isTimeToYield(index)) await nextTurn();
    const { spec } = one;
    const live = before.plugins.get(spec.name);
    // An override is the program's own code, like a plugin from `register()`.
    spec.guard = overridden.has(spec.name) ? undefined : guard;
    spec.run = spec.config.enabled || (live?.forcedOn === true && !live.spec.config.enabled);
    const store = resolution.store.directory;
    one.problem ??= await versions?.choose(spec, { store, live, signatures, willStart, warn });
    if (!spec.run) continue;
    const trigger = spec.origin === 'config' ? 'config' : 'discovery';
    spec.stamps = await stampsOf(spec.config, files, trigger);
    for (const path of guard?.listedFiles(spec.name) ?? []) await signatures.note(trigger, path);
  }
  return gathered;
}

async function discoverPlugins(
  resolution: Resolution,
  { before, signatures, membersMayBeMissing, warn }: GatherOptions,
) {
  const { discover } = await loadDiscovery();
  const { config } = resolution;
  const configured = [...config.plugins, ...config.groups].map(({ name }) => name);
  const taken = new Set([...configured, ...before.outside]);
  const names = new Map([...before.plugins.values()].map(({ spec }) => [spec.path, spec.name]));
  const found = await discover(config, {
    taken,
    nameOfPath: (path) => names.get(path),
    noteFile: (path) => signatures.note('discovery', path),
    warn,
  });
  if (!membersMayBeMissing)
    checkMembers(resolution, new Set([...taken, ...found.map((plugin) => plugin.config.name)]));
  return found;
}

/** Reads and hashes a file once, however many plugins share it as their program or certificate. */
function stampingOnce(signatures: FileSignatures): Pick<FileSignatures, 'stamp'> {
  const stamps = new Map<string, Promise<string>>();
  return {
    stamp(trigger, path) {
      const key = `${trigger} ${path}`;
      const stamp = stamps.get(key) ?? signatures.stamp(trigger, path);
      stamps.set(key, stamp);
      return stamp;
    },
  };
}
