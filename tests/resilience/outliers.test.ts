import { describe, expect, test } from 'vitest';
import { seedRandom } from '../support/managers.js';
import { failing, frozen, mix, simulatedGroup, steady } from '../support/simulated-group.js';
import { sized } from '../support/size.js';

const SEEDS = Array.from(
  { length: Number(process.env.SEEDS ?? sized(1, 2)) },
  (_, index) => index + 1,
);
const STRATEGIES = [
  'round-robin',
  'random',
  'least-connections',
  'least-latency',
  'weighted-random',
  'consistent-hash',
  'priority',
];
const LOADS = {
  '100 calls a second': (group) => group.openLoop(100),
  '8 callers': (group) => group.closedLoop(8),
};
const well = steady(10);
const noisy = () => ({ ms: 5 * Math.exp(6 * Math.random() ** 3), result: 'good' });

/** Runs `scene` with each seed, and gives the seeds for which it returned something. */
function problemsOf(scene) {
  return SEEDS.flatMap((seed) => {
    seedRandom(Math.imul(seed, 0x9e3779b1));
    const problem = scene();
    return problem ? [`seed ${seed}: ${JSON.stringify(problem)}`] : [];
  });
}

describe.each(STRATEGIES)('under %s', (strategy) => {
  describe.each(sized(['100 calls a second'], Object.keys(LOADS)))('with %s', (load) => {
    const started = (behaviour, options?) => {
      const group = simulatedGroup(strategy, behaviour, options);
      LOADS[load](group);
      return group;
    };

    test.each([
      ['is frozen', frozen],
      ['fails two calls in three', failing(2 / 3)],
    ])('a member that %s gets under 2%% of the calls after 3 s', (_, fault) => {
      const problems = problemsOf(() => {
        const { clock, members, shareOf, picksIn, ejections } = started(well);
        clock.runUntil(2000);
        members[0].behaviour = fault;
        clock.runUntil(70_000);
        // All 8 callers are already with the first in priority, and stay until they time out.
        const trapped = strategy === 'priority' && load === '8 callers' && fault === frozen;
        const from = trapped ? 32_000 : 5000;
        const shares = [shareOf(members[0], from, from + 10_000), shareOf(members[0], from)];
        const calls = picksIn(from, from + 10_000).length;
        const blamed = ejections.some(({ name }) => name !== 'm0');
        return (blamed || calls < 500 || shares.some((share) => share >= 0.02)) && [calls, shares];
      });
      expect(problems).toEqual([]);
    });

    test.each([
      ['fail two calls in three', failing(2 / 3)],
      ['fail one call in four', failing(1 / 4)],
      ['fail fast and succeed slowly', failing(1 / 2, steady(700))],
      ['are frozen', frozen],
      ['take 3 s', steady(3000)],
      ['have noisy latency', noisy],
      ['take 1 ms or 1 s', mix(0.5, steady(1), steady(1000))],
      ['now and then take 5 s', mix(0.97, steady(5), steady(5000))],
    ])('none is ejected while, or after, all members %s', (_, shared) => {
      const problems = problemsOf(() => {
        const { clock, setAll, ejections } = started(well);
        clock.runUntil(2000);
        setAll(shared);
        clock.runUntil(40_000);
        setAll(well);
        clock.runUntil(70_000);
        return ejections[0];
      });
      expect(problems).toEqual([]);
    });

    test.each([30_000, 200])(
      'pauses of the host eject none, with a timeout of %i ms',
      (timeoutMs) => {
        const problems = problemsOf(() => {
          const { clock, ejections } = started(steady(50), { timeoutMs });
          for (const ms of [400, 1200, 1200, 1200, 5000, 40_000]) {
            clock.runUntil(clock.now + 300);
            clock.pause(ms);
          }
          clock.runUntil(clock.now + 5000);
          return ejections[0];
        });
        expect(problems).toEqual([]);
      },
    );

    test('an ejected member that is well again gets its whole share back', () => {
      const problems = problemsOf(() => {
        const { clock, members, shareOf, ejections } = started(well, { timeoutMs: 5000 });
        clock.runUntil(10_000);
        members[0].behaviour = frozen;
        clock.runUntil(20_000);
        members[0].behaviour = well;
        // least-latency forgets slowly, if it steered away before there was cause to eject.
        const from = strategy === 'least-latency' ? 120_000 : 50_000;
        clock.runUntil(from + 20_000);
        const ratio = shareOf(members[0], from) / shareOf(members[0], 0, 10_000);
        return !(ratio > 0.75) && [ratio, ejections];
      });
      expect(problems).toEqual([]);
    });
  });

  test.each([0.2, 2])('%d calls a second to equal members eject none', (perSecond) => {
    const problems = problemsOf(() => {
      const group = simulatedGroup(strategy, failing(0.2, mix(0.7, steady(1), steady(2000))));
      group.openLoop(perSecond);
      group.clock.runUntil(1_800_000);
      return group.ejections[0];
    });
    expect(problems).toEqual([]);
  });
});

function running(strategy, options?) {
  seedRandom();
  const group = simulatedGroup(strategy, well, options);
  group.openLoop(200);
  group.clock.runUntil(1000);
  return group;
}

test('the ejection time doubles up to 30 s, and starts again after a minute of health', () => {
  const { clock, members, ejections } = running('round-robin');
  members[0].behaviour = failing(1);
  clock.runUntil(80_000);
  expect(ejections.map(({ forMs }) => forMs)).toEqual([5000, 10_000, 20_000, 30_000, 30_000]);
  members[0].behaviour = well;
  clock.runUntil(180_000);
  members[0].behaviour = failing(1);
  clock.runUntil(183_000);
  expect(ejections.slice(5).map(({ forMs }) => forMs)).toEqual([5000]);
});

test('traffic returns in steps that double', () => {
  const { clock, members, ejections, shareOf } = running('priority');
  members[0].behaviour = failing(1);
  clock.runUntil(3000);
  members[0].behaviour = well;
  clock.runUntil(15_000);
  const back = ejections[0].at + 5000;
  for (const [step, share] of [1 / 16, 1 / 8, 1 / 4, 1 / 2, 1].entries()) {
    const from = back + 1000 * step;
    expect(shareOf(members[0], from + 200, from + 1000)).toBeCloseTo(share, 1);
  }
});

test.each([2, 3, 4, 5])('at most half of %i members are out', (size) => {
  const { clock, members } = running('round-robin', { size });
  for (const member of members.slice(1)) member.behaviour = failing(1);
  const counts = [];
  while (clock.now < 60_000) {
    clock.runUntil(clock.now + 100);
    counts.push(members.filter(({ standing }) => standing.ejected).length);
  }
  expect(Math.max(...counts)).toBe(Math.floor(size / 2));
});

test.each(['round-robin', 'least-connections', 'priority'])(
  'under %s two bad members of four are both ejected',
  (strategy) => {
    const { clock, members } = running(strategy);
    members[0].behaviour = members[1].behaviour = failing(2 / 3);
    clock.runUntil(5000);
    expect(members.map(({ standing }) => standing.ejected)).toEqual([true, true, false, false]);
  },
);

test.each([
  ['hangs on half of its calls', mix(0.5, frozen, well)],
  ['takes 5 s', steady(5000)],
])('a member that %s is ejected', (_, fault) => {
  const { clock, members, ejections } = running('round-robin');
  members[0].behaviour = fault;
  clock.runUntil(4000);
  expect(ejections).toMatchObject([{ name: 'm0' }]);
});

test.each([2, 3, 4])(
  'a frozen member of %i leaves some of 8 callers free, despite noise',
  (size) => {
    const problems = problemsOf(() => {
      const group = simulatedGroup('round-robin', mix(0.98, steady(1), steady(40)), { size });
      group.closedLoop(8);
      group.clock.runUntil(500);
      group.members[0].behaviour = frozen;
      group.clock.runUntil(5000);
      return group.picksIn(4000).length < 200 && 'the group has stalled';
    });
    expect(problems).toEqual([]);
  },
);

test('weights hold among members with noisy latency', () => {
  seedRandom();
  const { clock, members, closedLoop, shareOf } = simulatedGroup('weighted-random', noisy);
  closedLoop(8);
  clock.runUntil(120_000);
  expect(shareOf(members[0], 0)).toBeCloseTo(0.4, 1);
});

test('a member that is slower, but does not stall, keeps its turn', () => {
  const { clock, members, ejections, shareOf } = running('round-robin');
  members[0].behaviour = steady(300);
  clock.runUntil(30_000);
  expect(ejections).toEqual([]);
  expect(shareOf(members[0], 5000)).toBeCloseTo(0.25, 2);
});

test('a member that turns slow while a peer is being taken back traps few callers, and is ejected', () => {
  seedRandom();
  const { clock, members, closedLoop, ejections, picksIn } = simulatedGroup('round-robin', well, {
    size: 3,
  });
  const slow = () => ({ ms: 1500, result: 'good' });
  closedLoop(8);
  clock.runUntil(2000);
  members[0].behaviour = slow;
  clock.runUntil(6000);
  members[0].behaviour = well;
  while (members[0].standing.ejected) clock.runUntil(clock.now + 10);
  clock.runUntil(clock.now + 200);

  const from = clock.now;
  members[2].behaviour = slow;
  clock.runUntil(from + 4000);
  // Half of the callers could make 200 calls in that time.
  expect(picksIn(from + 500, from + 1000).length).toBeGreaterThan(100);
  expect(ejections.map(({ name }) => name)).toEqual(['m0', 'm2']);
});

test('standbys get no calls for impatient callers, a burst of failures or mixed latency', () => {
  const { clock, members, call, shareOf } = running('priority');
  while (clock.now < 3000) {
    for (let i = 0; i < 20; i++) call(undefined, 1);
    clock.runUntil(clock.now + 50);
  }
  members[0].behaviour = failing(1);
  for (let i = 0; i < 100; i++) call();
  members[0].behaviour = mix(0.5, steady(1), steady(1000));
  clock.runUntil(30_000);
  expect(shareOf(members[0], 0)).toBe(1);
});

test('a standby that once failed along with the first member can take over later', () => {
  const { clock, members, setAll, ejections } = running('priority', { size: 2 });
  setAll(failing(1));
  clock.runUntil(5000);
  setAll(well);
  clock.runUntil(20_000);
  members[0].behaviour = failing(2 / 3);
  clock.runUntil(23_000);
  expect(ejections).toMatchObject([{ name: 'm0' }]);
});

test('a group that shrinks takes back the members that are now more than half', () => {
  const { clock, detector, members } = running('round-robin');
  members[0].behaviour = members[1].behaviour = failing(1);
  clock.runUntil(3000);
  detector.setMembers(members.slice(0, 3));
  expect(members.filter(({ standing }) => standing.ejected)).toHaveLength(1);
});

test('the timer stops when the calls do', () => {
  const { clock, call } = simulatedGroup('round-robin', well);
  call();
  expect(clock.timers.size).toBe(1);
  clock.runUntil(200);
  expect(clock.timers.size).toBe(0);
});
