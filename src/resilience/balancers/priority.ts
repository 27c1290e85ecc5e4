import { roundRobin } from './round-robin.js';
import { best, type Strategy } from './strategy.js';

/** Takes the highest priority. Equals take turns. */
export function priority(): Strategy {
  const inTurn = roundRobin();
  return (members, key) =>
    inTurn(
      best(members, (member) => member.priority),
      key,
    );
}
