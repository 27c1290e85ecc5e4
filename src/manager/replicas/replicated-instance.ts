import { isDeepStrictEqual } from 'node:util';
import { serverOf } from '../../config/kinds/replicas.js';
import type { ListedMethod, OwnInfo } from '../../core/methods/method-info.js';
import type { HealthStatus } from '../../core/plugin.js';
import { withTimeLimit } from '../../core/timing.js';
import type { PluginSpec } from '../../reload/plan-types.js';
import type { BreakerState } from '../../resilience/circuit-breaker.js';
import { type Health, uncheckedHealth } from '../../resilience/health-monitor.js';
import { openBuiltIn } from '../../transports/built-in.js';
import type { OpenTransport } from '../../transports/transport.js';
import { joinHostPort } from '../../wire/addresses.js';
import type { CallHistory, Choice } from '../call/contracts.js';
import type { PluginQueue } from '../call/queue.js';
import { BREAKER_OPEN, TOO_MANY_STREAMS } from '../call/refusals.js';
import { Instance } from '../routes/instance.js';
import type { ReplicaOwner, ReplicatedPlugin } from './contracts.js';
import { type Listing, MAX_REPLICAS } from './dns/lookup.js';
import { DnsWatcher, type WatcherOwner } from './dns/watcher.js';
import type { ReplicaDescription } from './replica-description.js';
import { ReplicaSet } from './replica-set.js';
import { BreakerSum, HealthSum } from './sums.js';
import { offerTokens } from './token-share.js';
import { WholeTransport } from './whole-transport.js';

const DEFAULT_REFRESH_MS = 10_000;
/** How long a load waits for the first answer, before it goes on as if the plugin were down. */
const FIRST_ANSWER_MS = 2000;

/** One run of a plugin that has replicas. To reloads, metrics and events it is a single instance. */
export class ReplicatedInstance extends Instance implements ReplicaOwner, WatcherOwner {
  readonly plugin: ReplicatedPlugin;
  readonly whole = this;
  readonly #set: ReplicaSet;
  readonly #watcher: DnsWatcher;
  /** What the replicas have said of themselves. It outlasts them, until others have spoken. */
  #info: OwnInfo | undefined;
  #methods: readonly ListedMethod[] | undefined;
  #failedAt: Date | undefined;
  #reported: { health: HealthStatus; breaker: BreakerState } = {
    health: 'unknown',
    breaker: 'closed',
  };

  constructor(plugin: ReplicatedPlugin, spec: PluginSpec) {
    super(plugin, spec);
    const { dns = 'a', servers, refresh = DEFAULT_REFRESH_MS } = spec.config.replicas ?? {};
    this.plugin = plugin;
    this.#set = new ReplicaSet(this);
    this.#watcher = new DnsWatcher({ ...serverOf(spec.config), dns, servers }, refresh, this);
    this.breaker = new BreakerSum(this.#set);
  }

  get parts(): Instance[] {
    return this.#set.all.map(({ instance }) => instance);
  }

  get queues(): readonly PluginQueue[] {
    return this.#set.queues;
  }

  get hasReplicas(): boolean {
    return this.#set.serving.length > 0;
  }

  /** The calls in the replicas' queues. */
  get waiting(): number {
    return this.queues.reduce((sum, { size }) => sum + size, 0);
  }

  override get ownInfo(): OwnInfo | undefined {
    return this.#info;
  }

  override get methods(): readonly ListedMethod[] | undefined {
    return this.transport.methods ?? this.#methods;
  }

  override get takesStream(): boolean {
    const open = this.parts.reduce((sum, { streams }) => sum + streams.size, 0);
    return open < this.config.connection.max_in_flight;
  }

  /** The endpoint's own transport is opened too, so that a bad certificate or .proto fails the load. */
  override async open(open: OpenTransport, signal: AbortSignal): Promise<void> {
    const { predecessor } = this;
    await super.open(
      async () => new WholeTransport(await open(this, signal), this.#set, () => this.#whyNone()),
      signal,
    );
    // A reload or restart during an outage of DNS keeps the last good set.
    const before = predecessor instanceof ReplicatedInstance ? predecessor.#watcher : undefined;
    if (before && isDeepStrictEqual(before.question, this.#watcher.question))
      this.#watcher.listings = before.listings;
    const limit = { ms: FIRST_ANSWER_MS, expired: () => new Error('no answer yet'), signal };
    await withTimeLimit(limit, () => this.#watcher.look()).catch(() => undefined);
    if (!this.hasReplicas) await this.listed(this.#watcher.listings, false);
  }

  override retune(spec: PluginSpec): void {
    this.spec = spec;
    if (!spec.config.health_check.enabled) this.monitor = undefined;
    else this.monitor ??= new HealthSum(this.#set, () => this.#healthWithNone());
    this.transport.retune?.();
    for (const replica of this.#set.serving) replica.instance.retune(replica.spec);
    this.replicaDescribed();
    this.replicaChanged();
  }

  override async checkAndDescribe(): Promise<void> {
    await Promise.all(this.#set.serving.map(({ instance }) => instance.checkAndDescribe()));
  }

  override async describe(): Promise<void> {
    await Promise.all(this.#set.serving.map(({ instance }) => instance.describe()));
  }

  override limit(now: number): number {
    return (
      this.#set.serving.reduce((sum, { instance }) => sum + instance.limit(now), 0) || Infinity
    );
  }

  override close(force?: boolean): Promise<void> {
    this.#watcher.stop();
    return super.close(force);
  }

  /** Gives `undefined` if the plugin itself must answer: it has no replica, or takes no calls. */
  choose(call: CallHistory): Choice | undefined {
    const { plugin } = this;
    if (!this.hasReplicas || plugin.closedFor) return undefined;
    if (call.wantsStream && !this.takesStream) return { plugin, refusal: TOO_MANY_STREAMS };
    const choice = this.#set.pool.choose(call);
    if (choice) return choice;
    const heldBack = [...(call.passedOver ?? [])].findLast(([one]) => one.replicaOf === plugin);
    return { plugin, refusal: heldBack?.[1] ?? BREAKER_OPEN };
  }

  hasUntried(call: CallHistory): boolean {
    return this.#set.pool.hasUntried(call);
  }

  wake(): void {
    for (const queue of this.queues) queue.wake();
  }

  /** Sets the replicas' timers again, with the `setTimeout` that is in force now. */
  rearm(): void {
    this.#watcher.rearm();
    this.wake();
  }

  tokensChanged(): void {
    offerTokens(this.plugin.rateLimit, this.queues);
  }

  describeReplicas(): ReplicaDescription[] {
    const ejected = this.#set.pool.members.filter((member) => member.ejected);
    return this.#set.serving.map(({ listing: { name, host, port }, instance }) => ({
      name,
      address: joinHostPort(host, port),
      health: { ...instance.health },
      breaker: instance.breakerState,
      ejected: ejected.some((member) => member.name === name),
    }));
  }

  listed(listings: readonly Listing[], wasCut: boolean): Promise<void> {
    if (wasCut) this.warnOnce(`DNS lists over ${MAX_REPLICAS} replicas; the rest get no calls`);
    return this.#set.update(listings, openBuiltIn);
  }

  lookupsFail(reason: string): void {
    const { listings, question } = this.#watcher;
    this.#failedAt = new Date();
    if (this.plugin.callLog.admit('dns')) {
      const kept = `cannot look up ${question.host} (${reason}), so its last ${listings.length} replicas are kept`;
      this.log.write('warn', listings.length > 0 ? kept : this.#whyNone());
    }
    this.replicaChanged();
  }

  replicaUnreachable(): void {
    this.#watcher.hurry();
  }

  /** Only a change of the sums is an event, however many replicas change. */
  replicaChanged(): void {
    if (this.closed) return;
    this.#set.review();
    const { health, breakerState: breaker, plugin } = this;
    const before = this.#reported;
    // Until a new replica has been checked, the sum is not known.
    const status = this.monitor && !health.lastCheck ? before.health : health.status;
    this.#reported = { health: status, breaker };
    if (plugin.instance !== this) return;
    if (this.monitor && status !== before.health) plugin.healthChanged(health, before.health);
    if (breaker !== before.breaker) plugin.breakerChanged(breaker, before.breaker);
  }

  /** During an upgrade the replicas differ, and the plugin has every method that any of them has. */
  replicaDescribed(): void {
    const instances = this.#set.serving.map(({ instance }) => instance);
    this.#info = instances.find(({ ownInfo }) => ownInfo)?.ownInfo ?? this.#info;
    if (instances.some(({ methods }) => methods)) {
      const all = instances.flatMap(({ methods }) => methods ?? []);
      this.#methods = [...new Map(all.map((method) => [method.name, method])).values()];
    }
    if (this.plugin.instance === this) this.plugin.refreshMethods();
  }

  #healthWithNone(): Health {
    if (!this.#failedAt) return uncheckedHealth(this.#whyNone());
    return { ...uncheckedHealth(this.#whyNone(), 'unhealthy'), lastCheck: this.#failedAt };
  }

  #whyNone(): string {
    const { question, failure = 'none is ready yet' } = this.#watcher;
    return `no replica of ${question.host} is known (${failure}); check the name in endpoint, and replicas`;
  }
}
