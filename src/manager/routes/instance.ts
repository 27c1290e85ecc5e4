import { kindOf } from '../../config/kinds/index.js';
import { isMcp } from '../../config/kinds/mcp.js';
import type { ResolvedPluginConfig } from '../../config/types/resolved-types.js';
import type { Redact } from '../../config/redactor.js';
import { type Fault, messageOf } from '../../core/fault.js';
import type { ListedMethod, OwnInfo } from '../../core/methods/method-info.js';
import type { Outcome } from '../../observability/counters.js';
import type { Log } from '../../observability/logs/log.js';
import type { WorkerView } from '../../observability/view.js';
import type { PluginSpec } from '../../reload/plan-types.js';
import type { BreakerState, CircuitBreaker } from '../../resilience/circuit-breaker.js';
import {
  type Health,
  type HealthMonitor,
  uncheckedHealth,
} from '../../resilience/health-monitor.js';
import { InFlight } from '../../resilience/in-flight.js';
import { PluginLoad } from '../../resilience/load/plugin-load.js';
import type {
  OpenTransport,
  Outage,
  OutgrownWorker,
  StartCause,
  StartPermit,
  Transport,
  TransportContext,
  WorkerExit,
} from '../../transports/transport.js';
import type {
  ActiveAttempt,
  ActiveStream,
  CallInstance,
  StayingWitness,
} from '../call/contracts.js';
import { Describer } from './describer.js';
import { tunedBreaker, tunedMonitor } from './instance-health.js';
import type { InstanceOwner } from './instance-owner.js';
import { ProcessChecks } from './process-checks.js';
import { reportCrash, reportOutgrown, reportStart } from './worker-reports.js';

const NOT_CHECKED = uncheckedHealth('health checks are off');
const ASLEEP = 'it starts at the next call';

/**
 * One run of a plugin: a transport, with the breaker and health that describe that transport.
 * A reload builds a new instance and leaves the old one untouched, so a rollback is exact.
 */
export class Instance implements TransportContext, CallInstance {
  readonly route: InstanceOwner<Instance>;
  readonly attempts = new InFlight<ActiveAttempt>();
  readonly witnesses = new InFlight<StayingWitness>();
  readonly streams = new InFlight<ActiveStream>();
  readonly load = new PluginLoad();
  readonly processChecks: ProcessChecks = new ProcessChecks(this);
  readonly log: Log;
  readonly redact: Redact;
  spec: PluginSpec;
  /** Set by `open`, which comes before every other use. */
  transport!: Transport;
  breaker: CircuitBreaker | undefined;
  monitor: HealthMonitor | undefined;
  /** Whether `open` leaves the process unstarted until the first call. */
  opensAsleep = false;
  callbacksUnderWay = 0;
  readonly #describer = new Describer();
  /** Calls outlasted the drain, so the process gets no more time to exit. */
  #overdue = false;
  #lastBreakAt = -Infinity;
  #closed = false;

  constructor(route: InstanceOwner<Instance>, spec: PluginSpec) {
    this.route = route;
    this.spec = spec;
    route.secrets.hold(this, spec.config);
    this.redact = route.secrets.redact;
    this.log = route.log.child({}, this.redact);
  }

  get name(): string {
    return this.spec.name;
  }

  get config(): ResolvedPluginConfig {
    return this.spec.config;
  }

  /** What the plugin has said of itself, once it has answered. */
  get ownInfo(): OwnInfo | undefined {
    return this.#describer.info;
  }

  /** The whole list of its methods, if the config or the plugin has told it. */
  get methods(): readonly ListedMethod[] | undefined {
    return this.transport.methods ?? this.ownInfo?.methods;
  }

  get health(): Health {
    return this.monitor?.health ?? NOT_CHECKED;
  }

  get closed(): boolean {
    return this.#closed;
  }

  get canCall(): readonly string[] {
    return this.config.can_call ?? [];
  }

  get streamIdleMs(): number | undefined {
    return this.config.connection.stream_idle_timeout;
  }

  get takesStream(): boolean {
    return this.streams.size < this.config.connection.max_in_flight;
  }

  get breakerState(): BreakerState {
    return this.breaker?.state ?? 'closed';
  }

  get predecessor(): Instance | undefined {
    return this.route.lastServing;
  }

  get queued(): number {
    return this.route.instance === this ? this.route.queue.size : 0;
  }

  get asleep(): boolean {
    return this.transport.asleep === true;
  }

  get workers(): WorkerView[] {
    return this.transport.workers ?? [];
  }

  get hasWork(): boolean {
    const { attempts, witnesses, streams, callbacksUnderWay, queued } = this;
    return attempts.size + witnesses.size + streams.size + callbacksUnderWay + queued > 0;
  }

  get attemptsEnded(): number {
    return this.route.counters.attempts.count;
  }

  get reload(): TransportContext['reload'] {
    return this.route.services.reloadSettings();
  }

  async open(open: OpenTransport, signal: AbortSignal): Promise<void> {
    try {
      this.transport = await open(this, signal);
    } catch (error) {
      this.route.secrets.release(this);
      throw error;
    }
    this.retune(this.spec);
  }

  /** Takes a new policy, and keeps its state. */
  retune(spec: PluginSpec): void {
    this.spec = spec;
    const { connection, workers } = spec.config;
    this.load.configure(
      connection.max_concurrency ?? 'auto',
      kindOf(spec.config).isProcess ? workers : 1,
    );
    this.breaker = tunedBreaker(this);
    this.monitor = tunedMonitor(this);
    if (this.monitor && this.asleep) this.monitor.pause(ASLEEP);
    this.transport.retune?.();
    this.#showMethods();
  }

  methodsChanged(): void {
    this.#showMethods();
    // With health checks off, nothing else would ask for what the plugin has just said of itself.
    if (this.route.instance === this && !this.ownInfo) void this.describe();
  }

  /** Checks a plugin that has not been checked, and waits for it to describe itself. */
  async checkAndDescribe(): Promise<void> {
    if (this.monitor && !this.monitor.health.lastCheck && !this.#closed) await this.monitor.check();
    // Callers list an MCP server's tools before the first call, even with health checks off.
    else if (isMcp(this.config) && !this.monitor && !this.ownInfo) void this.describe();
    await this.#describer.asking;
  }

  /** Asks the plugin what it is. It never rejects; with no answer, `ownInfo` stays as it was. */
  describe(): Promise<void> {
    if (this.#closed || this.transport.awaitsStart) return Promise.resolve();
    return this.#describer.ask(this.transport, this.config.health_check.timeout, () =>
      this.#showMethods(),
    );
  }

  limit(now: number): number {
    return this.load.limit(this.attempts.size + this.witnesses.size, now);
  }

  room(now: number): number {
    const allowed = this.limit(now) - this.attempts.size - this.witnesses.size;
    return Math.min(allowed, this.transport.room ?? Infinity);
  }

  hasRoom(now: number): boolean {
    if (this.load.isLimited ? this.room(now) > 0 : (this.transport.room ?? 1) > 0) return true;
    // A `recreate` reload waits for callbacks, and the queue would not wake an instance that drains.
    return this.route.instance !== this && this.transport.awaitsStart === true;
  }

  roomChanged(): void {
    this.route.queue.wake();
  }

  unreachable(outage: Outage): void {
    if (this.route.instance === this) this.route.queue.failUntil(this, outage);
  }

  countAttempt(outcome: Outcome, tookMs: number): void {
    this.route.counters.attempts.record(outcome, tookMs);
  }

  /** The time to drain is up. */
  markOverdue(): void {
    this.#overdue ||= this.attempts.size > 0;
  }

  /** One crash or broken connection counts once, however many attempts it ended. */
  isNewBreak(attemptStartedAt: number, now: number): boolean {
    if (attemptStartedAt <= this.#lastBreakAt) return false;
    this.#lastBreakAt = now;
    return true;
  }

  /** Never rejects, so that one broken transport cannot stop a shutdown, reload or rollback. */
  async close(force = this.#overdue): Promise<void> {
    this.#closed = true;
    this.#describer.stop();
    this.monitor?.stop();
    this.breaker?.dispose();
    for (const witness of this.witnesses.list()) witness.dismiss();
    try {
      await this.transport.close(force);
    } catch (error) {
      this.log.write('warn', `its transport did not close cleanly: ${messageOf(error)}`);
    }
    await this.processChecks.released;
    this.route.secrets.release(this);
  }

  authorize(): Promise<StartPermit> {
    return this.processChecks.authorize();
  }

  workerStarted(pid: number, tookMs: number, cause: StartCause): void {
    reportStart(this, { pid, tookMs, cause });
    if (cause === 'load') return;
    this.monitor?.checkAfresh();
    void this.describe();
  }

  workerCrashed(exit: WorkerExit, stderrTail: string): void {
    reportCrash(this, exit, stderrTail);
    this.monitor?.checkAfresh();
  }

  workerOutgrown(worker: OutgrownWorker): void {
    reportOutgrown(this, worker);
  }

  fellAsleep(failure: string | undefined): void {
    this.log.write('info', 'it is idle, and stops until the next call');
    this.monitor?.pause(failure ? `${ASLEEP}; last time: ${this.redact(failure)}` : ASLEEP);
  }

  wokeUp(): void {
    this.monitor?.resume();
  }

  requestFault(item: unknown, method: string | undefined): Fault | undefined {
    return this.route.requestFault(item, method);
  }

  warnOnce(message: string): void {
    this.route.warnOnce(message);
  }

  #showMethods(): void {
    if (this.route.instance === this) this.route.refreshMethods();
  }
}
