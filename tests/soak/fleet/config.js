import { ATTEMPT_MS, DEADLINE_MS } from '../limits.js';
import { CALLING_BACK, GROUPS, LEDGER, LIARS, REMOTES } from './names.js';
import { programOf } from './remote.js';

export const MAX_IN_FLIGHT = 300;
export const DRAIN_MS = 500;
export const IDLE_STOP_MS = 200;
export const REPLICATED_HOST = 'replicated.test';

const RETRY = { initial_interval: 5, max_interval: 50, attempt_timeout: ATTEMPT_MS };

/** Short intervals, so that a plugin can meet a fault every second or two. */
const BRISK = {
  retry: RETRY,
  circuit_breaker: { recovery_timeout: 200, failure_rate: 80 },
  health_check: { interval: 250, timeout: 600, failure_limit: 2 },
  connection: { max_in_flight: MAX_IN_FLIGHT },
  rate_limit: { requests_per_second: 20_000, burst_size: 300, max_wait: 50 },
};
const QUICK_RESTART = { restart: { initial_interval: 20, max_interval: 200 } };
const POOLED = { connection_timeout: 1000, idle_timeout: 500 };

/** `editions` has a number for some plugins; a new number makes a reload replace that plugin. */
export function configOf({ journal, endpoints, dns, store, controlSocket }, editions) {
  const subprocess = (name, keys, { program = 'subprocess', ...options } = {}) => ({
    name,
    executable: programOf(program),
    args: [JSON.stringify({ journal, ...options }), String(editions[name] ?? 0)],
    stop_timeout: 300,
    ...keys,
  });
  const remote = (name, keys) => ({
    name,
    endpoint: endpoints[name],
    auth: { method: 'api-key', api_key: `edition-${editions[name] ?? 0}` },
    ...keys,
    connection: { ...POOLED, ...keys?.connection },
  });
  const unguarded = { circuit_breaker: { enabled: false }, health_check: { enabled: false } };
  const plugins = [
    ...REMOTES.map((name) =>
      remote(name, { ...BRISK, connection: { ...BRISK.connection, max_connections: 16 } }),
    ),
    subprocess('exec-a', { ...BRISK, ...QUICK_RESTART }),
    subprocess('exec-b', { ...BRISK, ...QUICK_RESTART }),
    subprocess('pool', { ...BRISK, workers: 3 }),
    subprocess('mcp', { ...BRISK, ...QUICK_RESTART, protocol: 'mcp' }, { program: 'mcp' }),
    subprocess('steady'),
    subprocess('sleeper', { start: 'on-demand', idle_stop: IDLE_STOP_MS }),
    subprocess('narrow-exec', {}, { narrow: true }),
    remote('narrow-http'),
    ...GROUPS.trio.map((name) => subprocess(name)),
    { name: 'stored', executable: 'store:stored', stop_timeout: 300 },
    remote('replicated', {
      endpoint: `http://${REPLICATED_HOST}`,
      replicas: { dns: 'srv', refresh: 200, servers: [dns.address] },
    }),
    subprocess('liar-exec', { ...unguarded, ...QUICK_RESTART }, { program: 'liar' }),
    ...LIARS.filter((name) => name in endpoints).map((name) => remote(name, unguarded)),
  ];
  return {
    control_socket: controlSocket,
    store: { directory: store.directory },
    reload: { drain_timeout: DRAIN_MS, health_check_timeout: 2000, max_concurrent_reloads: 2 },
    default_connection: { request_timeout: DEADLINE_MS, stream_idle_timeout: 5000 },
    plugins: plugins.map((plugin) =>
      CALLING_BACK.includes(plugin.name) ? { ...plugin, can_call: [LEDGER] } : plugin,
    ),
    groups: [
      {
        name: 'group',
        members: GROUPS.group,
        retry: RETRY,
        hedge_after: 20,
        strategy: editions['exec-a'] % 2 ? 'least-latency' : 'round-robin',
      },
      { name: 'trio', members: GROUPS.trio },
    ],
  };
}
