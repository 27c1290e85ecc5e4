import { checkName, checkPlugin } from './check-plugin.js';
import type { Path } from '../document.js';
import type { Findings, Report } from '../findings.js';
import { ADDRESS_KEYS, kindOf } from '../kinds/index.js';
import { labelOf, unusedKeys } from '../kinds/used-keys.js';
import { setOrigin } from '../origin.js';
import { resolveGrpcPaths, withAbsolutePaths } from '../paths.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { RateLimitConfig } from '../types/section-types.js';
import { pluginSections } from './plugin-sections.js';
import { resolveMethods } from './resolve-methods.js';
import { resolveTarget } from './resolve-target.js';
import type { DefaultSections, ResolvedPluginConfig } from '../types/resolved-types.js';
import { defaultsAt } from '../schema.js';

/** What a plugin's keys are resolved against. */
export interface PluginScope {
  baseDir: string;
  defaults: DefaultSections & { redis?: { url?: string | undefined } };
  findings: Pick<Findings, 'problem' | 'warn' | 'has'>;
  /** The path of the plugin's entry in its document. */
  at: Path;
  /** Set for a plugin that no built-in transport serves. */
  transport?: 'custom' | 'in-process' | undefined;
}

/** How many times larger or smaller than the rate a default burst must be to get a warning. */
const FAR = 3;
const PATH_KEYS = ['work_dir', 'socket_path', 'request_schema', 'response_schema'] as const;

export function reporterAt(
  findings: PluginScope['findings'],
  at: Path,
): { report: Report; warn: Report } {
  return {
    report: (key, message, code) => findings.problem([...at, ...key.split('.')], message, code),
    warn: (key, message) => findings.warn([...at, ...key.split('.')], message),
  };
}

/**
 * Applies defaults to a normalised plugin. Reports, and gives `undefined`, if its address is
 * unusable.
 */
export function resolvePlugin(
  plugin: PluginConfig,
  { baseDir, defaults, findings, at, transport }: PluginScope,
): ResolvedPluginConfig | undefined {
  const { report, warn } = reporterAt(findings, at);
  checkName(plugin.name, report);
  if (hasInvalidAddress({ findings, at })) return undefined;
  const target = resolveTarget(plugin, { transport, baseDir, report });
  if (!target) return undefined;

  const { slowStartMs } = kindOf({ transport: target.transport, protocol: plugin.protocol });
  // The plugin comes twice, so that a printed config starts with the keys that the user wrote.
  const filled = Object.assign(
    {},
    plugin,
    defaultsAt('plugins'),
    slowStartMs !== undefined && { start_timeout: slowStartMs },
    plugin,
    target,
    plugin.grpc && { grpc: resolveGrpcPaths(baseDir, plugin.grpc) },
    plugin.methods && { methods: resolveMethods(plugin, baseDir, report) },
    { env: Array.isArray(plugin.env) ? envOfList(plugin.env) : (plugin.env ?? {}) },
    // A factory is handed the resolved object and may change it, so it shares no section.
    pluginSections(plugin, { defaults, baseDir, mayShare: transport === undefined }),
  ) as ResolvedPluginConfig;
  const resolved = withAbsolutePaths(baseDir, filled, PATH_KEYS);
  setOrigin(resolved, { baseDir, module: plugin.module });

  checkPlugin(resolved, report, warn, plugin);
  const { recovery_timeout, initial_recovery_timeout = 0 } = resolved.circuit_breaker;
  if (initial_recovery_timeout > recovery_timeout) {
    warn('circuit_breaker.initial_recovery_timeout', 'is cut to recovery_timeout; raise that too');
  }
  warnOfDefaultBurst(resolved, { ...defaults.default_rate_limit, ...plugin.rate_limit }, warn);
  for (const key of unusedKeys(resolved, plugin)) {
    warn(key, `has no effect on this ${labelOf(resolved)} plugin; remove it`);
  }
  if (resolved.rate_limit.enabled && resolved.rate_limit.shared && !defaults.redis?.url) {
    report('rate_limit.shared', 'needs a Redis to keep the bucket in; set redis.url');
  }
  return resolved;
}

/** Whether a key that says how to reach the plugin has been reported, and dropped. */
export function hasInvalidAddress({ findings, at }: Pick<PluginScope, 'findings' | 'at'>): boolean {
  return ADDRESS_KEYS.some((key) => findings.has([...at, key]));
}

/** The default `burst_size` suits about ten calls a second, so a much higher or lower rate gets a warning. */
function warnOfDefaultBurst(
  { rate_limit }: ResolvedPluginConfig,
  written: RateLimitConfig,
  warn: Report,
): void {
  if (!rate_limit.enabled || written.burst_size !== undefined) return;
  const { requests_per_second: rate, time_window, burst_size } = rate_limit;
  const perSecond = (rate * 1000) / time_window;
  const unset = `is unset, so ${burst_size} calls may go at once`;
  if (burst_size >= FAR * Math.max(rate, perSecond)) {
    warn('rate_limit.burst_size', `${unset}, far more than the rate of ${rate}; set it`);
  } else if (perSecond >= FAR * FAR * burst_size) {
    warn('rate_limit.burst_size', `${unset} and no more, far fewer than the rate allows; set it`);
  }
}

/** An entry with no `=` gets an empty name, which the checks then report. */
function envOfList(entries: (string | undefined)[]): Record<string, string> {
  return Object.fromEntries(
    entries
      .filter((entry) => entry !== undefined)
      .map((entry) => {
        const split = Math.max(0, entry.indexOf('='));
        return [entry.slice(0, split), entry.slice(split + 1)];
      }),
  );
}
