import { setMaxListeners } from 'node:events';
import type { ReloadStrategy } from '../config/config-types.js';
import type { ConfigDocument } from '../config/document.js';
import { type Resolution, resolveConfig } from '../config/resolve.js';
import type { ResolvedConfig } from '../config/resolved-types.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import type { Log } from '../observability/log.js';
import type { Audit } from '../security/audit.js';
import type { Guard } from '../security/guard.js';
import { hasChanges, type ReloadResult, resultOf } from './diff.js';
import { makePlan, type PlanOptions } from './plan.js';
import { asPluginError, failedOnlyItsGate, type ReloadReporter } from './reporter.js';
import { Sightings } from './sightings.js';
import { type ConfigSource, type Source, sourceOf } from './sources/source.js';
import type { Plan } from './spec.js';
import type { Stage } from './stage.js';
import { isFatal, Transaction } from './transaction.js';
import { followsSource, Triggers } from './triggers.js';

export interface ReloaderOptions<Instance> {
  stage: Stage<Instance>;
  log: Log;
  audit: Audit;
  reporter: ReloadReporter;
  /** For the command line: watches nothing, loads what it can, and perhaps only one name. */
  oneShot?: { only?: string | undefined } | undefined;
}

/** A config on its way in, or the one in force. */
interface Loaded {
  source: Source;
  watch: boolean;
  document: ConfigDocument;
  resolution: Resolution;
}

type PassOptions = Pick<PlanOptions, 'seen' | 'refresh' | 'retrySkipped' | 'restart'> & {
  strategy?: ReloadStrategy | undefined;
};

interface Applied {
  plan: Plan;
  result: ReloadResult;
  drained: Promise<void>;
}

/** Holds the config in force, and changes it one reload at a time. */
export class Reloader<Instance> {
  readonly #options: ReloaderOptions<Instance>;
  readonly #closed = new AbortController();
  readonly #triggers: Triggers;
  #current: (Loaded & { guard: Guard | undefined }) | undefined;
  #queue: Promise<unknown> = Promise.resolve();
  #reloadsWaiting = 0;
  #changeWaiting = false;

  constructor(options: ReloaderOptions<Instance>) {
    const { signal } = this.#closed;
    setMaxListeners(0, signal);
    this.#options = options;
    this.#triggers = new Triggers({
      log: options.log,
      signal,
      onChange: () => this.#onChange(),
      onPollError: (error) => options.reporter.failed(asPluginError(error)),
    });
  }

  get config(): ResolvedConfig | undefined {
    return this.#current?.resolution.config;
  }

  /** Runs `job` once every reload before it has made its swap. */
  enqueue<Result>(job: (signal: AbortSignal) => Promise<Result>): Promise<Result> {
    const { signal } = this.#closed;
    const result = this.#queue.then(() => {
      signal.throwIfAborted();
      return job(signal);
    });
    this.#queue = result.catch(() => undefined);
    return result;
  }

  /** Resolves once the old instances have closed. The next reload need not wait for that. */
  async load(
    input: ConfigSource | undefined,
    options: { watch?: boolean; strategy?: ReloadStrategy },
  ): Promise<ReloadResult> {
    this.#reloadsWaiting++;
    const { result, drained } = await this.enqueue(async (signal) => {
      this.#reloadsWaiting--;
      const first = !this.#current;
      const seen = new Sightings();
      try {
        const loaded = await this.#read(input, options.watch, seen);
        const applied = await this.#apply(loaded, {
          seen,
          strategy: options.strategy,
          retrySkipped: true,
        });
        await this.#follow(seen);
        if (!first) this.#options.reporter.applied(applied.result);
        return applied;
      } catch (thrown) {
        const error = asPluginError(signal.aborted ? signal.reason : thrown);
        if (!first && !signal.aborted) this.#options.reporter.failed(error);
        throw error;
      }
    });
    await drained;
    return result;
  }

  /** Says what a reload would do. It starts nothing and records nothing. */
  dryRun(input: ConfigSource | undefined): Promise<ReloadResult> {
    return this.enqueue(async () => {
      const seen = new Sightings();
      const { resolution } = await this.#read(input, undefined, seen);
      const plan = await makePlan(resolution, { ...this.#planOptions(), seen, retrySkipped: true });
      const fatal = [...plan.steps.values()].find(isFatal)?.problem;
      if (fatal && plan.config.reload.rollback_on_failure) throw fatal;
      return resultOf(plan);
    });
  }

  /** Gives one plugin a new instance under the config in force, or rejects and leaves it as it is. */
  async restart(name: string): Promise<void> {
    const { drained, plan } = await this.enqueue(async () => {
      const seen = new Sightings();
      const applied = await this.#apply(this.#inForce(), { seen, refresh: true, restart: name });
      await this.#follow(seen, true);
      if (hasChanges(applied.result)) this.#options.reporter.applied(applied.result);
      return applied;
    });
    await drained;
    const problem = plan.steps.get(name)?.problem;
    if (problem) throw problem;
  }

  /** Ends the reload that is under way, and resolves once it has been undone. */
  async close(reason: PluginError): Promise<void> {
    this.#closed.abort(reason);
    await this.#queue;
    await this.#triggers.close();
  }

  #onChange(): void {
    if (this.#changeWaiting) return;
    this.#changeWaiting = true;
    this.enqueue((signal) => {
      this.#changeWaiting = false;
      return this.#catchUp(signal);
    }).catch((error: unknown) => {
      if (!this.#closed.signal.aborted) this.#options.reporter.failed(asPluginError(error));
    });
  }

  /**
   * A changed config is one transaction. If there is none, or it fails, the config in force is
   * laid against the files again: a bad edit must not hold up a renewed certificate or a revocation.
   */
  async #catchUp(signal: AbortSignal): Promise<void> {
    const { reporter } = this.#options;
    const current = this.#inForce();
    const seen = new Sightings();
    let failure: PluginError | undefined;
    const attempt = <Result>(work: Promise<Result>) =>
      work.catch((error: unknown) => {
        failure ??= asPluginError(error);
        return undefined;
      });

    const document = followsSource(current)
      ? await attempt(current.source.read({ seen, signal, watching: true }))
      : undefined;
    const edited = document?.text === current.document.text ? undefined : document;
    const resolution = await attempt(this.#resolve(edited ?? current.document, seen));
    let applied =
      edited &&
      resolution &&
      (await attempt(this.#apply({ ...current, document: edited, resolution }, { seen })));
    let isNews = applied !== undefined;
    if (!applied) {
      const good = edited ? await attempt(this.#resolve(current.document, seen)) : resolution;
      applied = await attempt(
        this.#apply(
          { ...current, resolution: good ?? current.resolution },
          { seen, refresh: true },
        ),
      );
      isNews =
        applied !== undefined &&
        (hasChanges(applied.result) || applied.result.failed !== undefined);
    }
    signal.throwIfAborted();
    await this.#follow(seen, failure !== undefined);
    if (applied && (isNews || (!failure && reporter.failing))) reporter.applied(applied.result);
    if (failure) reporter.failed(failure);
    this.#triggers.retry(
      [failure, ...(applied?.result.failed ?? []).map(({ error }) => error)].some(
        failedOnlyItsGate,
      ),
    );
  }

  async #read(
    input: ConfigSource | undefined,
    watch: boolean | undefined,
    seen: Sightings,
  ): Promise<Loaded> {
    const source =
      input === undefined ? this.#inForce().source : await sourceOf(input, this.#options.log);
    const document = await source.read({ seen, signal: this.#closed.signal });
    const resolution = await this.#resolve(document, seen);
    return { source, watch: watch ?? this.#current?.watch ?? false, document, resolution };
  }

  #resolve(document: ConfigDocument, seen: Sightings): Promise<Resolution> {
    const { stage } = this.#options;
    return resolveConfig(document, {
      hasFactory: (type) => stage.hasFactory(type),
      registered: stage.snapshot().registered,
      noteFile: (path) => seen.note('config', path),
    });
  }

  async #apply(loaded: Loaded, { strategy, ...pass }: PassOptions): Promise<Applied> {
    const { stage, audit, reporter, oneShot } = this.#options;
    const first = !this.#current;
    const plan = await makePlan(loaded.resolution, { ...this.#planOptions(), ...pass, audit });
    const { reload } = plan.config;
    const { drained } = await new Transaction(plan, stage, {
      strategy: first ? 'graceful' : (strategy ?? reload.strategy),
      first,
      partial: first ? oneShot !== undefined : pass.refresh === true || !reload.rollback_on_failure,
      signal: this.#closed.signal,
      superseded: () => this.#changeWaiting || this.#reloadsWaiting > 0,
    }).run();
    this.#current = { ...loaded, guard: plan.guard };
    reporter.inForce(plan, first);
    await plan.guard?.recordReload(!first && !pass.refresh, new Set(plan.steps.keys()));
    if (!pass.refresh) await loaded.source.accepted?.(loaded.document);
    return { plan, result: resultOf(plan), drained };
  }

  #planOptions() {
    const { stage, log, oneShot } = this.#options;
    return {
      before: stage.snapshot(),
      log,
      previousGuard: this.#current?.guard,
      only: oneShot?.only,
    };
  }

  async #follow(seen: Sightings, alsoPrevious = false): Promise<void> {
    if (this.#options.oneShot) return;
    const { source, watch, resolution } = this.#inForce();
    await this.#triggers.follow({ source, watch, config: resolution.config }, seen, alsoPrevious);
  }

  #inForce(): Loaded {
    if (this.#current) return this.#current;
    throw new PluginError(
      ErrorCode.InvalidConfig,
      'no config is loaded; call loadFromConfig first',
    );
  }
}
