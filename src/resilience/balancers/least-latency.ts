import type { Candidate, Strategy } from './strategy.js';

/** Keeps calls in flight in the cost of a member whose latency is not known yet. */
const FLOOR_MS = 0.01;

/** The cheaper of two at random. Always taking the cheapest would send every host to the same one. */
export function leastLatency(): Strategy {
  return <Member extends Candidate>(members: readonly Member[]) => {
    const first = Math.floor(Math.random() * members.length);
    const offset = 1 + Math.floor(Math.random() * (members.length - 1));
    const one = members[first] as Member;
    const other = members[(first + offset) % members.length] as Member;
    const now = performance.now();
    // Until a member's first call ends, it is taken to be as slow as its rival.
    const cost = ({ load }: Candidate, rival: Candidate) => {
      const untested = !load.latency.observed && load.inFlight > 0;
      const latency = (untested ? rival.load : load).latency.value(now);
      return Math.max(latency, FLOOR_MS) * (load.inFlight + 1);
    };
    return cost(one, other) <= cost(other, one) ? one : other;
  };
}
