import { REMOTES, SINGLES } from '../fleet/names.js';
import { PATIENT_MS } from '../limits.js';
import { kill } from './processes.js';
import { RELOADED, replace } from './reloads.js';

const ON_LINES = ['gap', 'repeat', 'last item missing', 'plain reply', 'no end mark'];
/** HTTP and gRPC do not number their items, and leave order to the connection. */
const LIES = {
  'liar-exec': ON_LINES,
  'liar-unix': ON_LINES,
  'liar-http': ['no end mark', 'half a line'],
  'liar-grpc': ['no end mark', 'no status', 'half a message'],
};

/** `Streams` checks the items and the end of each stream. These faults make sure that some are cut. */
export function streamFaults(soak) {
  const { streams, fleet, problems } = soak;

  const cutBy = (fault) => async (name) => {
    const stop = new AbortController();
    let acted;
    const { failure } = await streams.read(name, {
      items: 1_000_000,
      pauseMs: 80,
      signal: stop.signal,
      onOpen() {
        acted = fault(name).then(async (result) => {
          if (result !== false && !(await soak.clock.until(() => stop.signal.aborted, 2000)))
            problems.add(`a stream from ${name} did not end when it was cut`);
          stop.abort();
          return result !== false;
        });
      },
    });
    stop.abort();
    return failure !== undefined && ((await acted) ?? false);
  };

  async function hearLies(name) {
    const plan = { items: 5, timeout: PATIENT_MS };
    // The honest stream shows that the others fail for their lies alone.
    const { failure } = await streams.read(name, plan);
    if (failure) problems.add(`an honest stream from ${name} failed: ${failure}`);
    let heard = 0;
    for (const lie of LIES[name])
      if ((await streams.read(name, { ...plan, lie })).read > 0) heard++;
    return heard === LIES[name].length;
  }

  const falseEnds = Object.keys(LIES).map((name) => [
    `false ends from ${name}`,
    {
      on: [name],
      everyMs: name === 'liar-exec' ? 30_000 : 3000,
      holds: () => [name],
      act: hearLies,
    },
  ]);
  return {
    ...Object.fromEntries(falseEnds),
    'stream cut by a kill': {
      on: [...SINGLES, ...REMOTES, 'mcp'],
      effect: 'outage',
      everyMs: 15_000,
      // A reload could move the plugin to another process than the one that has the stream.
      holds: () => ['config'],
      act: cutBy((name) => kill(soak, name)),
    },
    'stream cut by a reset': {
      on: REMOTES,
      effect: 'outage',
      everyMs: 8000,
      act: cutBy(async (name) => (await fleet.remotes[name].spoil('reset')) > 0),
    },
    'stream cut by a reload': {
      on: RELOADED,
      effect: 'disturb',
      everyMs: 15_000,
      holds: () => ['config'],
      act: cutBy(async (name) => (await replace(soak, name, 'graceful')) === undefined),
    },
  };
}
