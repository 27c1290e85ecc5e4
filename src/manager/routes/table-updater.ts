import { kindOf } from '../../config/kinds/index.js';
import { forEachLimited } from '../../core/concurrency.js';
import type { PluginError } from '../../core/errors.js';
import { settlesWithin } from '../../core/timing.js';
import {
  keepsOldForm,
  type LivePlugin,
  type LiveState,
  type Plan,
  type PluginSpec,
  type Step,
} from '../../reload/plan-types.js';
import type { ReloadTarget, StartOptions } from '../../reload/reload-target.js';
import { openBuiltIn } from '../../transports/built-in.js';
import { openInProcess } from '../../transports/in-process.js';
import type { LateStarts } from '../../transports/late-starts.js';
import type { PluginFactory } from '../../transports/transport.js';
import type { ControlSocket, SocketChange } from '../control/control-socket.js';
import { GroupRoute } from './group-route.js';
import type { Instance } from './instance.js';
import { PluginRoute } from './plugin-route.js';
import type { MetricsPort } from '../metrics-port.js';
import type { Overrides } from '../overrides.js';
import type { RedisLink } from '../redis-link.js';
import { instanceFor } from '../replicas/instances.js';
import type { Retirement } from './retirement.js';
import type { Route } from './route.js';
import type { RouteTable } from './route-table.js';
import type { Services } from '../services.js';
import { startInstance } from './start-instance.js';

const CHECKS_AT_ONCE = 32;
/** How long a load waits for first health checks, so that `health()` is worth reading after it. */
const FIRST_CHECKS_MS = 1000;

export interface UpdaterParts {
  services: Services;
  table: RouteTable;
  retirement: Retirement;
  redis: RedisLink;
  overrides: Overrides;
  lateStarts: LateStarts;
  /** Absent on the command line, which must not take the service's port. */
  server: MetricsPort | undefined;
  /** Absent on the command line, which must not take the service's socket. */
  control: ControlSocket | undefined;
}

/** Lets a reload act on the route table. */
export class TableUpdater implements ReloadTarget<Instance> {
  readonly factories = new Map<string, PluginFactory>();
  readonly #parts: UpdaterParts;
  /** Routes of plugins that the reload under way would add. */
  readonly #fresh = new Map<string, PluginRoute>();

  constructor(parts: UpdaterParts) {
    this.#parts = parts;
  }

  snapshot(): LiveState {
    const { table } = this.#parts;
    const plugins = new Map<string, LivePlugin>();
    const registered = new Set<string>();
    for (const route of table.plugins()) {
      if (route.spec.origin === 'register') registered.add(route.name);
      else plugins.set(route.name, route.snapshot());
    }
    return {
      plugins,
      outside: registered,
      groups: new Map(table.groups().map(({ name, config }) => [name, config])),
    };
  }

  get overridden(): ReadonlySet<string> {
    return this.#parts.overrides.names;
  }

  hasFactory(type: string): boolean {
    return this.factories.has(type);
  }

  async start(spec: PluginSpec, options: StartOptions): Promise<Instance> {
    const { type = '' } = spec.config;
    const factory = kindOf(spec.config).isPickedByType ? this.factories.get(type) : undefined;
    const open =
      this.#parts.overrides.openerFor(spec.name) ??
      (factory ? openInProcess(factory, this.#parts.lateStarts) : openBuiltIn);
    const instance = await instanceFor(this.#routeFor(spec), spec, open);
    await startInstance(instance, open, options);
    return instance;
  }

  route(name: string, instance: Instance | undefined): Instance | undefined {
    // An instance that a rollback restarts has passed no health gate, so it is checked here.
    void instance?.checkAndDescribe();
    return this.#parts.table.requirePlugin(name).install(instance);
  }

  lose(name: string, error: PluginError): void {
    const route = this.#parts.table.requirePlugin(name);
    route.skip(error);
    route.log.write(
      'error',
      `it was stopped for a reload, and cannot be brought back: ${error.message}`,
    );
  }

  async retire(instances: Instance[], drainMs: number, all = false): Promise<void> {
    const { retirement } = this.#parts;
    await retirement.retire({ routes: [], instances }, drainMs);
    if (all) await retirement.finished();
  }

  async prepare({ config, before }: Plan, specs: PluginSpec[]): Promise<void> {
    const { redis, server, control, table } = this.#parts;
    const { metrics_host: host, metrics_port: port } = config;
    const others = table
      .plugins()
      .flatMap(({ spec }) => (before.outside.has(spec.name) ? spec : []));
    const link = await redis.prepare(config.redis, [...specs, ...others]);
    let socket: SocketChange | undefined;
    try {
      if (control) socket = await control.prepare(config);
      await server?.moveTo(port === undefined ? undefined : { host, port });
    } catch (error) {
      link?.discard();
      await socket?.discard();
      throw error;
    }
    if (socket) await socket.adopt();
    link?.adopt();
  }

  async commit(
    plan: Plan,
    started: ReadonlyMap<string, Instance>,
    replaced: Instance[],
  ): Promise<void> {
    const { table, services, retirement } = this.#parts;
    const { config, steps } = plan;
    services.log.setLevel(config.log_level);

    const old = table.routes;
    // The restart of one plugin keeps every other route, in the same order.
    const next = new Map<string, Route>(plan.restart === undefined ? [] : old);
    const instances = [...replaced];
    for (const step of steps.values()) {
      const route = this.#routeFor(step.spec);
      const leaving = this.#carryOut(step, route, started.get(step.name));
      if (leaving) instances.push(leaving);
      next.set(step.name, route);
    }
    for (const route of table.plugins())
      if (plan.before.outside.has(route.name)) next.set(route.name, route);
    table.replace(next, config.version);
    for (const group of config.groups) {
      const known = old.get(group.name);
      const route = known instanceof GroupRoute ? known : new GroupRoute(group, services);
      route.update(group, (name) => table.plugin(name));
      next.set(group.name, route);
    }
    this.#fresh.clear();

    const routes = [...old.values()].filter((route) => next.get(route.name) !== route);
    for (const route of routes) {
      if (!(route instanceof PluginRoute)) continue;
      if (!route.skipped) services.events.emit('pluginRemoved', { plugin: route.name });
      if (route.instance) instances.push(route.instance);
      // Calls that `recreate` held would otherwise wait for an instance that never comes.
      else route.dispose();
    }
    const checked = forEachLimited([...started.values()], CHECKS_AT_ONCE, (one) =>
      one.checkAndDescribe(),
    );
    await Promise.all([
      retirement.retire({ routes, instances }, config.reload.drain_timeout),
      settlesWithin(FIRST_CHECKS_MS, checked),
    ]);
  }

  abandon(): void {
    this.#fresh.clear();
  }

  #routeFor(spec: PluginSpec): PluginRoute {
    const known = this.#parts.table.plugin(spec.name) ?? this.#fresh.get(spec.name);
    if (known) return known;
    const route = new PluginRoute(spec, this.#parts.services);
    this.#fresh.set(spec.name, route);
    return route;
  }

  /** Applies one step of the plan to its route. Gives the old instance, if that must now be retired. */
  #carryOut(step: Step, route: PluginRoute, started: Instance | undefined): Instance | undefined {
    const { name: plugin, problem, changes, live } = step;
    const { events } = this.#parts.services;
    const was = live !== undefined && !live.skipped;
    // A plugin that keeps its old config must still pass the new whitelist at its next start.
    const spec = keepsOldForm(step) ? { ...route.spec, guard: step.spec.guard } : step.spec;
    route.update(spec, problem && { spec: step.spec, error: problem });
    if (problem && !keepsOldForm(step)) {
      if (was) events.emit('pluginRemoved', { plugin });
      // A worker that crashes while the instance drains must not restart under the old whitelist.
      route.instance?.retune({ ...route.instance.spec, guard: spec.guard });
      return route.skip(problem);
    }
    if (!was) events.emit('pluginAdded', { plugin });
    else if (!problem && changes.length > 0) events.emit('pluginUpdated', { plugin, changes });
    if (!spec.run) return route.disable();
    if (started) return route.install(started);
    route.instance?.retune(spec);
    return undefined;
  }
}
