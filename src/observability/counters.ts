import type { ErrorCode } from '../core/error-code.js';
import type { FailureClass, PluginError } from '../core/errors.js';

// Plain numbers, handed over at scrape time: three labelled prom-client updates would cost as
// much as the rest of the call path.

export type Outcome = 'success' | FailureClass | 'cancelled';

export const BUCKETS_MS = [
  0.1, 0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000,
];

const EMPTY_BUCKETS: readonly number[] = new Array<number>(BUCKETS_MS.length + 1).fill(0);

/** Durations, counted under the bounds of `BUCKETS_MS`. */
export class Histogram {
  count = 0;
  totalMs = 0;
  /** Made at the first duration, so that an idle plugin holds no buckets. */
  #buckets: number[] | undefined;

  /** Not cumulative. The last bucket is for durations above every bound. */
  get buckets(): readonly number[] {
    return this.#buckets ?? EMPTY_BUCKETS;
  }

  record(tookMs: number): void {
    this.count++;
    this.totalMs += tookMs;
    ((this.#buckets ??= EMPTY_BUCKETS.slice())[bucketOf(tookMs)] as number)++;
  }
}

function bucketOf(tookMs: number): number {
  let bucket = 0;
  while (bucket < BUCKETS_MS.length && tookMs > (BUCKETS_MS[bucket] as number)) bucket++;
  return bucket;
}

/** How a run of calls or attempts ended, and how long they took. */
export class Tally {
  readonly outcomes: Record<Outcome, number> = {
    success: 0,
    not_sent: 0,
    unavailable: 0,
    failed: 0,
    refused: 0,
    stopped: 0,
    cancelled: 0,
  };
  readonly durations = new Histogram();
  minMs = Infinity;
  maxMs = 0;

  get count(): number {
    return this.durations.count;
  }

  record(outcome: Outcome, tookMs: number): void {
    if (outcome === 'success') this.outcomes.success++;
    else this.outcomes[outcome]++;
    this.durations.record(tookMs);
    if (tookMs < this.minMs) this.minMs = tookMs;
    if (tookMs > this.maxMs) this.maxMs = tookMs;
  }
}

export interface LastError {
  /** Milliseconds since 1970. */
  at: number;
  code: ErrorCode;
  message: string;
}

type Failure = Pick<PluginError, 'code' | 'failureClass' | 'message' | 'pluginCode'>;

/** The streams of one name that have had their first item. */
export class StreamCounters {
  open = 0;
  items = 0;
  readonly outcomes = new Map<Outcome, number>();

  ended(outcome: Outcome): void {
    this.open--;
    this.outcomes.set(outcome, (this.outcomes.get(outcome) ?? 0) + 1);
  }
}

/** The label of every method that the host does not know, since callers may name anything. */
const OTHER_METHOD = '_other';
const MAX_METHOD_LABELS = 200;

/** The calls made to one name, plugin or group. */
export class CallCounters {
  readonly tally = new Tally();
  readonly errors = new Map<ErrorCode, number>();
  /** The calls that had a method. Made at the first such call. */
  methods: Map<string, Tally> | undefined;
  /** Made at the first stream. */
  streams: StreamCounters | undefined;
  retries = 0;
  budgetRefusals = 0;
  hedges = 0;
  /** How often a member was picked although every member of the group seemed to be down. */
  lastResorts = 0;
  lastError: LastError | undefined;

  record(outcome: Outcome, tookMs: number): void {
    this.tally.record(outcome, tookMs);
  }

  streamOpened(): StreamCounters {
    (this.streams ??= new StreamCounters()).open++;
    return this.streams;
  }

  ofMethod(knownName = OTHER_METHOD): Tally {
    const methods = (this.methods ??= new Map<string, Tally>());
    let tally = methods.get(knownName);
    if (tally) return tally;
    if (methods.size >= MAX_METHOD_LABELS && knownName !== OTHER_METHOD) return this.ofMethod();
    methods.set(knownName, (tally = new Tally()));
    return tally;
  }

  recordError(error: Failure): void {
    this.errors.set(error.code, (this.errors.get(error.code) ?? 0) + 1);
    this.noteError(error);
  }

  /** Records an error. A refusal's message is left out, as it may quote the request. */
  noteError({ code, failureClass, message, pluginCode }: Failure): void {
    const refused = failureClass === 'refused';
    this.lastError = {
      at: Date.now(),
      code,
      message: refused ? `refused (${pluginCode ?? 'no code'})` : message,
    };
  }
}

/** What happened to one plugin, whether it was called by name or through a group. */
export class PluginCounters {
  readonly attempts = new Tally();
  /** How long attempts were in the queue, for those that had to wait and were then sent. */
  readonly queueWaits = new Histogram();
  /** Attempts that were shed from the queue. */
  shed = 0;
  rateLimitRefusals = 0;
  sharedLimitFallbacks = 0;
  breakerTrips = 0;
  healthChecks = 0;
  healthCheckFailures = 0;
  starts = 0;
  crashes = 0;
  /** Workers that were replaced for being over `max_memory`. */
  memoryRestarts = 0;
  /** How long the last subprocess took to be ready. */
  lastStartMs = 0;
}

/** What one group sent to one member. */
export class MemberCounters {
  readonly attempts = new Tally();
  inFlight = 0;
  /** How often the member was ejected as an outlier. */
  ejections = 0;
  /** Milliseconds since 1970. */
  lastUsedAt: number | undefined;
}

export interface ReloadRecord {
  at: Date;
  ok: boolean;
  /** The reload's changes, or its error message. */
  summary: string;
}

const RELOADS_KEPT = 10;

export class ReloadCounters {
  successes = 0;
  failures = 0;
  lastSucceeded = true;
  /** Newest first. */
  readonly recent: ReloadRecord[] = [];

  record(ok: boolean, summary: string): void {
    if (ok) this.successes++;
    else this.failures++;
    this.lastSucceeded = ok;
    this.recent.unshift({ at: new Date(), ok, summary: summary.slice(0, 2000) });
    this.recent.length = Math.min(this.recent.length, RELOADS_KEPT);
  }
}
