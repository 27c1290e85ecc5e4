import type { PluginPolicy } from '../config/types/policy-types.js';
import type { ResolvedReload } from '../config/types/resolved-types.js';
import { defaultsAt } from '../config/schema.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import type { Logger } from '../core/logger.js';
import type { Plugin } from '../core/plugin.js';
import { MAX_DURATION_MS, settlesWithin } from '../core/timing.js';
import { Log } from '../observability/logs/log.js';
import { Metrics, type MetricsOptions } from '../observability/metrics/metrics.js';
import type { LoaderOptions } from '../reload/loader.js';
import { Reloader } from '../reload/reloader.js';
import { ReloadReporter } from '../reload/reporter.js';
import { Deadlines } from '../resilience/deadlines.js';
import { Audit } from '../security/audit.js';
import { LateStarts } from '../transports/late-starts.js';
import { Call } from './call/call.js';
import { type ExecuteOptions, NO_OPTIONS } from './call/call-options.js';
import { PromiseCaller } from './call/promise-caller.js';
import { ControlSocket } from './control/control-socket.js';
import { Events } from './events.js';
import { MetricsPort } from './metrics-port.js';
import { Overrides } from './overrides.js';
import type { Instance } from './routes/instance.js';
import { Registrar } from './registrar.js';
import { RedisLink } from './redis-link.js';
import { Retirement } from './routes/retirement.js';
import type { Route } from './routes/route.js';
import { RouteTable } from './routes/route-table.js';
import type { Services } from './services.js';
import { TableUpdater } from './routes/table-updater.js';
import { StreamReader } from './streams/stream-reader.js';

const FIRST_CHECK_MS = 1000;

interface HostOptions {
  logger: Logger | undefined;
  metrics?: MetricsOptions | undefined;
  overrides?: Record<string, Plugin> | undefined;
  oneShot?: LoaderOptions<Instance>['oneShot'];
}

/** Joins a manager's parts, and runs them from start to shutdown. `Manager` and the command line use it. */
export class Host {
  readonly table = new RouteTable();
  readonly services: Services;
  readonly metrics: Metrics;
  readonly audit: Audit;
  readonly updater: TableUpdater;
  readonly reloader: Reloader<Instance>;
  readonly #retirement = new Retirement(this.table);
  readonly #lateStarts = new LateStarts();
  readonly #server: MetricsPort | undefined;
  readonly #control: ControlSocket | undefined;
  readonly #redis: RedisLink;
  readonly #registrar: Registrar;
  #shutdown: Promise<void> | undefined;
  /** The `setTimeout` that was in force at the last call. */
  #timers = setTimeout;

  constructor({ logger, metrics = {}, overrides, oneShot }: HostOptions) {
    const stubs = new Overrides(this.#lateStarts, overrides);
    const { table } = this;
    const log = Log.to(logger);
    const events = new Events(log);
    this.metrics = new Metrics(metrics, table, log);
    const recordDuration = this.metrics.meter?.recordDuration;
    const redis = (this.#redis = new RedisLink(log));
    const routeForCallback = (name: string) => table.routeForCallback(name);
    const services = {
      log,
      events,
      deadlines: new Deadlines(),
      recordDuration,
      redis,
      routeForCallback,
      reloadSettings: () =>
        this.reloader.config?.reload ?? (defaultsAt('reload') as ResolvedReload),
    };
    this.services = services;
    this.#server = oneShot ? undefined : new MetricsPort(this.metrics, table, log);
    this.#control = oneShot ? undefined : new ControlSocket(this);
    this.audit = new Audit(log, (record) => events.emit('audit', record));
    const parts = {
      services,
      table,
      retirement: this.#retirement,
      redis,
      overrides: stubs,
      lateStarts: this.#lateStarts,
      server: this.#server,
      control: this.#control,
    };
    this.updater = new TableUpdater(parts);
    this.#registrar = new Registrar(parts);
    const reporter = new ReloadReporter(log, table.reloads, {
      reload: (result) => events.emit('reload', result),
      reloadError: (error) => events.emit('reloadError', error),
    });
    this.reloader = new Reloader({
      target: this.updater,
      log,
      audit: this.audit,
      reporter,
      oneShot,
    });
  }

  execute(name: string, request: unknown, options: ExecuteOptions = NO_OPTIONS): Promise<unknown> {
    const caller = new PromiseCaller();
    try {
      new Call(this.#routeToCall(name), request, options, caller).start();
    } catch (error) {
      caller.reject(error);
    }
    return caller.promise;
  }

  stream(name: string, request: unknown, given: ExecuteOptions = NO_OPTIONS): StreamReader {
    const options = { ...given };
    return new StreamReader((caller) => {
      if (options.fallback !== undefined)
        throw new PluginError(
          ErrorCode.SchemaMismatch,
          `${name}: a stream takes no fallback; catch its error`,
          { plugin: name },
        );
      const call = new Call(this.#routeToCall(name), request, options, caller);
      call.start();
      return call;
    });
  }

  async register(plugin: Plugin, policy: PluginPolicy): Promise<void> {
    const { checked } = await this.reloader.enqueue(async (signal) => {
      const instance = await this.#registrar.add(plugin, policy, {
        inForce: this.reloader.config,
        signal,
      });
      return { checked: settlesWithin(FIRST_CHECK_MS, instance.checkAndDescribe()) };
    });
    await checked;
  }

  async unregister(name: string): Promise<void> {
    const { closed } = await this.reloader.enqueue(() => {
      const route = this.table.requirePlugin(name);
      this.table.delete(name);
      this.services.events.emit('pluginRemoved', { plugin: name });
      const leaving = { routes: [route], instances: route.instance ? [route.instance] : [] };
      const closed = this.#retirement.retire(leaving, this.#drainMs);
      this.#registrar.noteLeaving(route, closed);
      return Promise.resolve({ closed });
    });
    await closed;
  }

  async restart(name: string): Promise<void> {
    const { route, drained } = await this.reloader.enqueue(async () => {
      const route = this.table.requirePlugin(name);
      if (route.spec.origin === 'register' || !route.spec.run) {
        const [code, why] = route.spec.run
          ? [ErrorCode.InvalidConfig, 'it is in-process; unregister it and register it again']
          : [ErrorCode.NotEnabled, 'it is disabled; enable it instead'];
        throw new PluginError(code, `${name}: cannot restart, as ${why}`, { plugin: name });
      }
      return { route, ...(await this.reloader.restartInTurn(name)) };
    });
    await drained;
    this.services.events.emit('restart', {
      plugin: name,
      reason: 'requested',
      pids: route.pids ?? [],
    });
  }

  /**
   * The switch applies to calls at once. It is set again from the reload queue, so that an
   * operation which was queued earlier cannot undo the change.
   */
  async setEnabled(name: string, enabled: boolean): Promise<void> {
    const route = this.table.plugin(name);
    const withdraw = route?.operatorSwitch.anticipate(enabled);
    const tookEffect = route !== undefined && (!enabled || route.spec.run);
    const done = this.reloader
      .enqueue(() => this.#setEnabledInTurn(name, enabled).finally(withdraw))
      .then(({ drained }) => drained)
      .catch((error: unknown) => {
        withdraw?.();
        // The switch took effect before the shutdown or the plugin's removal, so the call succeeded.
        const { code } = error as PluginError;
        if (tookEffect && (code === ErrorCode.ShutDown || code === ErrorCode.NotFound)) return;
        throw error;
      });
    // Taking a plugin out of service must not wait for a slow reload.
    if (enabled || !tookEffect) await done;
  }

  resetBreaker(name: string): void {
    this.table.requirePlugin(name).instance?.breaker?.reset();
  }

  /** A second call with a shorter timeout hurries a shutdown that is under way. */
  async shutdown(timeoutMs = this.#drainMs): Promise<void> {
    const cause = {
      code: ErrorCode.ShutDown,
      reason: 'the manager shut down before the call ended',
    };
    const timer = setTimeout(
      () => this.#retirement.cutOffAll(cause),
      Math.min(Math.max(timeoutMs, 0) || 0, MAX_DURATION_MS),
    );
    await (this.#shutdown ??= this.#close());
    clearTimeout(timer);
  }

  #routeToCall(name: string): Route {
    const route = this.table.routes.get(name);
    if (setTimeout !== this.#timers) this.#rearm();
    if (this.#shutdown) throw shutDown(name);
    if (!route) throw this.table.notFound(name);
    return route;
  }

  /** Sets the timers again after a test has installed or removed fake timers, as the old ones may never fire. */
  #rearm(): void {
    this.#timers = setTimeout;
    this.services.deadlines.rearm();
    for (const { instance, rateLimit, queue, replicated } of this.table.plugins()) {
      instance?.breaker?.rearm();
      if (!this.#shutdown) instance?.monitor?.keepChecking();
      rateLimit?.rest();
      queue.wake();
      replicated?.rearm();
    }
  }

  get #drainMs(): number {
    return this.services.reloadSettings().drain_timeout;
  }

  async #setEnabledInTurn(name: string, enabled: boolean): Promise<{ drained?: Promise<void> }> {
    const route = this.table.requirePlugin(name);
    route.operatorSwitch.set(enabled);
    route.log.write('info', enabled ? 'enabled by the operator' : 'disabled by the operator');
    // A plugin that the config disables has never been started.
    if (!enabled || route.spec.run) return {};
    try {
      return await this.reloader.restartInTurn(name);
    } catch (error) {
      route.operatorSwitch.set(undefined);
      throw error;
    }
  }

  async #close(): Promise<void> {
    const { table } = this;
    const retirement = this.#retirement;
    await this.reloader.close(shutDown());
    const instances = table.plugins().flatMap(({ instance }) => instance ?? []);
    void retirement.retire({ routes: [...table.routes.values()], instances });
    await Promise.all([retirement.finished(), this.#control?.close()]);
    await this.#lateStarts.finished();
    this.#redis.close();
    this.services.deadlines.release();
    await Promise.all([
      this.#server?.moveTo(undefined),
      this.metrics.close(),
      this.audit.flushed(),
    ]);
  }
}

function shutDown(plugin?: string): PluginError {
  return new PluginError(ErrorCode.ShutDown, 'the manager has been shut down; make a new one', {
    plugin,
  });
}
