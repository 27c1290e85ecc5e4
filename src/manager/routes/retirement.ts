import { ErrorCode } from '../../core/error-code.js';
import { Fault } from '../../core/fault.js';
import { layersOf } from '../../discovery/dependencies.js';
import { calleesOf, dependenciesOf } from '../../reload/plan-types.js';
import { partsOf } from '../replicas/instances.js';
import { allEmptied, cutOffWork } from './drain.js';
import type { Instance } from './instance.js';
import type { Route } from './route.js';
import type { RouteTable } from './route-table.js';

interface Leaving {
  routes: Route[];
  instances: Instance[];
}

type Cause = { code: ErrorCode; reason: string };

const DRAIN_TIMEOUT: Cause = {
  code: ErrorCode.Timeout,
  reason: 'it was removed, and the call outlasted reload.drain_timeout',
};

/** Drains and closes what has left the table, and keeps track of it until it is gone. */
export class Retirement {
  readonly #table: RouteTable;
  readonly #underWay = new Map<Leaving, Promise<void>>();
  #outOfTime: Cause | undefined;

  constructor(table: RouteTable) {
    this.#table = table;
  }

  /** Calls get `drainMs` to end. With none, they get until `cutOffAll`. */
  retire(leaving: Leaving, drainMs?: number): Promise<void> {
    const timer =
      drainMs === undefined ? undefined : setTimeout(cutOff, drainMs, leaving, DRAIN_TIMEOUT);
    const done = this.#close(leaving).finally(() => {
      clearTimeout(timer);
      this.#underWay.delete(leaving);
    });
    this.#underWay.set(leaving, done);
    if (this.#outOfTime) cutOff(leaving, this.#outOfTime);
    return done;
  }

  /** Ends every call that holds up a drain, whether that drain has begun or is still to come. */
  cutOffAll(cause: Cause): void {
    this.#outOfTime = cause;
    const all = [...this.#underWay.keys()];
    const routes = new Set([...this.#table.routes.values(), ...all.flatMap((one) => one.routes)]);
    const live = this.#table.plugins().flatMap(({ instance }) => instance ?? []);
    cutOff(
      { routes: [...routes], instances: [...live, ...all.flatMap((one) => one.instances)] },
      cause,
    );
  }

  async finished(): Promise<void> {
    await Promise.all(this.#underWay.values());
  }

  async #close({ routes, instances }: Leaving): Promise<void> {
    for (const route of routes) this.#table.noteDraining(route);
    // A call that is between attempts still needs its plugin.
    // A call or stream that may call back still needs the others, also if its drain began earlier.
    const earlier =
      routes.length > 0 ? [...this.#underWay.keys()].flatMap((one) => one.instances) : [];
    await allEmptied([
      ...routes.map(({ inFlight }) => inFlight),
      ...[...instances, ...earlier]
        .filter(mayCallBack)
        .flatMap(({ attempts, streams }) => [attempts, streams]),
    ]);
    for (const route of routes) {
      route.dispose();
      this.#table.noteGone(route);
    }
    const { layers, blocked } = layersOf(instances, ({ spec }) => dependenciesOf(spec));
    for (const layer of [...layers, blocked].reverse()) {
      await Promise.all(
        layer.map(async (instance) => {
          const work = partsOf(instance).flatMap(({ attempts, streams }) => [attempts, streams]);
          await allEmptied(work, () => instance.close());
        }),
      );
    }
  }
}

function mayCallBack({ config }: Instance): boolean {
  return calleesOf(config).length > 0;
}

function cutOff(leaving: Leaving, { code, reason }: Cause): void {
  const { routes } = leaving;
  const instances = leaving.instances.flatMap(partsOf);
  for (const instance of instances) instance.markOverdue();
  for (const call of routes.flatMap(({ inFlight }) => inFlight.list())) {
    call.fail(new Fault(code, call.mayHaveRun ? 'failed' : 'stopped', reason, { blameless: true }));
  }
  cutOffWork(instances, code, 'the plugin was replaced or removed');
}
