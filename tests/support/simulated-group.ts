import { LoadBalancer } from '../../src/resilience/balancers/load-balancer.js';
import { OutlierDetector } from '../../src/resilience/outliers/outlier-detector.js';
import { Standing } from '../../src/resilience/outliers/standing.js';
import { simulatedClock } from './simulated-clock.js';

// A behaviour gives the time and the result of one call.
export const steady = (ms) => () => ({ ms: ms * (0.8 + 0.4 * Math.random()), result: 'good' });
export const frozen = () => ({ ms: Infinity });
export const mix = (share, one, other) => () => (Math.random() < share ? one() : other());
export const failing = (share, otherwise = steady(10)) =>
  mix(share, () => ({ ms: 2, result: 'bad' }), otherwise);

/**
 * The detector and a balancer in front of simulated members, on a clock of their own. Use it after
 * `seedRandom`. The first member has the highest priority and the largest weight.
 */
export function simulatedGroup(strategy, behaviour, { size = 4, timeoutMs = 30_000 } = {}) {
  const clock = simulatedClock();
  const members = Array.from({ length: size }, (_, index) => ({
    name: `m${index}`,
    priority: -index,
    weight: index === 0 ? 2 : 1,
    standing: new Standing(),
    behaviour,
  }));
  const balancer = new LoadBalancer(strategy, members);
  const [picks, ejections] = [[], []];
  const detector = new OutlierDetector({
    ejected: ({ name }, ejection) => ejections.push({ name, ...ejection, at: clock.now }),
    returned: (member) => balancer.forgetLatency(member),
  });
  detector.setMembers(members);

  function call(then?, limitMs = timeoutMs) {
    const lease = balancer.pickAmong(detector.narrow(members), undefined);
    const { member, startedAt } = lease;
    const watched = detector.watch.begin(member.standing, startedAt);
    const { ms, result } = member.behaviour();
    picks.push({ member, at: startedAt });
    clock.after(Math.min(ms, limitMs), () => {
      const ended = ms > limitMs || clock.now > startedAt + limitMs ? 'abandoned' : result;
      detector.watch.end(watched, ended, clock.now);
      lease.release(ended === 'good' ? 'success' : 'failure');
      then?.();
    });
  }

  const picksIn = (from, to = Infinity) => picks.filter(({ at }) => at >= from && at < to);
  return {
    clock,
    detector,
    members,
    ejections,
    call,
    picksIn,
    shareOf: (member, from, to?) =>
      picksIn(from, to).filter((pick) => pick.member === member).length / picksIn(from, to).length,
    setAll: (next) => members.forEach((member) => (member.behaviour = next)),
    openLoop(perSecond) {
      const arrive = () => {
        call();
        clock.after((-Math.log(1 - Math.random()) * 1000) / perSecond, arrive);
      };
      arrive();
    },
    closedLoop(callers) {
      const again = () => call(again);
      for (let i = 0; i < callers; i++) again();
    },
  };
}
