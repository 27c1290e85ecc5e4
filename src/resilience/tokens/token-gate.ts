import type { ResolvedPluginConfig } from '../../config/types/resolved-types.js';
import { MAX_DURATION_MS } from '../../core/timing.js';
import { RateLimiter } from '../rate-limiter.js';
import { SharedTokens, type SharedTokensOwner, type TokenWish } from './shared-tokens.js';

type Settings = ResolvedPluginConfig['rate_limit'];

/** Tokens that come due while a timer is this late are kept for the waiting calls. */
const TIMER_SLACK_MS = 10;

interface TokenGateOwner extends SharedTokensOwner {
  /** A shared limit was decided by the local bucket. */
  onFallback(): void;
  onRefusal(): void;
}

/**
 * A plugin's rate limit: its own bucket, or the one in Redis with its own to fall back on. It keeps
 * no calls. They wait in the plugin's queue, and each takes its token as it leaves.
 */
export class TokenGate {
  readonly #owner: TokenGateOwner;
  readonly #local: RateLimiter;
  readonly #shared: SharedTokens;
  #settings: Settings;
  #timer: NodeJS.Timeout | undefined;

  constructor(settings: Settings, owner: TokenGateOwner) {
    this.#owner = owner;
    this.#settings = settings;
    this.#local = new RateLimiter(limiterOptions(settings));
    this.#shared = new SharedTokens(owner, () => ({
      perMs: this.#settings.requests_per_second / this.#settings.time_window,
      burstSize: this.#settings.burst_size,
    }));
  }

  get maxWaitMs(): number {
    return this.#settings.max_wait;
  }

  get #isShared(): boolean {
    return this.#settings.shared && this.#shared.usable;
  }

  configure(settings: Settings): void {
    this.rest();
    this.#settings = settings;
    this.#local.configure(limiterOptions(settings));
  }

  /** Takes a token for a call that leaves now, if there is one. */
  take(now: number): boolean {
    return this.#settings.shared ? this.#takeShared(now) : this.#local.take(now);
  }

  #takeShared(now: number): boolean {
    if (this.#shared.usable) {
      if (!this.#shared.take(now)) return false;
      // The local bucket is spent alongside, so that losing Redis does not bring a fresh burst.
      this.#local.take(now);
      return true;
    }
    if (!this.#local.take(now)) return false;
    this.#owner.onFallback();
    return true;
  }

  /** The least time until there have been `count` tokens. */
  msUntil(count: number, now: number): number {
    return this.#isShared ? this.#shared.msUntil(count, now) : this.#local.msUntil(count, now);
  }

  /** Sees to it that the owner is woken when `take` is worth another try. */
  expect(wish: TokenWish, now: number): void {
    if (this.#isShared && !this.#shared.isHolding) {
      this.#shared.ask(wish, now);
      return;
    }
    if (!this.#isShared) this.#local.keepSpare(TIMER_SLACK_MS);
    const waitMs = Math.min(MAX_DURATION_MS, Math.max(1, Math.ceil(this.msUntil(1, now))));
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#owner.wake();
    }, waitMs);
  }

  noteRefusal(): void {
    this.#owner.onRefusal();
    if (this.#settings.shared && !this.#shared.usable) this.#owner.onFallback();
  }

  /** No call waits for a token any more. */
  rest(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#local.keepSpare(0);
    this.#shared.giveBack();
  }
}

function limiterOptions({ requests_per_second, time_window, burst_size }: Settings) {
  const requestsPerSecond = Math.min(Number.MAX_VALUE, (requests_per_second * 1000) / time_window);
  return { requestsPerSecond, burstSize: burst_size };
}
