import { ErrorCode } from '../core/error-code.js';
import type { Fault } from '../core/fault.js';
import { backoffMs } from '../core/timing.js';
import { isRetried } from '../resilience/failure-policy.js';
import { retryAfter } from '../resilience/retry.js';
import type { Call } from './call.js';
import type { PluginRoute } from './plugin-route.js';

/** What a call does once an attempt has failed or is slow: pass over, hedge, retry or give up. */
export class Recovery {
  /** Plugins that have been sent this call, oldest first. */
  tried: PluginRoute[] = [];
  /** Members whose own limits held the present attempt back, with the reason. */
  passedOver: Map<PluginRoute, Fault> | undefined;
  mayHaveRun = false;
  readonly #call: Call;
  /** The last failure of an attempt that got as far as a plugin. */
  #last: { fault: Fault; plugin: PluginRoute | undefined } | undefined;
  /** Ends whichever step the retry loop is waiting on. */
  #step: { done: () => void; failed?: (fault: Fault) => void } | undefined;

  constructor(call: Call) {
    this.#call = call;
  }

  attemptFailed(fault: Fault, plugin: PluginRoute | undefined): void {
    const call = this.#call;
    const heldBack = fault.failureClass === 'stopped';
    if (
      heldBack &&
      plugin &&
      plugin !== call.route &&
      fault.code !== ErrorCode.SchemaMismatch &&
      fault.code !== ErrorCode.MessageTooLarge
    ) {
      (this.passedOver ??= new Map()).set(plugin, fault);
      call.launch();
      return;
    }
    if (!heldBack) {
      if (plugin) this.tried.push(plugin);
      this.mayHaveRun ||= fault.failureClass === 'failed';
      this.#last = { fault, plugin };
    }
    // The other copy of a hedged call may still succeed.
    if (call.primary) return;
    // A breaker that the earlier attempts opened is not the news; why they failed is.
    const last = this.#last ?? { fault, plugin };
    if (!isRetried(fault, call.idempotent) || call.maxRetries === 0)
      call.fail(last.fault, last.plugin);
    else if (this.#step?.failed) this.#step.failed(fault);
    else this.#retry(fault);
  }

  hedge(): void {
    const call = this.#call;
    if (!call.primary || !call.route.hasUntried(call) || !this.#withdraw()) return;
    call.route.calls.hedges++;
    call.launch();
  }

  end(): void {
    this.#step?.done();
  }

  #retry(first: Fault): void {
    const call = this.#call;
    const attempt = () =>
      new Promise<void>((done, failed) => {
        this.#step = { done, failed };
        this.passedOver = undefined;
        if (call.ended) done();
        else {
          call.route.calls.retries++;
          call.launch();
        }
      });
    const prepare = (fault: Fault, failures: number) => this.#backOff(fault, failures);
    retryAfter(first, call.maxRetries, { prepare, attempt }).catch(() => {
      call.fail(this.#last?.fault ?? first, this.#last?.plugin);
    });
  }

  async #backOff(fault: Fault, failures: number): Promise<boolean> {
    const call = this.#call;
    const { route } = call;
    const { initial_interval, max_interval, multiplier, random_jitter } = route.policy.retry;
    const backoff = {
      initialMs: initial_interval,
      maxMs: max_interval,
      multiplier,
      jitter: random_jitter,
    };
    const waitMs = route.hasUntried(call)
      ? 0
      : Math.max(backoffMs(failures, backoff), fault.details.retryAfterMs ?? 0);
    // A retry that cannot begin in time would only turn a clear error into a late timeout.
    if (call.ended || performance.now() + waitMs >= call.dueAt || !this.#withdraw()) return false;
    if (waitMs > 0) {
      const { deadlines } = route.services;
      await new Promise<void>((resolve) => {
        const timer = deadlines.after(waitMs, resolve);
        this.#step = {
          done() {
            deadlines.remove(timer);
            resolve();
          },
        };
      });
    }
    return true;
  }

  #withdraw(): boolean {
    const { budget, policy, calls } = this.#call.route;
    const { budget_ratio, budget_min_per_second } = policy.retry;
    const allowed = budget.withdraw(performance.now(), budget_ratio, budget_min_per_second);
    if (!allowed) calls.budgetRefusals++;
    return allowed;
  }
}
