import { setMaxListeners } from 'node:events';
import type { ReloadStrategy } from '../config/types/config-types.js';
import type { ResolvedConfig } from '../config/types/resolved-types.js';
import type { PluginError } from '../core/errors.js';
import { applyFileChanges } from './apply-file-changes.js';
import type { ReloadResult } from './diff.js';
import { type Applied, type Loaded, Loader, type LoaderOptions } from './loader.js';
import { asPluginError } from './reporter.js';
import { FileSignatures } from './file-signatures.js';
import type { ConfigSource } from './sources/source.js';
import { type WatchedConfig, Triggers } from './triggers.js';

/**
 * Runs every change to the route table in turn, whether a caller or a watched file asked for the
 * change.
 */
export class Reloader<Instance> {
  readonly #options: LoaderOptions<Instance>;
  readonly #closed = new AbortController();
  readonly #loader: Loader<Instance>;
  readonly #triggers: Triggers;
  #queue: Promise<unknown> = Promise.resolve();
  #loadsWaiting = 0;
  #changeWaiting = false;

  constructor(options: LoaderOptions<Instance>) {
    const { signal } = this.#closed;
    setMaxListeners(0, signal);
    this.#options = options;
    this.#loader = new Loader(options, signal, (loaded) => this.#isSuperseded(loaded));
    this.#triggers = new Triggers({
      log: options.log,
      signal,
      onChange: () => this.#onChange(),
      onPollError: (error) => this.#reportFailure(error),
    });
  }

  get config(): ResolvedConfig | undefined {
    return this.#loader.current?.resolution.config;
  }

  /** Runs `job` once all earlier reloads have swapped the route table. Rejects with a `PluginError`. */
  enqueue<Result>(job: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    const { signal } = this.#closed;
    const result = this.#queue.then(async () => {
      try {
        signal.throwIfAborted();
        return await job(signal);
      } catch (error) {
        throw asPluginError(signal.aborted ? signal.reason : error);
      } finally {
        await this.#loader.versions.keepOnly(() => this.#options.target.snapshot());
      }
    });
    this.#queue = result.catch(() => undefined);
    return result;
  }

  /** Resolves once the old instances have closed. The next reload may start while they drain. */
  async load(
    input: ConfigSource | undefined,
    { watch, strategy }: { watch?: boolean; strategy?: ReloadStrategy },
  ): Promise<ReloadResult> {
    this.#loadsWaiting++;
    const { result, drained } = await this.enqueue(async () => {
      this.#loadsWaiting--;
      const first = !this.#loader.current;
      const signatures = new FileSignatures();
      try {
        const loaded = await this.#loader.read(input, signatures, watch);
        const applied = await this.#loader.apply(loaded, {
          signatures,
          strategy,
          retryFailed: true,
        });
        if (!this.#options.oneShot) await this.#triggers.follow(this.#watched(), signatures);
        if (!first) this.#options.reporter.applied(applied.result);
        return applied;
      } catch (error) {
        if (!first) this.#reportFailure(error);
        throw error;
      }
    });
    await drained;
    return result;
  }

  dryRun(input: ConfigSource | undefined): Promise<ReloadResult> {
    const signatures = new FileSignatures();
    return this.enqueue(async () =>
      this.#loader.preview(await this.#loader.read(input, signatures), signatures),
    );
  }

  /** Gives a plugin a new instance. Call it only from a job of `enqueue`. */
  async restartInTurn(name: string): Promise<Pick<Applied, 'drained'>> {
    const signatures = new FileSignatures();
    const restarted = await this.#loader.restart(name, signatures);
    await this.#triggers.followAlso(this.#watched(), signatures);
    return restarted;
  }

  /** Aborts the reload in progress, and resolves once the rollback has finished. */
  async close(reason: PluginError): Promise<void> {
    this.#closed.abort(reason);
    await this.#queue;
    await this.#loader.versions.keepOnly(() => ({ plugins: new Map() }));
    await this.#triggers.close();
  }

  #onChange(): void {
    if (this.#changeWaiting) return;
    this.#changeWaiting = true;
    this.enqueue(async (signal) => {
      this.#changeWaiting = false;
      const { reporter } = this.#options;
      const signatures = new FileSignatures();
      const { applied, shouldReport, failure, retries } = await applyFileChanges(
        this.#loader,
        signatures,
        signal,
      );
      applied?.drained.catch((error: unknown) => this.#reportFailure(error));
      signal.throwIfAborted();
      await this.#triggers.follow(this.#watched(), signatures, failure !== undefined);
      if (applied && (shouldReport || (!failure && reporter.failing)))
        reporter.applied(applied.result);
      if (failure) reporter.failed(failure);
      this.#triggers.retry(retries);
    }).catch((error: unknown) => this.#reportFailure(error));
  }

  /**
   * Whether a newer config is waiting. Compares the text, because the watcher also reports the save
   * that is being applied.
   */
  async #isSuperseded({ source, document }: Loaded): Promise<boolean> {
    if (this.#loadsWaiting > 0) return true;
    if (!this.#changeWaiting) return false;
    const reading = source.read({
      signatures: new FileSignatures(),
      signal: this.#closed.signal,
      watching: true,
      known: document.entries,
    });
    return (await reading.catch(() => undefined))?.text !== document.text;
  }

  #watched(): WatchedConfig {
    const { source, watch, resolution } = this.#loader.inForce();
    return { source, watch, config: resolution.config };
  }

  #reportFailure(error: unknown): void {
    if (!this.#closed.signal.aborted) this.#options.reporter.failed(asPluginError(error));
  }
}
