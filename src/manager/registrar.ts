import type { PluginPolicy } from '../config/types/policy-types.js';
import type { ResolvedConfig } from '../config/types/resolved-types.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { definitionOf } from '../core/methods/definition.js';
import { isPlugin, type Plugin } from '../core/plugin.js';
import { bareSpec } from '../reload/plugin-spec.js';
import { openInProcess } from '../transports/in-process.js';
import { lazyModule } from '../wire/lazy-module.js';
import { Instance } from './routes/instance.js';
import { PluginRoute } from './routes/plugin-route.js';
import { startInstance } from './routes/start-instance.js';
import type { UpdaterParts } from './routes/table-updater.js';

const loadResolver = lazyModule(() => import('../config/resolve/resolve-registered.js'));

/** Adds in-process plugins to the route table. Its caller sees to it that operations take turns. */
export class Registrar {
  readonly #parts: UpdaterParts;
  /** The object behind each route from `register`. */
  readonly #registered = new WeakMap<PluginRoute, Plugin>();
  /** For each object that has been unregistered: resolves once it has been closed. */
  readonly #closings = new WeakMap<Plugin, Promise<void>>();

  constructor(parts: UpdaterParts) {
    this.#parts = parts;
  }

  /** `inForce` is the loaded config, whose defaults the policy is merged over. */
  async add(
    plugin: Plugin,
    policy: PluginPolicy,
    { inForce, signal }: { inForce: ResolvedConfig | undefined; signal: AbortSignal },
  ): Promise<Instance> {
    const { table, services, redis, overrides, lateStarts } = this.#parts;
    if (!isPlugin(plugin)) {
      throw new PluginError(
        ErrorCode.InvalidConfig,
        'a plugin needs info: { name, version } and an execute function',
      );
    }
    const { name } = plugin.info;
    if (table.routes.has(name)) {
      const message = `"${name}" is already the name of a plugin or group; unregister it, or rename this one`;
      throw new PluginError(ErrorCode.DuplicateName, message, { plugin: name });
    }
    // An earlier registration of this object must finish closing, or it would close the new one.
    await this.#closings.get(plugin);
    const { resolveRegistered } = await loadResolver();
    const { config, checks, warnings, options } = await resolveRegistered(name, policy, inForce);
    if (options && !definitionOf(plugin)?.setup)
      warnings.push('options has no effect, as the plugin has no setup');
    const spec = { ...bareSpec(config, 'register'), checks };
    const specs = [spec, ...table.plugins().map((route) => route.spec)];
    (await redis.prepare(inForce?.redis, specs))?.adopt();

    const route = new PluginRoute(spec, services);
    const instance = new Instance(route, spec);
    const open =
      overrides.openerFor(name, options) ?? openInProcess(() => plugin, lateStarts, { options });
    await startInstance(instance, open, { signal });
    for (const warning of warnings) route.warnOnce(warning);
    route.update(spec);
    route.install(instance);
    table.add(route);
    this.#registered.set(route, plugin);
    services.events.emit('pluginAdded', { plugin: name });
    return instance;
  }

  /** `route` has left the table, and `closed` resolves once its plugin has been closed. */
  noteLeaving(route: PluginRoute, closed: Promise<void>): void {
    const plugin = this.#registered.get(route);
    if (plugin) this.#closings.set(plugin, closed);
  }
}
