import { percent } from './checks/tally.js';

const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;
const list = (counts) =>
  Object.entries(counts)
    .map(([name, count]) => `${name} ${count}`)
    .join('; ');

export function printReport(soak, { seed, schedule, rows, judged, loaded, before, after }) {
  const { calls, streams, clock, figures, standings } = soak;
  const perSecond = (count) => (count / (loaded.wallMs / 1000)).toFixed(1);
  const change = (key, unit = 1) =>
    [before, after].map((at) => +(at[key] / unit).toFixed(1)).join(' to ');
  const share = (value) => (value === undefined ? 'not tried' : percent(value));
  console.table(rows);
  const lines = [
    `Seed ${seed}, ${seconds(loaded.wallMs)} under load, ${seconds(process.cpuUsage().user / 1000 + process.cpuUsage().system / 1000)} of CPU in the host.`,
    `Calls: ${calls.made}, ${perSecond(calls.made)} a second (${list(calls.outcomes)}).`,
    `Judged: ${judged} calls.`,
    `Successes with bytes: ${calls.methods.reverse}; with a callback: ${calls.methods.relay}.`,
    `Streams: ${streams.made}, with ${streams.items} items; ${streams.complete} whole, ${streams.cut} cut.`,
    `Faults: ${schedule.total}, ${perSecond(schedule.total)} a second (${list(schedule.counts)}).`,
    `Least served under overload: ${share(figures.leastOfCapacity)} of capacity.`,
    `Least prompt beside a slow or frozen member: ${share(figures.leastPrompt)} of calls.`,
    `Latest call: ${Math.round(calls.latestMs)} ms after its deadline. Longest block of the host: ${Math.round(clock.longestBlockMs)} ms.`,
    `Discounted: ${seconds(clock.starvedMs)} starved, ${seconds(clock.pausedMs)} paused, and ${calls.excused} calls that failed over such a time.`,
    `At rest: heap ${change('heap', 1e6)} MB beside code ${change('code', 1e6)} MB, descriptors ${change('descriptors')}, children ${change('children')}.`,
    ...Object.values(standings).flatMap(({ name, lastFailures }) =>
      lastFailures.map((failure) => `Last failure while ${name} was well: ${failure}`),
    ),
  ];
  console.log(lines.join('\n'));
}
