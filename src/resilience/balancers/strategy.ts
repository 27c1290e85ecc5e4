import type { PeakEwma } from './peak-ewma.js';

/** A member as a strategy sees it. */
export interface Candidate {
  readonly name: string;
  readonly weight: number;
  readonly priority: number;
  /** Its place in the balancer's list. */
  readonly index: number;
  readonly load: { inFlight: number; readonly latency: PeakEwma };
}

/** Chooses one of the members that can take the call. There is at least one, in list order. */
export type Strategy = <Member extends Candidate>(
  members: readonly Member[],
  key: string | undefined,
) => Member;

/** Those members for which `score` is highest. */
export function best<Member>(members: readonly Member[], score: (member: Member) => number) {
  let winners: Member[] = [];
  let highest = -Infinity;
  for (const member of members) {
    const value = score(member);
    if (value > highest) [winners, highest] = [[member], value];
    else if (value === highest) winners.push(member);
  }
  return winners;
}

export function anyOf<Member>(members: readonly Member[]): Member {
  return members[Math.floor(Math.random() * members.length)] as Member;
}
