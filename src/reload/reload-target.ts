import type { PluginError } from '../core/errors.js';
import type { LiveState, Plan, PluginSpec } from './plan-types.js';

export interface StartOptions {
  signal: AbortSignal;
  /** Absent if the plugin need not pass a health check. */
  gate?: { timeoutMs: number; superseded(): Promise<boolean> } | undefined;
}

/** What a reload needs from the manager. An instance is a plugin as started with a given config. */
export interface ReloadTarget<Instance> {
  snapshot(): LiveState;
  /** The names in the manager's `overrides` option, whose configured addresses are not used. */
  readonly overridden: ReadonlySet<string>;
  hasFactory(type: string): boolean;
  /**
   * Starts an instance that takes no calls yet. On failure, cleans up and rejects with a
   * `PluginError`.
   */
  start(spec: PluginSpec, options: StartOptions): Promise<Instance>;
  /**
   * Routes a plugin's calls to `instance`, or queues the calls if `undefined`. Gives the old
   * instance.
   */
  route(name: string, instance: Instance | undefined): Instance | undefined;
  /** Records that a plugin which the reload stopped could not be started again. */
  lose(name: string, error: PluginError): void;
  /** Drains and closes `instances`. With `all`, also waits for instances that were retired earlier. */
  retire(instances: Instance[], drainMs: number, all?: boolean): Promise<void>;
  /** Applies the port and Redis settings: the last step that can fail. A failure changes nothing. */
  prepare(plan: Plan, specs: PluginSpec[]): Promise<void>;
  /** Swaps the route table in one step, and resolves when every replaced instance has closed. */
  commit(plan: Plan, started: ReadonlyMap<string, Instance>, replaced: Instance[]): Promise<void>;
  /** Called after a failed reload has been rolled back. */
  abandon(): void;
}
