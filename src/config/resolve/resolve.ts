import { ErrorCode } from '../../core/error-code.js';
import type { ConfigError } from '../../core/errors.js';
import { isRecord } from '../../core/records.js';
import { isTimeToYield, nextTurn } from '../turns.js';
import type { Config } from '../types/config-types.js';
import { type ConfigDocument, type Path, writtenKeyOf } from '../document.js';
import { setFileSecrets } from '../file-secrets.js';
import { Findings } from '../findings.js';
import { kindOf } from '../kinds/index.js';
import { mergeMcpServers } from '../mcp-servers/mcp-servers.js';
import { Expander } from '../normalise/expander.js';
import { readSecretFiles } from '../normalise/secret-files.js';
import type { PayloadChecks } from './payload-schema.js';
import { PluginEntries } from './plugin-entries.js';
import { PluginMemo } from './plugin-memo.js';
import type { NoteFile } from '../read/read.js';
import { resolveControlSocket } from './resolve-control-socket.js';
import { resolveGroup, unknownPlugin } from './resolve-group.js';
import { resolveDiscovery, resolveRedis, resolveSecurity } from './resolve-sections.js';
import type {
  ResolvedConfig,
  ResolvedPluginConfig,
  ResolvedReload,
} from '../types/resolved-types.js';
import { CONFIG_SCHEMA, defaultsAt } from '../schema.js';
import { type ResolvedStore, resolveStore } from '../stored/reference.js';
import { loadVersions } from '../versions.js';
import { lazyModule } from '../../wire/lazy-module.js';
import { validateDocument } from '../normalise/validate.js';

const loadValidator = lazyModule(() => import('../../generated/config-validator.js'));

const MAX_PLUGINS = 10_000;

interface ResolveOptions {
  /** Whether a custom factory is registered for a `type`. */
  hasFactory?: (type: string) => boolean;
  /** In-process plugins: groups may name them, and the config may not take their names. */
  registered?: ReadonlySet<string>;
  /** The names in the manager's `overrides` option. Only the policy of these plugins is read. */
  overridden?: ReadonlySet<string>;
  noteFile?: NoteFile;
  /** The config in force. It saves time, and does not change the result. */
  earlier?: Resolution | undefined;
}

export interface Resolution {
  config: ResolvedConfig;
  /** Compiled request and response schemas, for the plugins that have any. */
  checks: Map<ResolvedPluginConfig, PayloadChecks>;
  /** The disabled plugins that lack a variable or a file, each with the error for enabling it. */
  incomplete: Map<ResolvedPluginConfig, ConfigError>;
  overridden: ReadonlySet<string>;
  /** With its defaults, even if the config has no `store` section. */
  store: ResolvedStore;
  /** Holds the config's warnings, and collects the problems that discovery finds later. */
  findings: Findings;
  /** The file as it was written; empty for an object. */
  text: string;
  memo: PluginMemo;
}

/** Expands, normalises, validates and fills in a config. Rejects with all that is wrong with it. */
export async function resolveConfig(
  original: ConfigDocument,
  {
    hasFactory,
    registered = new Set(),
    overridden = new Set(),
    noteFile,
    earlier,
  }: ResolveOptions = {},
): Promise<Resolution> {
  const { baseDir } = original;
  const findings = new Findings(original);
  const { document, obstaclesAt } = mergeMcpServers(original, findings);
  checkCount(document, findings);
  const files = document.mayReadFiles ? await readSecretFiles(document, noteFile) : undefined;
  const { validate } = await loadValidator();
  const expander = new Expander(findings, files);
  const written = validateDocument(
    document,
    { schema: CONFIG_SCHEMA, validate },
    findings,
    expander,
  ) as Config;
  findings.redactWith(expander.secrets.mask);
  const pluginItems = itemsOf('plugins', written.plugins);
  const hasRanges =
    written.discovery?.version_constraints !== undefined ||
    pluginItems.some(([, plugin]) => plugin.version_constraint !== undefined);
  if (hasRanges) await loadVersions();
  const discovery = resolveDiscovery(written, baseDir, findings);
  if (!written.plugins && !discovery.enabled) {
    const message = 'is missing or blank; list the plugins, or write "plugins: []" for none';
    if (!findings.has([])) findings.problem(['plugins'], message, ErrorCode.NoPlugins);
  }

  const names = new Set(registered);
  const claim = (name: string, at: Path) => {
    if (name && names.has(name)) {
      const owner = registered.has(name) ? 'a registered plugin' : 'another plugin or group';
      const message = `"${name}" is already the name of ${owner}; rename one of them`;
      findings.problem([...at, 'name'], message, ErrorCode.DuplicateName);
    }
    if (name) names.add(name);
  };

  const memo = new PluginMemo(written, baseDir, earlier?.memo);
  const entries = new PluginEntries({
    document,
    written,
    findings,
    expander,
    obstaclesAt,
    memo,
    hasFactory,
    overridden,
    noteFile,
  });
  for (const [index, [at, plugin]] of pluginItems.entries()) {
    if (isTimeToYield(index)) await nextTurn();
    claim(plugin.name, at);
    await entries.add(plugin, at);
  }
  memo.finish();
  const { plugins, checks, incomplete } = entries;

  const pluginNames = discovery.enabled ? undefined : new Set(names);
  const groupNames = new Set(itemsOf('groups', written.groups).map(([, group]) => group.name));
  const groups = itemsOf('groups', written.groups).map(([at, group]) => {
    claim(group.name, at);
    return resolveGroup(group, { config: written, findings, at, groupNames, pluginNames });
  });

  const store = resolveStore(written, baseDir);
  const config = {
    ...defaultsAt(),
    ...written,
    ...resolveControlSocket(written, baseDir, findings),
    ...(written.store && { store }),
    redis: resolveRedis(written, findings),
    reload: resolveReload(written, plugins),
    plugins,
    groups,
    discovery,
    security: resolveSecurity(written, baseDir, findings),
  } as ResolvedConfig;
  findings.throwIfAny();
  setFileSecrets(config, expander.secrets);
  return {
    config,
    checks,
    incomplete,
    overridden,
    store,
    findings,
    text: document.text ?? '',
    memo,
  };
}

/** With discovery on, a group's members can be checked only once the folders have been read. */
export function checkMembers({ config, findings }: Resolution, known: ReadonlySet<string>): void {
  for (const [at, group] of itemsOf('groups', config.groups)) {
    for (const [index, { name }] of group.members.entries()) {
      if (!known.has(name)) findings.problem([...at, 'members', index], unknownPlugin(name, known));
    }
  }
  findings.throwIfAny();
}

/** Unless the config limits a reload itself, a reload leaves time for the slowest first start. */
function resolveReload(written: Config, plugins: ResolvedPluginConfig[]): ResolvedReload {
  const reload = { ...defaultsAt('reload'), ...written.reload } as ResolvedReload;
  if (written.reload?.graceful_timeout !== undefined) return reload;
  const needed = plugins
    .filter((plugin) => kindOf(plugin).slowStartMs !== undefined)
    .map(({ start_timeout }) => start_timeout + reload.health_check_timeout);
  return { ...reload, graceful_timeout: Math.max(reload.graceful_timeout, ...needed) };
}

function itemsOf<Item>(key: string, list: (Item | undefined)[] = []): [Path, Item][] {
  return list.flatMap((item, index): [Path, Item][] => (item ? [[[key, index], item]] : []));
}

function checkCount({ value }: ConfigDocument, findings: Findings): void {
  const plugins = isRecord(value) && value[writtenKeyOf(value, 'plugins') ?? 'plugins'];
  if (!Array.isArray(plugins) || plugins.length <= MAX_PLUGINS) return;
  const message = `has ${plugins.length} entries, over the limit of 10,000; split them over several managers`;
  findings.problem(['plugins'], message);
  findings.throwIfAny();
}
