import type { ReloadStrategy } from '../config/types/config-types.js';
import type { ConfigDocument } from '../config/document.js';
import type { Resolution } from '../config/resolve/resolve.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import type { Log } from '../observability/logs/log.js';
import type { Audit } from '../security/audit.js';
import type { Guard } from '../security/guard.js';
import { lazyModule } from '../wire/lazy-module.js';
import { type ReloadResult, resultOf } from './diff.js';
import type { PlanOptions } from './plan.js';
import type { ReloadReporter } from './reporter.js';
import type { FileSignatures } from './file-signatures.js';
import type { ConfigSource, Source } from './sources/source.js';
import { isFatal, type Plan } from './plan-types.js';
import type { ReloadTarget } from './reload-target.js';
import { StoreVersions } from './store-versions.js';

const loadStages = lazyModule(() => import('./stages.js'));

export interface LoaderOptions<Instance> {
  target: ReloadTarget<Instance>;
  log: Log;
  audit: Audit;
  reporter: ReloadReporter;
  /**
   * For the command line: watches nothing and skips broken plugins. `only` loads one plugin or
   * group.
   */
  oneShot?: { only?: string | undefined } | undefined;
}

/** A config that has been read and resolved, and may or may not be in force yet. */
export interface Loaded {
  source: Source;
  watch: boolean;
  document: ConfigDocument;
  resolution: Resolution;
}

export interface Applied {
  plan: Plan;
  result: ReloadResult;
  /** Resolves once the old instances have closed. */
  drained: Promise<void>;
}

type ApplyOptions = Pick<PlanOptions, 'signatures' | 'refresh' | 'retryFailed'> & {
  strategy?: ReloadStrategy | undefined;
};

/** Holds the config in force, and reads, plans and applies a new config. Calls must not overlap. */
export class Loader<Instance> {
  current: (Loaded & { guard: Guard | undefined }) | undefined;
  readonly versions = new StoreVersions();
  readonly #options: LoaderOptions<Instance>;
  readonly #signal: AbortSignal;
  readonly #isSuperseded: (loaded: Loaded) => Promise<boolean>;

  constructor(
    options: LoaderOptions<Instance>,
    signal: AbortSignal,
    isSuperseded: (loaded: Loaded) => Promise<boolean>,
  ) {
    this.#options = options;
    this.#signal = signal;
    this.#isSuperseded = isSuperseded;
  }

  inForce(): Loaded {
    if (this.current) return this.current;
    throw new PluginError(
      ErrorCode.InvalidConfig,
      'no config is loaded; call loadFromConfig first',
    );
  }

  /** Reads and resolves `input`, or by default the source of the config in force. */
  async read(
    input: ConfigSource | undefined,
    signatures: FileSignatures,
    watch?: boolean,
  ): Promise<Loaded> {
    const { sourceOf } = await loadStages();
    const source =
      input === undefined ? this.inForce().source : await sourceOf(input, this.#options.log);
    const known = this.current?.document.entries;
    const document = await source.read({ signatures, signal: this.#signal, known });
    const resolution = await this.resolve(document, signatures);
    return { source, watch: watch ?? this.current?.watch ?? false, document, resolution };
  }

  async resolve(document: ConfigDocument, signatures: FileSignatures): Promise<Resolution> {
    const { resolveConfig } = await loadStages();
    const { target } = this.#options;
    return resolveConfig(document, {
      hasFactory: (type) => target.hasFactory(type),
      overridden: target.overridden,
      registered: target.snapshot().outside,
      noteFile: (path) => signatures.note('config', path),
      earlier: this.current?.resolution,
    });
  }

  /** Says what `apply` would do. It starts nothing and records nothing. */
  async preview({ resolution }: Loaded, signatures: FileSignatures): Promise<ReloadResult> {
    const plan = await this.#plan(resolution, { signatures, retryFailed: true });
    const fatal = [...plan.steps.values()].find(isFatal)?.problem;
    if (fatal && plan.config.reload.rollback_on_failure) throw fatal;
    return resultOf(plan);
  }

  async apply(loaded: Loaded, { strategy, ...planOptions }: ApplyOptions): Promise<Applied> {
    const { Transaction } = await loadStages();
    const { target, log, audit, reporter, oneShot } = this.#options;
    const { reload, log_level } = loaded.resolution.config;
    const first = !this.current;
    // Set the level early on the first load, so that it applies to what plugins log as they start.
    if (first) log.setLevel(log_level);
    const plan = await this.#plan(loaded.resolution, { ...planOptions, audit });
    const { drained } = await new Transaction(plan, target, {
      // A refresh is always graceful: a changed file may be half copied, so the old process must
      // stay up until its replacement works.
      strategy: first || planOptions.refresh ? 'graceful' : (strategy ?? reload.strategy),
      first,
      partial: first
        ? oneShot !== undefined
        : planOptions.refresh === true || !reload.rollback_on_failure,
      signal: this.#signal,
      superseded: () => this.#isSuperseded(loaded),
    })
      .run()
      .finally(() => this.versions.noteRefusals(plan));
    this.current = { ...loaded, guard: plan.guard };
    reporter.inForce(plan, first);
    await plan.guard?.recordReload(!first && !planOptions.refresh, new Set(plan.steps.keys()));
    const result = resultOf(plan);
    if (!planOptions.refresh && !oneShot && !result.failed)
      await loaded.source.accepted?.(loaded.document);
    return { plan, result, drained };
  }

  /** Gives a plugin a new instance under the config in force. A failed restart is rolled back. */
  async restart(name: string, signatures: FileSignatures): Promise<Pick<Applied, 'drained'>> {
    const { Transaction } = await loadStages();
    const { target, audit } = this.#options;
    const plan = await this.#plan(this.inForce().resolution, {
      signatures,
      audit,
      refresh: true,
      restart: name,
    });
    if (!plan.steps.has(name)) {
      throw new PluginError(
        ErrorCode.NotFound,
        `${name}: its file has gone; put it back, or reload`,
        { plugin: name },
      );
    }
    return new Transaction(plan, target, {
      strategy: plan.config.reload.strategy,
      first: false,
      partial: false,
      signal: this.#signal,
      superseded: () => Promise.resolve(false),
    })
      .run()
      .finally(() => this.versions.noteRefusals(plan));
  }

  async #plan(resolution: Resolution, options: Omit<PlanOptions, 'before' | 'log'>): Promise<Plan> {
    const { makePlan } = await loadStages();
    const { target, log, oneShot } = this.#options;
    const previousGuard = this.current?.guard;
    return makePlan(resolution, {
      ...options,
      before: target.snapshot(),
      log,
      previousGuard,
      only: oneShot?.only,
      versions: this.versions,
    });
  }
}
