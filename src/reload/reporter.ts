import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { messageOf } from '../core/fault.js';
import type { ReloadCounters } from '../observability/counters.js';
import type { Log } from '../observability/logs/log.js';
import { describeResult, type ReloadResult } from './diff.js';
import { keepsOldForm, type Plan } from './plan-types.js';

export function asPluginError(error: unknown): PluginError {
  if (error instanceof PluginError) return error;
  const message = `the config could not be applied: ${messageOf(error)}`;
  return new PluginError(ErrorCode.InvalidConfig, message, { cause: error });
}

interface ReloadListeners {
  reload(result: ReloadResult): void;
  reloadError(error: PluginError): void;
}

/** Reports each reload in three ways: a log line, a counter and an event. */
export class ReloadReporter {
  readonly #log: Log;
  readonly #counters: ReloadCounters;
  readonly #listeners: ReloadListeners;
  #warned = new Set<string>();

  constructor(log: Log, counters: ReloadCounters, listeners: ReloadListeners) {
    this.#log = log;
    this.#counters = counters;
    this.#listeners = listeners;
  }

  get failing(): boolean {
    return !this.#counters.lastSucceeded;
  }

  /**
   * Logs the warnings and skipped plugins of the config now in force, unless the last load had the
   * same.
   */
  inForce({ config, warnings, steps }: Plan, first: boolean): void {
    for (const warning of new Set(warnings))
      if (!this.#warned.has(warning)) this.#log.write('warn', warning);
    this.#warned = new Set(warnings);
    for (const step of steps.values()) {
      const { name, problem, live } = step;
      if (!problem || keepsOldForm(step) || problem.message === live?.skipped?.message) continue;
      this.#log.write('warn', `skipped ${problem.message}`, { plugin: name, code: problem.code });
    }
    if (first)
      this.#log.write('info', 'config loaded', { version: config.version, plugins: steps.size });
  }

  applied(result: ReloadResult): void {
    const { failed, added, removed } = result;
    const summary = describeResult(result).join('\n') || 'No plugin or group changed.';
    this.#counters.record(!failed, summary);
    const updated = result.updated.map(({ name }) => name);
    if (!failed || added.length + updated.length + removed.length > 0) {
      this.#log.write('info', 'config reloaded', { added, updated, removed });
      this.#listeners.reload(result);
    }
    for (const { error } of failed ?? []) this.#announce(error);
  }

  failed(error: PluginError): void {
    this.#counters.record(false, error.message);
    this.#announce(error);
  }

  #announce(error: PluginError): void {
    const plugin = error.plugin === undefined ? {} : { plugin: error.plugin };
    // A ConfigError has an indented line for each problem, and the log would escape the breaks.
    const reason = error.message.replaceAll('\n  ', ' ');
    this.#log.write('error', `reload failed: ${reason}`, { ...plugin, code: error.code });
    this.#listeners.reloadError(error);
  }
}
