import { setTimeout as sleep } from 'node:timers/promises';
import { Tally } from '../checks/tally.js';
import { GROUPS } from '../fleet/names.js';
import { PROMPT_SHARE } from '../limits.js';
import { freeze } from './processes.js';

/** A member keeps its turn until its calls take ten ticks of 100 ms, which a busy host stretches. */
const SLOW_MS = 1900;
/** Callers that are stuck make few calls, so the group needs a few rounds of them to notice. */
const NOTICE_MS = 4000;
const FAULT_MS = 6000;
const CALLERS = 8;

/** The members' health checks are 30 s apart, so the group itself has to notice. */
export function memberFaults(soak) {
  const { manager, calls, clock, problems, random, figures } = soak;

  /** If the group went on using the member, these callers would all be stuck on it. */
  async function demandPromptCalls(kind) {
    const [noticedAt, until] = [clock.now() + NOTICE_MS, clock.now() + FAULT_MS];
    const tally = new Tally();
    const caller = async () => {
      while (clock.now() < until) {
        const start = clock.now();
        const { lostMs } = clock;
        const { failure } = await calls.make('trio');
        const isSlow = clock.now() - start >= 0.75 * SLOW_MS;
        const flaw = failure ?? (isSlow ? 'it waited for that member' : undefined);
        const isJudged = start >= noticedAt;
        if (isJudged && flaw && clock.excuses(lostMs)) calls.excused++;
        else if (isJudged) tally.add(flaw);
        await sleep(20);
      }
    };
    await Promise.all(Array.from({ length: CALLERS }, caller));
    tally.demand(PROMPT_SHARE, `calls to a group with a ${kind}`, problems);
    figures.leastPrompt = Math.min(figures.leastPrompt ?? 1, tally.share);
  }

  async function slowDown(member, delayMs) {
    const { failure } = await calls.make(member, { method: 'slowDown', delayMs, once: false });
    return failure === undefined;
  }

  // Only one member of three can be ejected at a time.
  const isReady = () =>
    !Object.values(manager.getMetrics().groups.trio.members).some(({ ejected }) => ejected);
  const onTheGroup = { on: ['trio'], effect: 'outage', everyMs: 40_000, isReady };
  return {
    'frozen member': {
      ...onTheGroup,
      act: () => freeze(soak, random.pick(GROUPS.trio), () => demandPromptCalls('frozen member')),
    },
    'slow member': {
      ...onTheGroup,
      async act() {
        const member = random.pick(GROUPS.trio);
        const isSlow = await slowDown(member, SLOW_MS);
        if (isSlow) await demandPromptCalls('slow member');
        if (!(await clock.until(() => slowDown(member, 0), FAULT_MS)))
          problems.add(`${member} could not be called after it had been slow`);
        return isSlow;
      },
    },
  };
}
