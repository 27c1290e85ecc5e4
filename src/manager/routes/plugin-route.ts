import { kindOf } from '../../config/kinds/index.js';
import type { PluginError } from '../../core/errors.js';
import { excerpt } from '../../core/excerpt.js';
import type { Fault } from '../../core/fault.js';
import { type HealthStatus, isDown, type PluginInfo } from '../../core/plugin.js';
import { PluginCounters } from '../../observability/counters.js';
import type { PluginView } from '../../observability/view.js';
import type { LivePlugin, PluginSpec } from '../../reload/plan-types.js';
import type { BreakerState } from '../../resilience/circuit-breaker.js';
import type { Health } from '../../resilience/health-monitor.js';
import type { TokenGate } from '../../resilience/tokens/token-gate.js';
import { MAX_MESSAGE_LENGTH } from '../call/call-error.js';
import type { CallHistory, CallPolicy, Choice, MethodPolicy } from '../call/contracts.js';
import { PluginQueue } from '../call/queue.js';
import { DISABLED, TOO_MANY_IN_FLIGHT } from '../call/refusals.js';
import type { ReplicatedPlugin } from '../replicas/contracts.js';
import { isReplicated, partsOf } from '../replicas/instances.js';
import type { ReplicatedInstance } from '../replicas/replicated-instance.js';
import type { Services } from '../services.js';
import { reportBreaker, reportHealth } from './change-reports.js';
import { moveUnsent } from './drain.js';
import type { Instance } from './instance.js';
import type { MemberPlugin } from './member.js';
import { MethodTable, warnOfStrayEntries } from './method-table.js';
import { OperatorSwitch } from './operator-switch.js';
import { PluginSecrets } from './plugin-secrets.js';
import { healthIn, PluginState } from './plugin-state.js';
import { tunedRateLimit } from './rate-limit.js';
import { Route } from './route.js';

/** Owns everything about one plugin: its state, its limits, its counts and its calls. */
export class PluginRoute extends Route implements MemberPlugin, ReplicatedPlugin, PluginView {
  readonly counters = new PluginCounters();
  readonly secrets = new PluginSecrets();
  readonly queue: PluginQueue = new PluginQueue(this);
  readonly operatorSwitch = new OperatorSwitch(() => this.#wake());
  readonly #itself: Choice = { plugin: this };
  #state: PluginState = PluginState.removed;
  /** The instance that serves, if it has replicas. */
  #replicated: ReplicatedInstance | undefined;
  #spec: PluginSpec;
  #policy: CallPolicy;
  #methods = MethodTable.EMPTY;
  #tokens: TokenGate | undefined;
  #admitted = 0;
  #rejected: LivePlugin['failed'];
  #warned: Set<string> | undefined;

  constructor(spec: PluginSpec, services: Services) {
    super(spec.name, services);
    this.#spec = spec;
    this.#policy = policyOf(spec);
  }

  get spec(): PluginSpec {
    return this.#spec;
  }

  get policy(): CallPolicy {
    return this.#policy;
  }

  get methods(): MethodTable {
    return this.#methods;
  }

  get rateLimit(): TokenGate | undefined {
    return this.#tokens;
  }

  /** With replicas, calls take their tokens in the replicas' queues. */
  get tokens(): TokenGate | undefined {
    return this.#replicated ? undefined : this.#tokens;
  }

  get handsOn(): boolean {
    return this.#replicated?.hasReplicas === true;
  }

  get replicated(): ReplicatedInstance | undefined {
    return this.#replicated;
  }

  get admitted(): number {
    return this.#admitted;
  }

  get queued(): number {
    return this.queue.size + (this.#replicated?.waiting ?? 0);
  }

  get concurrencyLimit(): number {
    return this.instance?.limit(performance.now()) ?? Infinity;
  }

  get instance(): Instance | undefined {
    return this.#state.kind === 'serving' ? this.#state.instance : undefined;
  }

  get lastServing(): Instance | undefined {
    return this.#state.kind === 'replacing' ? this.#state.stopped : this.instance;
  }

  get drainingInstance(): Instance | undefined {
    const stopped = this.#state.kind === 'replacing' ? this.#state.stopped : undefined;
    return stopped?.closed ? undefined : stopped;
  }

  get skipped(): PluginError | undefined {
    return this.#state.kind === 'skipped' ? this.#state.error : undefined;
  }

  /** What the plugin has said of itself. */
  get ownInfo(): Partial<PluginInfo> | undefined {
    return this.#state.kind === 'serving' ? this.#state.instance.ownInfo : this.#state.ownInfo;
  }

  get enabled(): boolean {
    return this.operatorSwitch.position ?? this.#spec.config.enabled;
  }

  get closedFor(): Fault | undefined {
    return this.enabled ? this.#state.refusal : DISABLED;
  }

  get transportName(): string {
    return this.#spec.config.transport;
  }

  get health(): Health {
    return healthIn(this.#state, this.secrets.redact);
  }

  get breakerState(): BreakerState {
    return this.instance?.breakerState ?? 'closed';
  }

  get pids(): number[] | undefined {
    return kindOf(this.#spec.config).isProcess ? (this.instance?.transport.pids ?? []) : undefined;
  }

  /** Whether a group should send it calls only as a last resort. */
  get looksDown(): boolean {
    const { instance } = this;
    return !instance || isDown(instance.health.status) || instance.transport.ready === false;
  }

  /** The plugin as a reload sees it. */
  snapshot(): LivePlugin {
    const { spec, skipped, ownInfo } = this;
    const running = this.#state.kind === 'serving';
    const { forcedOn } = this.operatorSwitch;
    const starts = this.instance?.processChecks.starts;
    return { spec, running, skipped, failed: this.#rejected, forcedOn, ownInfo, starts };
  }

  methodPolicy(name: string | undefined): MethodPolicy | undefined {
    return this.#methods.get(name);
  }

  choose(call: CallHistory): Choice {
    return this.#replicated?.choose(call) ?? this.#itself;
  }

  hasUntried(call: CallHistory): boolean {
    return this.#replicated?.hasUntried(call) ?? false;
  }

  admit(request: unknown, method: string | undefined): Fault | undefined {
    const { closedFor } = this;
    if (closedFor) return closedFor;
    const mismatch = this.requestFault(request, method);
    if (mismatch) return mismatch;
    if (this.#admitted >= this.#spec.config.connection.max_in_flight) return TOO_MANY_IN_FLIGHT;
    this.#admitted++;
    return undefined;
  }

  release(): void {
    this.#admitted--;
  }

  requestFault(request: unknown, method: string | undefined): Fault | undefined {
    return this.#methods.requestFault(request, method, this);
  }

  replyFault(reply: unknown, method: string | undefined): Fault | undefined {
    return this.#methods.replyFault(reply, method, this);
  }

  /** Reads the methods again, from the spec and from the instance that serves or last served. */
  refreshMethods(): void {
    const listed = this.lastServing?.methods;
    this.#methods = MethodTable.of(this.#spec, listed);
    if (listed) warnOfStrayEntries(this.#spec, listed, (message) => this.warnOnce(message));
  }

  /** Takes a new spec, and keeps its counts and tokens. `rejected` is a spec that failed to load. */
  update(spec: PluginSpec, rejected?: LivePlugin['failed']): void {
    const { enabled, rate_limit } = spec.config;
    if (enabled !== this.#spec.config.enabled) this.operatorSwitch.clear();
    this.#spec = spec;
    this.#policy = policyOf(spec);
    this.#rejected = rejected;
    this.secrets.hold(this, spec.config);
    this.#methods = MethodTable.of(spec, this.lastServing?.methods);
    this.#wake();
    this.#tokens = tunedRateLimit(this, rate_limit);
  }

  /** Sends calls to `next` from now on, or holds them if there is none. Gives the old instance. */
  install(next: Instance | undefined): Instance | undefined {
    if (next === this.instance) return undefined;
    return this.#enter(next ? PluginState.serving(next) : PluginState.replacing(this.instance));
  }

  /** Gives the old instance. */
  disable(): Instance | undefined {
    return this.#enter(PluginState.disabled);
  }

  /** Gives the old instance. */
  skip(error: PluginError): Instance | undefined {
    return this.#enter(PluginState.skipped(error, this.ownInfo));
  }

  override dispose(): void {
    this.#state = PluginState.removed;
    this.#wake();
    this.#replicated = undefined;
    super.dispose();
  }

  /** Keeps the version that a start was refused for, so that a reload can judge it unstarted. */
  noteRefusedInfo(ownInfo: Partial<PluginInfo> | undefined): void {
    if (this.#state.kind !== 'serving') this.#state = { ...this.#state, ownInfo };
  }

  /** A failure in a group's call is this plugin's last error too. */
  noteFailure({ code, failureClass, message, details: { pluginCode } }: Fault): void {
    const redact = (text: string) =>
      excerpt(text, { limit: MAX_MESSAGE_LENGTH, redact: this.secrets.redact });
    this.calls.noteError({
      code,
      failureClass,
      message: redact(message),
      pluginCode: pluginCode && redact(pluginCode),
    });
  }

  breakerChanged(state: BreakerState, previous: BreakerState): void {
    if (state === 'open') this.counters.breakerTrips++;
    reportBreaker(this, { plugin: this.name, state, previous });
  }

  healthChanged(health: Health, previous: HealthStatus): void {
    const { status } = health;
    const message = health.message && this.secrets.redact(health.message);
    reportHealth(
      this,
      { plugin: this.name, status, previous, message },
      this.instance?.monitor?.failureCode,
    );
  }

  warnOnce(message: string): void {
    if (!this.#warned?.has(message)) this.log.write('warn', message);
    (this.#warned ??= new Set()).add(message);
  }

  #wake(): void {
    this.queue.wake();
    this.#replicated?.wake();
  }

  #enter(state: PluginState): Instance | undefined {
    const old = this.instance;
    const [health, breaker] = [old?.health.status ?? 'unknown', this.breakerState];
    this.#state = state;
    this.#replicated?.wake();
    this.#replicated = isReplicated(this.instance) ? this.instance : undefined;
    this.refreshMethods();
    const next = this.instance?.health;
    if (next?.lastCheck && next.status !== health) this.healthChanged(next, health);
    if (this.breakerState !== breaker) this.breakerChanged(this.breakerState, breaker);
    // Moving a call runs a plugin's code, which must not see a half-swapped table.
    queueMicrotask(() => {
      // A plugin that takes no more calls may still send the ones that its transport holds.
      if (!old || (state.refusal && old.transport.ready !== false)) return;
      for (const part of partsOf(old)) moveUnsent(part);
    });
    this.#wake();
    return old;
  }
}

function policyOf({ config: { connection, idempotent, retry } }: PluginSpec): CallPolicy {
  return { timeoutMs: connection.request_timeout, idempotent, retry, hedgeAfterMs: undefined };
}
