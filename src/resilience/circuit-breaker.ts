import Opossum from 'opossum';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { isRefusal } from '../core/refusal.js';
import { backoffMs } from '../core/timing.js';
import type { Verdict } from './failure-policy.js';
import { COUNT, DURATION, inRange, notify } from './options.js';

/** `open` refuses every call; `half-open` lets a few trial calls through. */
export type BreakerState = 'closed' | 'open' | 'half-open';

/** When a breaker opens and closes. */
export interface CircuitBreakerOptions {
  /** Failures in a row that open it. Default: 5. */
  failureThreshold?: number;
  /** The percentage of failures over the last 10 s that also opens it. Default: off. */
  failureRate?: number | undefined;
  /** Calls it must have seen before it opens. Default: 3, or `failureThreshold` if less. */
  minRequestThreshold?: number;
  /** How long it stays open. Default: 30,000. */
  recoveryTimeoutMs?: number;
  /** The first open period, which doubles up to `recoveryTimeoutMs`. @internal */
  initialRecoveryTimeoutMs?: number | undefined;
  /** Trial calls that must succeed before it closes. Default: 2. */
  successThreshold?: number;
  /** Whether an error from `execute` counts. Default: all but a `Refusal` that is not retryable. */
  isFailure?: (error: unknown) => boolean;
  onChange?: (state: BreakerState, previous: BreakerState) => void;
}

/**
 * What is counted while calls are let through. Each change of state makes a new object, and an
 * attempt holds that as its ticket, so a result from before the change is ignored.
 */
export type Phase = Closed | HalfOpen;

interface Closed {
  state: 'closed';
  calls: number;
  failuresInARow: number;
}

interface HalfOpen {
  state: 'half-open';
  trials: number;
  successes: number;
}

const COUNTED_FAILURE = new Error('an attempt failed');
const SETTLED = Promise.resolve();

/** opossum's action. It throws at once, so that the window has the failure when `fire` returns. */
function replay(failed: boolean): Promise<void> {
  if (failed) throw COUNTED_FAILURE;
  return SETTLED;
}

function settingsOf(options: CircuitBreakerOptions) {
  const { failureThreshold = 5, failureRate, recoveryTimeoutMs = 30_000 } = options;
  const { minRequestThreshold = Math.min(3, failureThreshold), successThreshold = 2 } = options;
  return {
    ...options,
    failureThreshold: inRange('failureThreshold', failureThreshold, COUNT),
    failureRate: failureRate && inRange('failureRate', failureRate, [0, 100]),
    minRequestThreshold: inRange('minRequestThreshold', minRequestThreshold, COUNT),
    recoveryTimeoutMs: inRange('recoveryTimeoutMs', recoveryTimeoutMs, DURATION),
    successThreshold: inRange('successThreshold', successThreshold, COUNT),
  };
}

/**
 * Stops calls to something that keeps failing. opossum holds the open state with its timer, and
 * the window of outcomes for `failureRate`. Thresholds and trials are counted here, since opossum
 * knows no failures in a row, opens only above a rate, and closes after a single trial.
 */
export class CircuitBreaker {
  #settings: ReturnType<typeof settingsOf>;
  #phase: Phase = { state: 'closed', calls: 0, failuresInARow: 0 };
  /** Made only while open, or for `failureRate`, since each has a timer of its own. */
  #circuit: Opossum<[boolean]> | undefined;
  #openedAt = 0;
  /** Open periods since it was last closed. */
  #opensInARow = 0;
  /** Set by `dispose`, after which opossum no longer has the state. */
  #finalState: BreakerState | undefined;

  constructor(options: CircuitBreakerOptions = {}) {
    this.#settings = settingsOf(options);
  }

  get state(): BreakerState {
    return this.#finalState ?? (this.#circuit?.opened ? 'open' : this.#phase.state);
  }

  /** Runs `work` and counts how it ends, or rejects with CIRCUIT_1401 and does not run it. */
  async execute<Result>(work: () => Result | Promise<Result>): Promise<Result> {
    const ticket = this.acquire();
    if (!ticket) {
      throw new PluginError(ErrorCode.CircuitOpen, 'the circuit breaker is open; try again later', {
        retryable: true,
      });
    }
    let verdict: Verdict = 'failure';
    try {
      const result = await work();
      verdict = 'success';
      return result;
    } catch (error) {
      const counts = this.#settings.isFailure?.(error) ?? (!isRefusal(error) || error.retryable);
      if (!counts) verdict = 'success';
      throw error;
    } finally {
      this.record(ticket, verdict);
    }
  }

  /** Closes the breaker and forgets what it has counted. */
  reset(): void {
    const previous = this.state;
    this.#dropCircuit();
    this.#opensInARow = 0;
    this.#finalState &&= 'closed';
    this.#phase = { state: 'closed', calls: 0, failuresInARow: 0 };
    this.#announce(previous);
  }

  /** Stops its timers for good. They never keep a process alive. */
  dispose(): void {
    this.#finalState = this.state;
    this.#dropCircuit();
  }

  /** @internal */
  get admits(): boolean {
    const phase = this.#phase;
    return phase.state === 'closed' || this.#admitsTrial(phase);
  }

  #admitsTrial(phase: HalfOpen): boolean {
    if (this.state === 'open') return false;
    return phase.trials === 0 || phase.trials + phase.successes < this.#settings.successThreshold;
  }

  /** Gives a ticket that must come back through `record`, or none. @internal */
  acquire(): Phase | undefined {
    if (!this.admits) return undefined;
    if (this.#phase.state === 'half-open') this.#phase.trials++;
    return this.#phase;
  }

  /** @internal */
  record(ticket: Phase, verdict: Verdict): void {
    if (ticket !== this.#phase || this.#finalState) return;
    if (ticket.state === 'half-open') this.#recordTrial(ticket, verdict);
    else if (verdict !== 'neutral') this.#recordCall(ticket, verdict === 'failure');
  }

  #recordTrial(phase: HalfOpen, verdict: Verdict): void {
    phase.trials--;
    if (verdict === 'failure') this.#open();
    else if (verdict === 'success' && ++phase.successes >= this.#settings.successThreshold)
      this.reset();
  }

  #recordCall(phase: Closed, failed: boolean): void {
    phase.calls++;
    phase.failuresInARow = failed ? phase.failuresInARow + 1 : 0;
    if (failed || this.#settings.failureRate) this.#openIfDue(phase, failed);
  }

  #openIfDue(phase: Closed, failed: boolean): void {
    const { failureThreshold, minRequestThreshold, failureRate } = this.#settings;
    const overRate = failureRate ? this.#countInWindow(failed, failureRate) : false;
    const overRun = phase.failuresInARow >= failureThreshold;
    if (overRate || (overRun && phase.calls >= minRequestThreshold)) this.#open();
  }

  /** How many failures in a row open it. @internal */
  get failuresNeeded(): number {
    return Math.max(this.#settings.failureThreshold, this.#settings.minRequestThreshold);
  }

  /** Opens it on evidence that is worth all those failures. @internal */
  trip(ticket: Phase): void {
    if (ticket === this.#phase && !this.#finalState) this.#open();
  }

  /** Goes from open to half-open without waiting out the recovery time. @internal */
  allowTrials(): void {
    if (!this.#circuit?.opened) return;
    this.#endOpenPeriod();
  }

  /** Starts an open period afresh, with the `setTimeout` that is in force now. @internal */
  rearm(): void {
    if (!this.#circuit?.opened) return;
    this.#openedAt = performance.now();
    this.#startRecovery(this.#openPeriodMs);
  }

  /** Takes new settings and keeps its state. @internal */
  configure(options: CircuitBreakerOptions): void {
    const before = this.#openPeriodMs;
    this.#settings = settingsOf(options);
    const after = this.#openPeriodMs;
    if (this.#circuit?.opened && after !== before) {
      this.#startRecovery(Math.max(1, this.#openedAt + after - performance.now()));
    }
  }

  get #openPeriodMs(): number {
    const { recoveryTimeoutMs: maxMs, initialRecoveryTimeoutMs: initialMs = maxMs } =
      this.#settings;
    return backoffMs(this.#opensInARow, { initialMs, maxMs });
  }

  #countInWindow(failed: boolean, failureRate: number): boolean {
    const circuit = (this.#circuit ??= this.#newCircuit(this.#settings.recoveryTimeoutMs));
    circuit.fire(failed).catch(() => undefined);
    if (!failed) return false;
    const { fires, failures } = circuit.stats;
    return fires >= this.#settings.minRequestThreshold && failures * 100 >= failureRate * fires;
  }

  #open(): void {
    const previous = this.state;
    this.#openedAt = performance.now();
    this.#opensInARow++;
    this.#startRecovery(this.#openPeriodMs);
    // The counts for the trials that follow the open period.
    this.#phase = { state: 'half-open', trials: 0, successes: 0 };
    this.#announce(previous);
  }

  /** opossum fixes the length of the open period when it is made, so each period gets a new one. */
  #startRecovery(afterMs: number): void {
    this.#dropCircuit();
    this.#circuit = this.#newCircuit(afterMs).on('halfOpen', () => this.#endOpenPeriod());
    this.#circuit.open();
  }

  #endOpenPeriod(): void {
    this.#dropCircuit();
    this.#announce('open');
  }

  #newCircuit(resetTimeout: number): Opossum<[boolean]> {
    return new Opossum(replay, {
      name: 'plugyard',
      resetTimeout,
      timeout: false,
      // No rate is above this, so opossum never opens by its own rule.
      errorThresholdPercentage: 100,
      // With percentiles on, opossum sorts every latency in its window on each failure.
      rollingPercentilesEnabled: false,
      enableSnapshots: false,
    });
  }

  #dropCircuit(): void {
    this.#circuit?.shutdown();
    this.#circuit = undefined;
  }

  #announce(previous: BreakerState): void {
    const { state } = this;
    if (state !== previous) notify(this.#settings.onChange, state, previous);
  }
}
