import { NO_PROXY } from '../kinds/detours.js';
import { withAbsolutePaths } from '../paths.js';
import { defaultsAt } from '../schema.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { RateLimitConfig, RetryConfig } from '../types/section-types.js';
import type {
  DefaultSections,
  ResolvedPluginConfig,
  ResolvedRetry,
} from '../types/resolved-types.js';

const SECTION_KEYS = [
  'auth',
  'http',
  'restart',
  'handshake',
  'retry',
  'circuit_breaker',
  'health_check',
  'connection',
  'rate_limit',
] as const;

type SectionKey = (typeof SECTION_KEYS)[number];
type Sections = Pick<ResolvedPluginConfig, SectionKey>;

interface SectionScope {
  defaults: DefaultSections;
  baseDir: string;
}

/** Gives one section of a plugin, over the config's defaults and the schema's. */
type Resolve = (plugin: Partial<PluginConfig>, scope: SectionScope) => object;

const RESOLVERS: Record<SectionKey, Resolve> = {
  auth: ({ auth }, { baseDir }) =>
    withAbsolutePaths(baseDir, layered('auth', auth), ['cert_file', 'key_file', 'ca_file']),
  http: ({ http }) => layered('http', http),
  restart: ({ restart }) => layered('restart', restart),
  handshake: ({ handshake }) => layered('handshake', handshake),
  retry: ({ retry }, { defaults }) => resolveRetry(defaults, retry),
  circuit_breaker: resolveBreaker,
  health_check: ({ health_check }, { defaults }) =>
    layered('health_check', defaults.default_health_check, health_check),
  connection: ({ connection, socket_path }, { defaults }) =>
    layered(
      'connection',
      defaults.default_connection,
      // The default proxy does not apply to a Unix socket.
      socket_path === undefined ? undefined : { proxy: NO_PROXY },
      connection,
    ),
  rate_limit: ({ rate_limit }, { defaults }) =>
    layered('rate_limit', ...[defaults.default_rate_limit, rate_limit].map(enabledIfRateIsSet)),
};

/** The sections of a plugin that sets none of their keys, by the config that has the defaults. */
const unsetSections = new WeakMap<DefaultSections, Record<SectionKey, object>>();

/**
 * A plugin's sections with their defaults. With `mayShare`, all plugins that leave a section out
 * get one object for it, which must not be changed.
 */
export function pluginSections(
  plugin: PluginConfig,
  scope: SectionScope & { mayShare: boolean },
): Sections {
  const sections = { ...unsetSectionsOf(scope) };
  for (const key of SECTION_KEYS) {
    const isOwn = plugin[key] ?? (key === 'connection' && plugin.socket_path !== undefined);
    if (isOwn || !scope.mayShare) sections[key] = RESOLVERS[key](plugin, scope);
  }
  return sections as Sections;
}

export function resolveRetry(defaults: DefaultSections, own?: RetryConfig): ResolvedRetry {
  return { ...defaultsAt('default_retry'), ...defaults.default_retry, ...own } as ResolvedRetry;
}

function unsetSectionsOf(scope: SectionScope): Record<SectionKey, object> {
  let sections = unsetSections.get(scope.defaults);
  if (!sections) {
    const entries = SECTION_KEYS.map((key) => [key, RESOLVERS[key]({}, scope)]);
    sections = Object.fromEntries(entries) as Record<SectionKey, object>;
    unsetSections.set(scope.defaults, sections);
  }
  return sections;
}

function layered<Key extends SectionKey>(key: Key, ...layers: (object | undefined)[]) {
  return Object.assign({}, defaultsAt('plugins', key), ...layers) as Sections[Key];
}

function resolveBreaker({ circuit_breaker }: Partial<PluginConfig>, { defaults }: SectionScope) {
  const written = { ...defaults.default_circuit_breaker, ...circuit_breaker };
  const own = layered('circuit_breaker', written);
  if (written.min_request_threshold === undefined) {
    // The default minimum must not keep a breaker closed past a lower `failure_threshold`.
    own.min_request_threshold = Math.min(own.min_request_threshold, own.failure_threshold);
  }
  if (written.initial_recovery_timeout === undefined && written.recovery_timeout !== undefined) {
    // A config that sets only `recovery_timeout` asks for exactly that period.
    own.initial_recovery_timeout = own.recovery_timeout;
  }
  return own;
}

function enabledIfRateIsSet(section: RateLimitConfig | undefined): RateLimitConfig | undefined {
  return section?.requests_per_second === undefined ? section : { enabled: true, ...section };
}
