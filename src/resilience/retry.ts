import pRetry from 'p-retry';
import { asFault, type Fault } from '../core/fault.js';

export interface RetrySteps {
  /** Waits out the backoff, and says whether to go on. */
  prepare(fault: Fault, failures: number): Promise<boolean>;
  /** Rejects with a `Fault` and nothing else: p-retry would give up on a TypeError. */
  attempt(): Promise<void>;
}

/**
 * The retry loop, entered only once a first attempt has failed. The waiting is left to `prepare`,
 * because it depends on Retry-After, the deadline and which members are still untried.
 */
export function retryAfter(first: Fault, retries: number, steps: RetrySteps): Promise<void> {
  // Every option is given, since filling in the missing ones costs p-retry over 10 µs.
  return pRetry((attempt) => (attempt === 1 ? Promise.reject(first) : steps.attempt()), {
    retries,
    factor: 1,
    minTimeout: 0,
    maxTimeout: 0,
    maxRetryTime: Infinity,
    randomize: false,
    onFailedAttempt: () => undefined,
    shouldConsumeRetry: () => true,
    shouldRetry: ({ error, attemptNumber }) => steps.prepare(asFault(error), attemptNumber),
  });
}
