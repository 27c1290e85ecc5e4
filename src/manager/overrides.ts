import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { isPlugin, type Plugin } from '../core/plugin.js';
import { isKeyedRecord } from '../core/records.js';
import { openInProcess } from '../transports/in-process.js';
import type { LateStarts } from '../transports/late-starts.js';
import type { OpenTransport } from '../transports/transport.js';

/** The plugins that a test has put in place of real ones, by name. */
export class Overrides {
  readonly names: ReadonlySet<string>;
  readonly #plugins: ReadonlyMap<string, Plugin>;
  /** The instances that use each plugin. A reload overlaps two, and only the last may close it. */
  readonly #users = new Map<Plugin, number>();
  readonly #lateStarts: LateStarts;

  constructor(lateStarts: LateStarts, overrides: unknown = {}) {
    this.#lateStarts = lateStarts;
    if (!isKeyedRecord(overrides) || !Object.values(overrides).every(isPlugin)) {
      const message =
        'overrides must map names to plugins, each with info: { name, version } and an execute function';
      throw new PluginError(ErrorCode.InvalidConfig, message);
    }
    this.#plugins = new Map(Object.entries(overrides as Record<string, Plugin>));
    this.names = new Set(this.#plugins.keys());
  }

  /** Gives `undefined` for a name that has no override. `options` replaces those of the config. */
  openerFor(name: string, options?: unknown): OpenTransport | undefined {
    const plugin = this.#plugins.get(name);
    if (!plugin) return undefined;
    const count = (change: number) => {
      const users = (this.#users.get(plugin) ?? 0) + change;
      this.#users.set(plugin, users);
      return users;
    };
    return async (context, signal) => {
      count(1);
      const open = openInProcess(() => plugin, this.#lateStarts, {
        options,
        usualMethod: context.config.grpc?.method,
        isLastUser: () => count(-1) === 0,
      });
      return open(context, signal);
    };
  }
}
