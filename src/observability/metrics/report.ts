import type { FailureClass } from '../../core/errors.js';
import type { Histogram, Tally } from '../counters.js';
import type { GroupView, ManagerView, MemberView, PluginView, RouteView } from '../view.js';

/** The calls made to one plugin or group by its name. Times are in milliseconds. */
interface CallMetrics {
  calls: number;
  /** From 0 to 1; 1 before any call. */
  successRate: number;
  inFlight: number;
  latencyMs: { min: number; mean: number; max: number };
  /** Calls that did not succeed, by failure class. */
  errors: Record<FailureClass | 'cancelled', number>;
}

interface RouteMetrics extends CallMetrics {
  /** Streams that have had their first item, and have not ended. Absent before the first stream. */
  openStreams?: number;
  /** Items that readers have taken. Absent before the first stream. */
  streamItems?: number;
  errorsByCode: Record<string, number>;
  retries: number;
}

interface PluginMetrics extends RouteMetrics {
  /** Attempts handed to the plugin's transport, including attempts made through groups. */
  attempts: CallMetrics;
  breakerTrips: number;
  healthChecks: number;
  healthCheckFailures: number;
  crashes: number;
  /** Always present in a manager's report. */
  queue?: QueueMetrics;
  /** Calls that the plugin is given at once, or `null` while there is no limit. */
  concurrencyLimit?: number | null;
}

interface QueueMetrics {
  /** Attempts that are waiting now. */
  length: number;
  /** Attempts that waited and were then sent. */
  waits: number;
  /** The mean of those waits; 0 before any. */
  meanWaitMs: number;
  /** Attempts that were refused unsent, because they could not finish in time. */
  shed: number;
}

interface MemberMetrics extends CallMetrics {
  lastUsed: Date | undefined;
  /** Whether the group is passing the member over as an outlier. */
  ejected?: boolean;
  /** How often the member was ejected. */
  ejections?: number;
}

interface GroupMetrics extends RouteMetrics {
  hedges: number;
  /** The attempts that this group sent to each member. */
  members: Record<string, MemberMetrics>;
}

/** A plain snapshot of a manager's counts since it was made. */
export interface MetricsReport {
  uptimeMs: number;
  /** Over all plugins and groups, removed ones included. */
  totals: { calls: number; successes: number; failures: number; inFlight: number };
  plugins: Record<string, PluginMetrics>;
  groups: Record<string, GroupMetrics>;
  reloads: { successes: number; failures: number; lastSucceeded: boolean };
}

export function reportOf(view: ManagerView): MetricsReport {
  const [plugins, groups] = [view.plugins(), view.groups()];
  const sum = (count: (route: RouteView) => number) =>
    [...plugins, ...groups, ...view.draining].reduce((total, route) => total + count(route), 0);
  const calls = view.retired.calls + sum((route) => route.calls.tally.count);
  const successes = view.retired.successes + sum((route) => route.calls.tally.outcomes.success);
  const inFlight = sum((route) => route.inFlight.size);
  const { reloads } = view;
  return {
    uptimeMs: performance.now() - view.startedAt,
    totals: { calls, successes, failures: calls - successes, inFlight },
    plugins: byName(plugins, pluginMetrics),
    groups: byName(groups, groupMetrics),
    reloads: {
      successes: reloads.successes,
      failures: reloads.failures,
      lastSucceeded: reloads.lastSucceeded,
    },
  };
}

function byName<Item extends { name: string }, Value>(
  items: readonly Item[],
  valueOf: (item: Item) => Value,
): Record<string, Value> {
  return Object.fromEntries(items.map((item) => [item.name, valueOf(item)]));
}

function meanOf({ count, totalMs }: Histogram): number {
  return count && totalMs / count;
}

function callMetrics({ count, outcomes, minMs, maxMs, durations }: Tally, inFlight: number) {
  const { success, ...errors } = outcomes;
  return {
    calls: count,
    successRate: count === 0 ? 1 : success / count,
    inFlight,
    latencyMs: { min: count && minMs, mean: meanOf(durations), max: maxMs },
    errors,
  };
}

function routeMetrics({ calls, inFlight }: RouteView): RouteMetrics {
  return {
    ...callMetrics(calls.tally, inFlight.size),
    ...(calls.streams && { openStreams: calls.streams.open, streamItems: calls.streams.items }),
    errorsByCode: Object.fromEntries(calls.errors),
    retries: calls.retries,
  };
}

function pluginMetrics(plugin: PluginView): PluginMetrics {
  const { attempts, breakerTrips, healthChecks, healthCheckFailures, crashes } = plugin.counters;
  const counts = { breakerTrips, healthChecks, healthCheckFailures, crashes };
  const {
    queued,
    concurrencyLimit,
    counters: { queueWaits, shed },
  } = plugin;
  return {
    ...routeMetrics(plugin),
    attempts: callMetrics(attempts, plugin.admitted),
    ...counts,
    queue: { length: queued, waits: queueWaits.count, meanWaitMs: meanOf(queueWaits), shed },
    concurrencyLimit: concurrencyLimit === Infinity ? null : concurrencyLimit,
  };
}

function groupMetrics(group: GroupView): GroupMetrics {
  return {
    ...routeMetrics(group),
    hedges: group.calls.hedges,
    members: byName(group.members, memberMetrics),
  };
}

function memberMetrics({ counters, ejected }: MemberView): MemberMetrics {
  const { attempts, inFlight, lastUsedAt, ejections } = counters;
  return {
    ...callMetrics(attempts, inFlight),
    lastUsed: lastUsedAt === undefined ? undefined : new Date(lastUsedAt),
    ejected,
    ejections,
  };
}
