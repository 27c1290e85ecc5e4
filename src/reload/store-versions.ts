import { join } from 'node:path';
import { originOf, type StoredVersion, type StoreReference } from '../config/origin.js';
import { onVersion } from '../config/stored/reference.js';
import { ErrorCode } from '../core/error-code.js';
import { PluginError } from '../core/errors.js';
import { messageOf } from '../core/fault.js';
import { requirementProblem } from '../discovery/requirements.js';
import { PluginFiles } from '../security/plugin-files.js';
import { RECORD } from '../store/format.js';
import { type Lease, takeLease } from '../store/leases.js';
import { StoredPlugin } from '../store/store.js';
import type { FileSignatures } from './file-signatures.js';
import type { LivePlugin, LiveState, Plan, PluginSpec } from './plan-types.js';
import { isTransient } from './retry-policy.js';

/** The chosen version may be removed before it is leased. Another is then active, so choose again. */
const CHOICE_TRIES = 3;

interface Refusal {
  activation: string;
  by: 'whitelist' | 'constraint' | 'start';
  versionRange: string | undefined;
}

interface ChoiceScope {
  store: string;
  live: LivePlugin | undefined;
  signatures: FileSignatures;
  /** False for a dry run, which must leave no mark in the store. */
  willStart: boolean;
  warn: (message: string) => void;
}

/** Chooses the store's version for each plugin of one host, and remembers what the host refused. */
export class StoreVersions {
  /** By plugin name. */
  readonly #refusals = new Map<string, Refusal>();
  /** By version id. A plugin keeps its lease while it has no process, as after a crash. */
  readonly #leases = new Map<string, Lease>();

  /** Points a spec that names the store at a version's folder. Gives an error if there is none. */
  async choose(spec: PluginSpec, scope: ChoiceScope): Promise<PluginError | undefined> {
    const { reference, stored } = originOf(spec.config);
    if (!reference || stored) return undefined;
    try {
      for (let tries = 1; tries <= CHOICE_TRIES; tries++)
        if (await this.#tryToChoose(spec, reference, scope)) return undefined;
      const { name, pinned } = reference;
      const [what, as] = pinned ? [`version ${pinned}`, ` --as ${pinned}`] : ['active version', ''];
      const message = `the store ${scope.store} has no ${what} of ${name}; run: plugyard install ${name} PATH${as}`;
      throw new PluginError(ErrorCode.MissingExecutable, message);
    } catch (error) {
      const code = error instanceof PluginError ? error.code : ErrorCode.MissingExecutable;
      return new PluginError(code, `${spec.name}: ${messageOf(error)}`, { plugin: spec.name });
    }
  }

  /** Remembers each new active version that failed by its own fault. */
  noteRefusals({ steps }: Plan): void {
    for (const step of steps.values()) {
      const { name, spec, problem, changes, startFailed } = step;
      const { activation, requirements } = spec;
      if (!problem || activation === undefined || isTransient(problem.message)) continue;
      // If other keys changed too, one of those keys may have caused the failure, and not the version.
      const onlyVersion = changes.length > 0 && changes.every((key) => PROGRAM_KEYS.includes(key));
      if (!onlyVersion || !(startFailed || problem.code === ErrorCode.NotWhitelisted)) continue;
      const byStart = problem.code === ErrorCode.RequirementUnmet ? 'constraint' : 'start';
      const by = startFailed ? byStart : 'whitelist';
      this.#refusals.set(name, { activation, by, versionRange: requirements.versionRange });
      step.versionRefused = true;
    }
  }

  /** Gives up the versions that no running plugin is on. A draining process has its own lease. */
  async keepOnly(snapshot: () => Pick<LiveState, 'plugins'>): Promise<void> {
    if (this.#leases.size === 0) return;
    const { plugins } = snapshot();
    const needed = new Set([...plugins.values()].map((live) => runningVersion(live)?.id));
    for (const [id, lease] of this.#leases) {
      if (needed.has(id)) continue;
      this.#leases.delete(id);
      await lease.release();
    }
    for (const name of this.#refusals.keys()) if (!plugins.has(name)) this.#refusals.delete(name);
  }

  async #tryToChoose(spec: PluginSpec, { name, pinned }: StoreReference, scope: ChoiceScope) {
    const plugin = new StoredPlugin(scope.store, name);
    const decidingFile = pinned ? join(plugin.folderOf(pinned), RECORD) : plugin.activeFile;
    await scope.signatures.note('config', plugin.formatFile);
    await scope.signatures.note('config', decidingFile);
    const activation = pinned ? undefined : await plugin.activation();
    const version = pinned ?? activation?.version;
    const wanted = version === undefined ? undefined : await plugin.find(version);
    if (!wanted) return false;

    const running = runningVersion(scope.live);
    const isSwitch = running?.store === wanted.store && running.id !== wanted.id;
    if (isSwitch && (await this.#isRefused(spec, wanted, activation?.id))) {
      scope.warn(
        `${spec.name} stays on ${running.version}, as ${wanted.version} was refused; run: plugyard rollback ${name}, or to try again: plugyard use ${name} ${wanted.version}`,
      );
      spec.config = onVersion(spec.config, running);
      return true;
    }
    if (spec.run && scope.willStart && !this.#leases.has(wanted.id)) {
      this.#leases.set(wanted.id, await takeLease(wanted));
      if ((await plugin.find(wanted.version))?.id !== wanted.id) return false;
    }
    if (this.#leases.get(wanted.id)?.protects === false)
      scope.warn(`${spec.name} cannot mark its version as running; let it write to ${scope.store}`);
    // Warn now: a plugin that starts on demand would miss its constraint only at its first call.
    const unmet =
      !running && requirementProblem(spec.name, { ...spec.requirements, capabilities: [] }, wanted);
    if (unmet && spec.run)
      scope.warn(`${unmet.message}; to go back, run: plugyard rollback ${name}`);
    spec.config = onVersion(spec.config, wanted);
    if (isSwitch && running.name === name) spec.activation = activation?.id;
    return true;
  }

  /** A refusal holds until the version is made active again, or the rule that refused it allows it. */
  async #isRefused(spec: PluginSpec, wanted: StoredVersion, activation: string | undefined) {
    const { name, config, guard, requirements } = spec;
    const refusal = this.#refusals.get(name);
    if (!refusal || refusal.activation !== activation) return false;
    if (refusal.by === 'whitelist')
      return (await guard?.forbidsRunning(onVersion(config, wanted), new PluginFiles())) ?? false;
    if (refusal.by === 'start' || refusal.versionRange === requirements.versionRange) return true;
    return requirementProblem(name, requirements, { version: wanted.version }) !== undefined;
  }
}

const PROGRAM_KEYS = ['executable', 'module'];

function runningVersion(live: LivePlugin | undefined): StoredVersion | undefined {
  return live?.running ? originOf(live.spec.config).stored : undefined;
}
