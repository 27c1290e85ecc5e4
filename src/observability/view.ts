import type { BreakerState } from '../resilience/circuit-breaker.js';
import type { Health } from '../resilience/health-monitor.js';
import type { CallCounters, MemberCounters, PluginCounters, ReloadCounters } from './counters.js';

// What observability may see of a manager. It reads these and steers nothing.

export interface RouteView {
  readonly name: string;
  readonly calls: CallCounters;
  readonly inFlight: { readonly size: number };
}

export interface PluginView extends RouteView {
  readonly counters: PluginCounters;
  /** Attempts in flight or waiting. */
  readonly admitted: number;
  readonly transportName: string;
  readonly enabled: boolean;
  /** Why it is not loaded, if it is not. */
  readonly skipped: { readonly message: string } | undefined;
  readonly health: Health;
  readonly breakerState: BreakerState;
  /** Absent unless it is a subprocess. */
  readonly pids: number[] | undefined;
}

export interface GroupView extends RouteView {
  readonly strategy: string;
  readonly members: readonly { readonly name: string; readonly counters: MemberCounters }[];
}

export interface ManagerView {
  /** On the clock of `performance.now()`. */
  readonly startedAt: number;
  readonly configVersion: string | undefined;
  readonly reloads: ReloadCounters;
  /** Routes that have been removed, and still have calls to finish. */
  readonly draining: ReadonlySet<RouteView>;
  /** Calls to routes that are gone altogether. */
  readonly retired: { readonly calls: number; readonly successes: number };
  plugins(): PluginView[];
  groups(): GroupView[];
  health(): Record<string, Health>;
  overallHealth(): Health;
}
