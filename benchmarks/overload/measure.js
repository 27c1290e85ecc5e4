import { setTimeout as sleep } from 'node:timers/promises';
import { nextMessage, start, stop } from '../processes.js';
import { PLOT_TIMEOUT_MS, reportOf, titleOf, traceOf } from './report.js';

/** All that eject outliers by default, which `consistent-hash` does not. */
const STRATEGIES = [
  'round-robin',
  'random',
  'least-connections',
  'least-latency',
  'weighted-random',
  'priority',
];
/** The plot's loads below those that the targets judge. */
const PLOT_FACTORS = [0.5, 0.9, 1.3];
/** A burst has work for this share of its timeout. */
const BURST_SHARE = 0.7;
/** Starting processes costs more CPU than a job does, so jobs start this far apart. */
const START_GAP_MS = 700;

/** Every combination of the lists' values, as objects with the same keys. */
const grid = (lists) =>
  Object.entries(lists).reduce(
    (rows, [key, values]) => rows.flatMap((row) => values.map((one) => ({ ...row, [key]: one }))),
    [{}],
  );

function jobsOf({ parts, transports: transport, timeouts: timeout, shape, ...options }) {
  const { contenders: contender, factors: factor, bytes, seconds, leadIn } = options;
  const of = (kind, lists, shared) => grid(lists).map((job) => ({ kind, ...job, ...shared }));
  const only = (name) => transport.filter((one) => one === name);
  const burstOf = (ms) => shape.slots * Math.floor((BURST_SHARE * ms) / shape.serviceMs);
  // Six groups share one host, so they use the transport that costs it least.
  const groups = (trouble, timeouts) =>
    of(
      'group',
      { transport: only('unix'), trouble, timeout: timeouts },
      { strategies: STRATEGIES },
    );
  const byPart = {
    sustained: of(
      'sustained',
      { transport, timeout, factor, contender },
      { shape, bytes, seconds, leadIn },
    ).filter((job) => job.contender === 'plugyard' || job.transport === 'http'),
    plot: of(
      'sustained',
      { transport: only('http'), timeout: [PLOT_TIMEOUT_MS], factor: PLOT_FACTORS, contender },
      { shape, bytes, seconds, leadIn, isOnlyForPlot: true },
    ),
    'keep-up': [
      ...of('together', { transport: only('exec') }),
      ...of('mix', { transport, timeout: [2000] }),
      ...of('burst', { transport, timeout }, { shape })
        .map((job) => ({ ...job, count: Math.min(10_000, burstOf(job.timeout)) }))
        .filter(({ count }) => count > 0),
    ],
    hung: of(
      'hung',
      { transport, timeout: options.hungTimeouts, served: [false, true] },
      { limitMs: 45_000 },
    ),
    group: [
      ...groups(['frozen'], timeout),
      ...groups(['failing', 'allFailing', 'allSlow'], [2000]),
    ],
  };
  return parts.flatMap((part) => byPart[part]);
}

/** Runs the jobs side by side, and gives each its `result`. */
async function runAll(jobs, { parallel, trace }) {
  const waiting = jobs.toSorted((a, b) => (b.timeout ?? 0) - (a.timeout ?? 0));
  let turn = Promise.resolve();
  const lane = async () => {
    for (let job; (job = waiting.shift());) {
      const starting = turn.then(() => start('overload/host.js', job, ['--expose-gc']));
      turn = starting.then(() => sleep(START_GAP_MS));
      const host = await starting;
      job.result = await nextMessage(host.child);
      await stop(host);
      console.error(`overload: ${titleOf(job)}`);
      if (trace && job.kind === 'sustained') console.log(traceOf(job));
    }
  };
  await Promise.all(Array.from({ length: parallel }, lane));
}

/** Gives the report as Markdown, whole and in two parts, its plot, and the number of missed targets. */
export async function measureOverload(options) {
  const jobs = jobsOf(options);
  if (jobs.length === 0) throw new Error('no run matches; peers run on http, and groups on unix');
  const sustained = jobs.filter(({ kind }) => kind === 'sustained');
  const probes = [...new Set(sustained.map(({ transport }) => transport))].map((transport) => ({
    kind: 'capacity',
    transport,
    shape: options.shape,
  }));
  await runAll(probes, options);
  for (const job of sustained)
    Object.assign(job, probes.find(({ transport }) => transport === job.transport).result);
  await runAll(
    jobs.filter(({ kind }) => kind !== 'group'),
    options,
  );
  // A group's job has five processes, whose start would disturb the seconds that others judge.
  await runAll(
    jobs.filter(({ kind }) => kind === 'group'),
    { parallel: Math.min(2, options.parallel) },
  );
  return reportOf([...probes, ...jobs], options);
}
