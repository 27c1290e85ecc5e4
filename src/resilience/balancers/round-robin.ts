import type { Strategy } from './strategy.js';

/** Takes the one that has waited longest, so turns stay even while members come and go. */
export function roundRobin(): Strategy {
  const lastTurn: number[] = [];
  let turn = 0;
  return (members) => {
    const next = members.reduce((oldest, member) =>
      (lastTurn[member.index] ?? 0) < (lastTurn[oldest.index] ?? 0) ? member : oldest,
    );
    lastTurn[next.index] = ++turn;
    return next;
  };
}
