import { kindOf } from '../config/kinds/index.js';
import { originOf } from '../config/origin.js';
import type { Resolution } from '../config/resolve/resolve.js';
import { isTimeToYield, nextTurn } from '../config/turns.js';
import type { ResolvedConfig } from '../config/types/resolved-types.js';
import { ErrorCode } from '../core/error-code.js';
import type { PluginError } from '../core/errors.js';
import { cycleFrom, layersOf } from '../discovery/dependencies.js';
import { requirementProblem, unmet } from '../discovery/requirements.js';
import type { Log } from '../observability/logs/log.js';
import type { Audit } from '../security/audit.js';
import type { Guard } from '../security/guard.js';
import { PluginFiles } from '../security/plugin-files.js';
import { damageOf } from '../store/verify.js';
import { lazyModule } from '../wire/lazy-module.js';
import { changesBetween, changesFrom, needsNewInstance } from './diff.js';
import { isTransient } from './retry-policy.js';
import { sleepingDependencies } from './sleeping-dependencies.js';
import type { FileSignatures } from './file-signatures.js';
import {
  calleesOf,
  dependenciesOf,
  infoOf,
  type LivePlugin,
  type LiveState,
  type Plan,
  type PluginSpec,
  type Step,
  willRun,
} from './plan-types.js';
import { gatherSpecs } from './gather-specs.js';
import type { StoreVersions } from './store-versions.js';

const loadGuard = lazyModule(() => import('../security/guard.js'));

export interface PlanOptions {
  before: LiveState;
  signatures: FileSignatures;
  log: Log;
  /** Absent in a dry run. */
  audit?: Audit | undefined;
  previousGuard?: Guard | undefined;
  /** Set when the config is unchanged, and only its plugins' files, folders or whitelist may differ. */
  refresh?: boolean | undefined;
  /** Whether to retry a plugin that failed to start, even if nothing about the plugin has changed. */
  retryFailed?: boolean | undefined;
  /** The one plugin to plan for. It gets a new instance whether it has changed or not. */
  restart?: string | undefined;
  /** Runs only this plugin or group, and the plugins that it needs. */
  only?: string | undefined;
  /** Without it, the store is not read, and `store:NAME` stays as it is written. */
  versions?: StoreVersions | undefined;
}

/** Works out what a config would change. It reads files and runs nothing. */
export async function makePlan(resolution: Resolution, options: PlanOptions): Promise<Plan> {
  const { signatures, log, audit, restart } = options;
  const before = restart === undefined ? options.before : narrowedTo(options.before, restart);
  const { config } = resolution;
  const warnings = [...resolution.findings.warnings];
  const guards = config.security.enabled ? await loadGuard() : undefined;
  const guard = await guards?.Guard.load(config.security, {
    log,
    audit,
    previous: options.previousGuard,
    noteFile: (path) => signatures.note('whitelist', path),
  });
  const gathered = await gatherSpecs(resolution, {
    before,
    guard,
    signatures,
    membersMayBeMissing: options.refresh ?? false,
    only: restart,
    versions: options.versions,
    willStart: audit !== undefined,
    warn: (message) => warnings.push(message),
  });
  if (options.only !== undefined)
    keepOnly(
      options.only,
      gathered.map(({ spec }) => spec),
      config,
    );

  const steps = new Map<string, Step>();
  for (const [index, { spec, problem }] of gathered.entries()) {
    if (isTimeToYield(index)) await nextTurn();
    steps.set(spec.name, await stepFor(spec, before.plugins.get(spec.name), problem, options));
  }
  warnings.push(...sleepingDependencies(steps));
  const plan = { config, guard, steps, layers: order(steps), before, warnings, restart };
  for (const step of plan.layers.flat()) checkDependencies(step, plan);
  return plan;
}

function narrowedTo({ plugins, groups, outside }: LiveState, name: string): LiveState {
  const others = [...plugins.keys()].filter((other) => other !== name);
  return {
    groups,
    plugins: new Map([...plugins].filter(([other]) => other === name)),
    outside: new Set([...outside, ...others]),
  };
}

async function stepFor(
  spec: PluginSpec,
  live: LivePlugin | undefined,
  discoveryProblem: PluginError | undefined,
  options: PlanOptions,
): Promise<Step> {
  const { name, guard, requirements, origin } = spec;
  const forced = options.restart === name;
  const changes = live ? changesFrom(live, spec) : [];
  const sameRules = guard?.rulesId === live?.spec.guard?.rulesId;
  const revoked = spec.run && !sameRules && (await isRevoked(live, guard));
  // Checking a new constraint needs the plugin's version, which is asked for only at a start.
  const needsOwnInfo = changes.includes('version_constraint') && !live?.ownInfo;
  const sameInstance = live?.running === true && !needsNewInstance(spec, changes) && !needsOwnInfo;
  // The version that the plugin last reported was refused. Ask again, as its server may have changed.
  const infoIsStale =
    live?.ownInfo !== undefined &&
    !spec.manifest &&
    requirementProblem(name, live.spec.requirements, infoOf(live.spec, live.ownInfo)) !== undefined;
  const start = spec.run && (!sameInstance || forced || revoked || infoIsStale);
  const step: Step = {
    name,
    spec,
    live,
    changes,
    start,
    problem: undefined,
    revoked: revoked && !forced,
    evict: revoked && !forced,
    // A revocation must not fail the load, or the rollback would keep the revoked plugin running.
    failsLoad: forced || (origin === 'config' && !revoked),
  };
  if (!spec.run) return step;

  // What the running instance has said of itself tells nothing about the file that will be started.
  const ownInfo = start ? undefined : live?.ownInfo;
  const infoIsKnown = spec.manifest !== undefined || ownInfo !== undefined;
  const alreadyAllowed = !start && sameRules && changes.length === 0;
  step.problem =
    discoveryProblem ??
    (alreadyAllowed ? undefined : await whitelistProblem(spec)) ??
    (infoIsKnown ? requirementProblem(name, requirements, infoOf(spec, ownInfo)) : undefined);
  if (!step.problem) {
    const mayReuseFailure =
      !forced && !options.retryFailed && (options.refresh || origin === 'discovery');
    if (start && mayReuseFailure) step.problem = earlierFailure(spec, live);
    if (revoked && sameInstance) changes.push('whitelist');
  } else if (live && !forced) {
    // If only the whitelist or the requirements changed, the running instance fails them too.
    const ownChange = changes.some((key) => /^(manifest|type|health_check\.endpoint)$/.test(key));
    const pluginUnchanged = live.skipped ? changes.length === 0 : sameInstance && !ownChange;
    const unlisted =
      guard?.revokes(name) === true ||
      (pluginUnchanged && step.problem.code === ErrorCode.NotWhitelisted);
    step.evict ||= unlisted || (pluginUnchanged && origin === 'discovery');
    step.failsLoad &&= !unlisted;
  }
  return step;
}

/** Why the whitelist refuses a plugin. Damaged files of the store must not get its advice to trust them. */
async function whitelistProblem({
  name,
  config,
  guard,
}: PluginSpec): Promise<PluginError | undefined> {
  const refusal = await guard?.check(config);
  const { stored } = originOf(config);
  if (!refusal || !stored) return refusal;
  // Files that cannot be read just now must not fail the plan, which may carry a revocation.
  return (await damageOf(stored, name).catch(() => undefined)) ?? refusal;
}

/** Whether a new whitelist forbids what is running, which may no longer be what is on disk. */
async function isRevoked(live: LivePlugin | undefined, guard: Guard | undefined): Promise<boolean> {
  if (!live?.running || !guard) return false;
  const { config } = live.spec;
  if (!kindOf(config).isProcess) return guard.forbidsRunning(config, new PluginFiles());
  for (const { files } of live.starts ?? [])
    if (files && (await guard.forbidsRunning(config, files))) return true;
  return false;
}

/**
 * The last start's error, if the plugin is unchanged: another try would fail too, and delay each
 * reload.
 */
function earlierFailure(spec: PluginSpec, live: LivePlugin | undefined): PluginError | undefined {
  if (!live?.failed || changesBetween(live.failed.spec, spec).length > 0) return undefined;
  // Making a version of the store active again asks for another try.
  if (live.failed.spec.activation !== spec.activation) return undefined;
  const { error } = live.failed;
  if (error.code === ErrorCode.ConnectionFailed)
    return isTransient(error.message) ? undefined : error;
  const info = live.running ? undefined : live.ownInfo;
  return info && requirementProblem(spec.name, spec.requirements, infoOf(spec, info));
}

function order(steps: Map<string, Step>): Step[][] {
  const all = [...steps.values()];
  if (all.every(({ spec }) => dependenciesOf(spec).length === 0)) return [all];
  const required = ({ spec }: Step) => (spec.run ? spec.config.depends_on : []);
  const { layers, blocked } = layersOf(all, required);
  const blockedNames = new Set(blocked.map(({ name }) => name));
  const next = (name: string) =>
    steps.get(name)?.spec.config.depends_on.find((dependency) => blockedNames.has(dependency));
  for (const step of blocked) {
    step.problem ??= unmet(
      step.name,
      `its dependencies form a cycle (${cycleFrom(step.name, next)}); break it`,
    );
  }
  // Optional dependencies only order the start, so they are ignored if they would form a cycle.
  const preferred = layersOf(layers.flat(), ({ spec }) => (spec.run ? dependenciesOf(spec) : []));
  return [blocked, ...(preferred.blocked.length === 0 ? preferred.layers : layers)];
}

/** Gives a step a problem if something that it depends on will not be running. */
export function checkDependencies(step: Step, { steps, before }: Plan): void {
  if (step.problem || !step.spec.run) return;
  for (const name of step.spec.config.depends_on) {
    const other = steps.get(name);
    if (other ? willRun(other) : before.outside.has(name)) continue;
    const state = !other
      ? 'does not exist'
      : other.spec.run
        ? 'could not be loaded'
        : 'is disabled';
    step.problem = unmet(
      step.name,
      `it depends on "${name}", which ${state}; fix that, or drop the dependency`,
    );
    const revoked = other?.evict === true && other.spec.guard !== undefined && !other.failsLoad;
    step.evict ||=
      revoked || (step.spec.origin === 'discovery' && !step.changes.includes('depends_on'));
    // A revocation must not fail the load, or the rollback would keep the revoked plugin running.
    step.failsLoad &&= !revoked;
    return;
  }
}

function keepOnly(wanted: string, specs: PluginSpec[], { groups }: ResolvedConfig): void {
  const byName = new Map(specs.map((spec) => [spec.name, spec]));
  const needed = new Set([wanted]);
  for (const name of needed) {
    const config = byName.get(name)?.config;
    const members = groups.find((group) => group.name === name)?.members ?? [];
    const others = config
      ? [...config.depends_on, ...calleesOf(config)]
      : members.map((one) => one.name);
    for (const other of others) needed.add(other);
  }
  for (const spec of specs) spec.run &&= needed.has(spec.name);
}
