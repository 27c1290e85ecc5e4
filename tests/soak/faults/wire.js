import { REMOTES, TARGETS } from '../fleet/names.js';
import { withCallsInFlight } from './processes.js';

export function wireFaults(soak) {
  const { fleet, calls, random } = soak;
  const spoil = (fault) => (name) =>
    withCallsInFlight(
      soak,
      name,
      async () => (await fleet.remotes[name].spoil(fault, random.int(600))) > 0,
    );
  const garbleStdout = (name) => calls.many(4, name, { mood: 'garble' });
  const outage = { on: REMOTES, effect: 'outage', overlaps: true };
  return {
    reset: { ...outage, everyMs: 1500, act: spoil('reset') },
    stall: { ...outage, everyMs: 2000, act: spoil('stall') },
    garbage: {
      ...outage,
      on: TARGETS,
      everyMs: 2000,
      act: (name) => (name in fleet.remotes ? spoil('garble')(name) : garbleStdout(name)),
    },
  };
}
