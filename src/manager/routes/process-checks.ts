import { isDeepStrictEqual } from 'node:util';
import { originOf } from '../../config/origin.js';
import type { PluginError } from '../../core/errors.js';
import { Fault } from '../../core/fault.js';
import type { PluginInfo } from '../../core/plugin.js';
import { withTimeLimit } from '../../core/timing.js';
import { loadDiscovery } from '../../discovery/load.js';
import { hasRequirements, requirementProblem } from '../../discovery/requirements.js';
import { FileSignatures } from '../../reload/file-signatures.js';
import { stampsOf } from '../../reload/plugin-spec.js';
import { infoOf, type PluginSpec, type ProcessStart } from '../../reload/plan-types.js';
import { PluginFiles } from '../../security/plugin-files.js';
import { type Lease, takeLease } from '../../store/leases.js';
import { damageOf } from '../../store/verify.js';
import type { StartPermit } from '../../transports/transport.js';
import { reasonOf } from './reason.js';

type Info = Partial<PluginInfo> | undefined;

/** The instance whose processes are checked. */
interface Checked {
  readonly spec: PluginSpec;
  readonly route: { noteRefusedInfo(ownInfo: Info): void };
}

/**
 * The whitelist and the requirements, as every process of an instance must pass them, whoever asked
 * for its start. It remembers what each process was started from, since files change afterwards.
 */
export class ProcessChecks {
  readonly #instance: Checked;
  readonly #live = new Set<ProcessStart>();
  #lastAdmitted: ProcessStart['stamps'] | undefined;
  #lastTried: ProcessStart['stamps'] | undefined;
  #released: Promise<void> | undefined;

  constructor(instance: Checked) {
    this.#instance = instance;
  }

  /** The live processes, and the latest start, which may have been refused. */
  get starts(): ProcessStart[] {
    return [...this.#live, ...(this.#lastTried ? [{ stamps: this.#lastTried }] : [])];
  }

  /** Resolves once the processes that have ended hold no lease in the store. */
  get released(): Promise<void> | undefined {
    return this.#released;
  }

  /** Rejects with a `Fault` if the files, as they are now, may not run. */
  async authorize(): Promise<StartPermit> {
    const stamps = await stampsOf(this.#instance.spec.config, new FileSignatures(), 'config');
    this.#lastTried = stamps;
    if (!isDeepStrictEqual(stamps, this.#instance.spec.stamps)) await this.#checkManifest();
    const { config, guard } = this.#instance.spec;
    const files = new PluginFiles();
    // Damage comes first: the whitelist would refuse damaged files too, with advice to trust them.
    const lease = await this.#leaseVersion();
    try {
      refuseFor(await guard?.check(config, files));
    } catch (error) {
      await lease?.release();
      throw error;
    }
    const start = { stamps, files };
    this.#live.add(start);
    return {
      admit: (describe, signal) => this.#admit(start, describe, signal),
      release: () => {
        this.#live.delete(start);
        if (lease) this.#release(lease);
      },
    };
  }

  /** Keeps a version of the store from removal while its process runs, and checks its files. */
  async #leaseVersion(): Promise<Lease | undefined> {
    const { config, name } = this.#instance.spec;
    const { stored } = originOf(config);
    if (!stored) return undefined;
    const lease = await takeLease(stored);
    try {
      refuseFor(await damageOf(stored, name));
      return lease;
    } catch (error) {
      await lease.release();
      throw error;
    }
  }

  #release(lease: Lease): void {
    this.#released = Promise.all([this.#released, lease.release()]).then(() => undefined);
  }

  /** A manifest speaks for its executable, so a replaced executable is judged by today's manifest. */
  async #checkManifest(): Promise<void> {
    const { spec } = this.#instance;
    if (!spec.manifest || spec.path === undefined || !hasRequirements(spec.requirements)) return;
    const info = await (await loadDiscovery()).infoInManifest(spec.path);
    refuseFor(requirementProblem(spec.name, spec.requirements, info));
  }

  async #admit(
    { stamps }: ProcessStart,
    describe: Parameters<StartPermit['admit']>[0],
    signal: AbortSignal,
  ): Promise<void> {
    const { manifest, requirements, config } = this.#instance.spec;
    if (!manifest && hasRequirements(requirements)) {
      const limit = {
        ms: config.health_check.timeout,
        expired: () => new Error('no answer'),
        signal,
      };
      const info = await withTimeLimit(limit, describe).catch(() => undefined);
      signal.throwIfAborted();
      // With health checks off a process is not asked, and files that have passed need not tell again.
      if (info || !isDeepStrictEqual(stamps, this.#lastAdmitted)) this.#checkInfo(info);
    }
    this.#lastAdmitted = stamps;
  }

  #checkInfo(info: Info): void {
    const { spec, route } = this.#instance;
    const problem = requirementProblem(spec.name, spec.requirements, infoOf(spec, info));
    if (problem) route.noteRefusedInfo(info ?? {});
    refuseFor(problem);
  }
}

function refuseFor(problem: PluginError | undefined): void {
  if (problem) throw new Fault(problem.code, 'stopped', reasonOf(problem), { permanent: true });
}
