import type { ResolvedPluginConfig, ResolvedReload } from '../config/types/resolved-types.js';
import type { Redact } from '../config/redactor.js';
import type { Exchange } from '../core/exchange.js';
import type { Fault } from '../core/fault.js';
import type { ListedMethod, OwnInfo } from '../core/methods/method-info.js';
import type { HealthReport, Plugin } from '../core/plugin.js';
import type { Log } from '../observability/logs/log.js';
import type { WorkerView } from '../observability/view.js';

/**
 * A custom transport: makes the plugin for each config entry whose `type` it is registered under.
 * `signal` aborts if the load is given up.
 */
export type PluginFactory<Req = unknown, Resp = unknown> = (
  config: ResolvedPluginConfig,
  signal: AbortSignal,
) => Plugin<Req, Resp> | Promise<Plugin<Req, Resp>>;

/** The way to one plugin. It puts every failure into a class, and knows nothing of policy. */
export interface Transport {
  /**
   * How many more calls it can put on their way now; any number, if absent. Further calls wait in
   * the plugin's queue, so a transport that gains room must call `roomChanged`.
   */
  readonly room?: number;
  /** Set while it is known that no call can be sent. */
  readonly outage?: Outage | undefined;
  /** Set while every worker is silent, or full of calls that were given up: since when. */
  readonly stuckSince?: number | undefined;
  /** Settles `exchange` now or later, or throws a `Fault`. Called only while there is room, or `awaitsStart`. */
  send(request: unknown, exchange: Exchange): void;
  /** Rejects if the plugin cannot be reached. */
  health(signal: AbortSignal): Promise<HealthReport>;
  /** Gives `undefined` for a plugin that answers but does not describe itself. */
  describe(signal: AbortSignal): Promise<OwnInfo | undefined>;
  /** `force` says that the plugin has already had its time to finish. It never rejects. */
  close(force: boolean): Promise<void>;
  /** The whole list of methods, where it is known. It is read again after `retune` and `methodsChanged`. */
  readonly methods?: readonly ListedMethod[] | undefined;
  /** Set if a request may be an async iterable. The transport then has each of its items checked. */
  readonly takesRequestItems?: boolean;
  /** Set if the plugin gets the caller's own objects, so that schemas should see those too. */
  readonly sharesObjects?: boolean;
  /** Set if a reply may come in the next microtask, as from an async function that awaits nothing. */
  readonly mayAnswerAtOnce?: boolean;
  /** The config has been changed in place. */
  retune?(): void;
  /** The live workers of a subprocess. */
  readonly pids?: number[];
  /** The same workers, each with its slot. */
  readonly workers?: WorkerView[];
  /** False while calls would have to wait for a worker that has failed. */
  readonly ready?: boolean;
  /** Set while a subprocess is stopped, or stopping, for lack of calls. */
  readonly asleep?: boolean;
  /** Set while calls must wait for a start that no fault has caused. That wait is no evidence. */
  readonly awaitsStart?: boolean;
  /** Starts a sleeping subprocess. Resolves after the first try, and never rejects. */
  wake?(): Promise<void> | undefined;
  /** The checks at its start are over, so it may sleep. `inUse` says that calls are to be expected. */
  allowSleep?(inUse: boolean): void;
}

export interface Outage {
  fault: Fault;
  /** Calls whose deadline is later than this go on waiting. On the clock of `performance.now()`. */
  until: number;
}

/** The plugin's queue, as a transport sees it. */
export interface Upstream {
  /** Calls that wait for room in this transport. */
  readonly queued: number;
  roomChanged(): void;
  /** Fails the waiting calls as not sent. */
  unreachable(outage: Outage): void;
}

export interface WorkerExit {
  pid: number;
  exitCode: number | null;
  signal: string | null;
  message: string;
}

/** Why a worker was started: with its instance, after a crash, for a call, or in place of one over `max_memory`. */
export type StartCause = 'load' | 'crash' | 'call' | 'memory';

/** A worker that is over `max_memory`. Both sizes are in bytes. */
export interface OutgrownWorker {
  pid: number;
  bytes: number;
  limit: number;
}

/** Leave to start one process. */
export interface StartPermit {
  /** Called before the process gets a call; rejects with a `Fault` if it may not serve. */
  admit(describe: Transport['describe'], signal: AbortSignal): Promise<void>;
  /** The process has ended, or was never started. */
  release(): void;
}

/** What a transport needs from the plugin that owns it. */
export interface TransportContext extends Upstream {
  /** The config now in force. Keys that a reload changes in place must be read when needed. */
  readonly config: ResolvedPluginConfig;
  readonly log: Log;
  readonly redact: Redact;
  /** While the transport opens: the context of the one that it would replace, if any. */
  readonly predecessor: TransportContext | undefined;
  /** Whether a subprocess is to be opened without being started. */
  readonly opensAsleep: boolean;
  /** Whether any call, stream or callback is under way or waiting. */
  readonly hasWork: boolean;
  /** Grows with every attempt that ends. Probes do not count. */
  readonly attemptsEnded: number;
  /** How the config in force replaces a process. */
  readonly reload: Pick<ResolvedReload, 'strategy' | 'drain_timeout'>;
  /** Called before each start of a process; rejects with a `Fault` if it may not run. */
  authorize(): Promise<StartPermit>;
  workerStarted(pid: number, tookMs: number, cause: StartCause): void;
  workerCrashed(exit: WorkerExit, stderrTail: string): void;
  /** The worker gets no more calls, and another takes its place. */
  workerOutgrown(worker: OutgrownWorker): void;
  /** `failure` says why no worker was live, if none was. */
  fellAsleep(failure: string | undefined): void;
  /** The first try to start after a sleep has ended, well or badly. */
  wokeUp(): void;
  /** `Transport.methods` has changed. */
  methodsChanged(): void;
  /** The fault for an item of a streamed request that does not match `request_schema`. */
  requestFault(item: unknown, method: string | undefined): Fault | undefined;
  /** Logs a warning, unless this plugin has had the same one before. */
  warnOnce(message: string): void;
}

/** Rejects, leaving nothing behind, if the transport cannot start or `signal` aborts. */
export type OpenTransport = (context: TransportContext, signal: AbortSignal) => Promise<Transport>;

export const NO_HEALTH_ROUTE: HealthReport = {
  status: 'unknown',
  message: 'it answers, but has no health check',
};
