import Opossum from 'opossum';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { isRefusal } from '../core/refusal.js';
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
  /** Trial calls that must succeed before it closes. Default: 2. */
  successThreshold?: number;
  /** Whether an error from `execute` counts. Default: all but a `Refusal` that is not retryable. */
  isFailure?: (error: unknown) => boolean;
  onChange?: (state: BreakerState, previous: BreakerState) => void;
}

/** A new object for each spell in a state. An attempt holds it as its ticket. */
export type Phase =
  | { state: 'closed'; calls: number; failuresInARow: number }
  | { state: 'open' }
  | { state: 'half-open'; trials: number; successes: number };

/** opossum's own way to count a call in its window, which its types leave out. */
interface Window {
  increment(counter: 'fires' | 'failures'): void;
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
 * Stops calls to something that keeps failing. opossum carries the recovery timer and the
 * failure-rate window. This class adds failures in a row, several trial calls, and deafness to
 * results from before the last change of state.
 */
export class CircuitBreaker {
  #settings: ReturnType<typeof settingsOf>;
  #phase: Phase = { state: 'closed', calls: 0, failuresInARow: 0 };
  /** Made when first needed, as each has a timer of its own. */
  #circuit: Opossum | undefined;
  #openedAt = 0;
  #disposed = false;

  constructor(options: CircuitBreakerOptions = {}) {
    this.#settings = settingsOf(options);
  }

  get state(): BreakerState {
    return this.#phase.state;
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
    this.#dropCircuit();
    this.#enter({ state: 'closed', calls: 0, failuresInARow: 0 });
  }

  /** Stops its timers for good. They never keep a process alive. */
  dispose(): void {
    this.#disposed = true;
    this.#dropCircuit();
  }

  /** @internal */
  get admits(): boolean {
    const phase = this.#phase;
    if (phase.state !== 'half-open') return phase.state === 'closed';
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
    if (ticket !== this.#phase || this.#disposed) return;
    if (ticket.state === 'half-open') {
      ticket.trials--;
      if (verdict === 'failure') this.#open();
      else if (verdict === 'success' && ++ticket.successes >= this.#settings.successThreshold) {
        this.reset();
      }
    } else if (ticket.state === 'closed' && verdict !== 'neutral') {
      const { failureThreshold, minRequestThreshold, failureRate } = this.#settings;
      const failed = verdict === 'failure';
      ticket.calls++;
      ticket.failuresInARow = failed ? ticket.failuresInARow + 1 : 0;
      const overRate = failureRate ? this.#countInWindow(failed, failureRate) : false;
      const overRun = ticket.failuresInARow >= failureThreshold;
      if (overRate || (overRun && ticket.calls >= minRequestThreshold)) this.#open();
    }
  }

  /** Goes from open to half-open without waiting out the recovery time. @internal */
  allowTrials(): void {
    if (this.#phase.state !== 'open') return;
    this.#dropCircuit();
    this.#enter({ state: 'half-open', trials: 0, successes: 0 });
  }

  /** Takes new settings and keeps its state. @internal */
  configure(options: CircuitBreakerOptions): void {
    const before = this.#settings.recoveryTimeoutMs;
    this.#settings = settingsOf(options);
    const after = this.#settings.recoveryTimeoutMs;
    if (this.#phase.state === 'open' && after !== before) {
      this.#startRecovery(Math.max(1, this.#openedAt + after - performance.now()));
    }
  }

  #countInWindow(failed: boolean, failureRate: number): boolean {
    const { status } = (this.#circuit ??= this.#newCircuit(this.#settings.recoveryTimeoutMs));
    const window = status as unknown as Window;
    window.increment('fires');
    if (!failed) return false;
    window.increment('failures');
    const { fires, failures } = status.stats;
    return fires >= this.#settings.minRequestThreshold && failures * 100 >= failureRate * fires;
  }

  #open(): void {
    this.#openedAt = performance.now();
    this.#startRecovery(this.#settings.recoveryTimeoutMs);
    this.#enter({ state: 'open' });
  }

  #startRecovery(afterMs: number): void {
    this.#dropCircuit();
    this.#circuit = this.#newCircuit(afterMs).on('halfOpen', () => this.allowTrials());
    this.#circuit.open();
  }

  #newCircuit(resetTimeout: number): Opossum {
    // With percentiles on, opossum sorts every latency in its window on each failure.
    return new Opossum(() => Promise.resolve(), {
      name: 'plugyard',
      resetTimeout,
      timeout: false,
      rollingPercentilesEnabled: false,
      enableSnapshots: false,
    });
  }

  #dropCircuit(): void {
    this.#circuit?.shutdown();
    this.#circuit = undefined;
  }

  #enter(phase: Phase): void {
    const previous = this.#phase.state;
    this.#phase = phase;
    if (previous !== phase.state) notify(this.#settings.onChange, phase.state, previous);
  }
}
