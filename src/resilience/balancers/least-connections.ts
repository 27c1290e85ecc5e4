import { roundRobin } from './round-robin.js';
import { best, type Strategy } from './strategy.js';

/** Takes the one with the fewest calls in flight. Equals take turns. */
export function leastConnections(): Strategy {
  const inTurn = roundRobin();
  return (members, key) =>
    inTurn(
      best(members, ({ load }) => -load.inFlight),
      key,
    );
}
