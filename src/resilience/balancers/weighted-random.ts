import { anyOf, type Strategy } from './strategy.js';

/** A member of weight 0 is taken only when no other is left. */
export function weightedRandom(): Strategy {
  return (members) => {
    let point = Math.random() * members.reduce((total, { weight }) => total + weight, 0);
    return members.find(({ weight }) => (point -= weight) < 0) ?? anyOf(members);
  };
}
