// Holds the results against the targets, and prints both.
import { figure, table } from '../report.js';
import { bulkheadFor } from './clients.js';
import { TRANSPORTS } from './options.js';
import { plotOf } from './plot.js';

export const PLOT_TIMEOUT_MS = 2000;
const MIB = 2 ** 20;
/** A pause this long takes a tenth of a second's successes. */
const BUSY_LAG_MS = 100;
const percent = (share) => `${figure(100 * share)}%`;
const time = (ms) => (ms < 1000 ? `${figure(ms)} ms` : `${figure(ms / 1000)} s`);
const mib = (bytes) => (bytes / MIB).toFixed(1);
const codes = (failures) =>
  Object.entries(failures)
    .map(([code, count]) => `${code} ${count.toLocaleString('en-US')}`)
    .join(', ') || 'none';
const noneFailed = ({ failures }) => Object.keys(failures).length === 0;
const isJudged = ({ kind, isOnlyForPlot }) => kind === 'sustained' && !isOnlyForPlot;
const isOurs = (job) => isJudged(job) && job.contender === 'plugyard';
const isKind = (name) => (job) => job.kind === name;
const isTrouble = (name) => (job) => job.trouble === name;

/** Each has a short name, its text, the runs that it judges, and the test of a run's result. */
const TARGETS = [
  ['mean', 'Successes are 90% of capacity or more, on average', isOurs, (r) => r.mean >= 0.9],
  ['worst second', 'The same in every second', isOurs, (r) => r.worst >= 0.9],
  ['breaker', 'The breaker stays closed', isOurs, (r) => r.opened === 0],
  [
    'workers',
    'No worker is killed',
    (job) => isOurs(job) && job.transport === 'exec',
    (r) => r.killed === 0,
  ],
  [
    'heap',
    'The heap grows by at most 64 MiB, and keeps at most 8 MiB',
    isOurs,
    (r) => r.heapGrowth <= 64 * MIB && r.heapKept <= 8 * MIB,
  ],
  [
    'recovery',
    'With timeouts up to 2 s, latency is normal within 3 s',
    (job) => isOurs(job) && job.timeout <= 2000,
    (r) => r.recoveryMs <= 3000,
  ],
  [
    'together',
    '2,000 calls of 1 s to a subprocess all succeed within 1.5 s',
    isKind('together'),
    (r) => noneFailed(r) && r.lastMs <= 1500,
  ],
  ['mix', 'A mix of 1 ms and 1 s calls loses none', isKind('mix'), noneFailed],
  ['burst', 'A burst that fits its deadlines loses none', isKind('burst'), noneFailed],
  ['opens', 'A hung plugin opens its breaker', isKind('hung'), (r) => r.openedMs !== undefined],
  ['share', 'A frozen member gets under 2% after 3 s', isTrouble('frozen'), (r) => r.share < 0.02],
  [
    'share',
    'A member that fails two in three gets under 2% after 3 s',
    isTrouble('failing'),
    (r) => r.share < 0.02,
  ],
  [
    'gap',
    'Of equally bad or slow members, none is passed over for 80 calls in a row',
    (job) => job.trouble?.startsWith('all'),
    (r) => r.gap < 80,
  ],
].map(([name, text, judges, isMet]) => ({ name, text, judges, isMet }));

function verdictOf(run) {
  const targets = TARGETS.filter(({ judges }) => judges(run));
  const missed = targets.filter(({ isMet }) => !isMet(run.result)).map(({ name }) => name);
  if (targets.length === 0) return '-';
  return missed.length === 0 ? 'met' : `**missed**: ${missed.join(', ')}`;
}

const KEEP_UP = {
  together: () => '1 s calls at once',
  mix: ({ fastMs }) => `1 ms and 1 s calls; median of the short: ${time(fastMs)}`,
  burst: () => 'a burst',
};
const TROUBLES = {
  frozen: 'one is frozen',
  failing: 'one fails two in three',
  allFailing: 'all fail two in three',
  allSlow: 'all are slow',
};

/** For each table, the kinds of run that it shows and its columns after the transport and timeout. */
const TABLES = [
  {
    kinds: ['sustained'],
    columns: {
      Load: (_, { factor }) => `${factor}×`,
      Contender: (_, { contender }) => contender,
      Mean: (r) => percent(r.mean),
      'Worst second': (r) => percent(r.worst),
      'Breaker opened': (r) => r.opened,
      'Workers killed': (r, { transport }) => (transport === 'exec' ? r.killed : '-'),
      'Heap grown / kept, MiB': (r) => `${mib(r.heapGrowth)} / ${mib(r.heapKept)}`,
      'Normal after': (r) =>
        r.recoveryMs === undefined ? `over ${time(r.afterMs - 1000)}` : time(r.recoveryMs),
      Failures: (r) => codes(r.failures),
      Lag: (r) => time(r.lagMs),
    },
  },
  {
    kinds: Object.keys(KEEP_UP),
    columns: {
      'A plugin that keeps up': (r, { kind }) => KEEP_UP[kind](r),
      Calls: (r) => r.calls.toLocaleString('en-US'),
      'Last reply': (r) => time(r.lastMs ?? Infinity),
      Failures: (r) => codes(r.failures),
      Lag: (r, { kind }) => (kind === 'mix' ? time(r.lagMs) : '-'),
    },
  },
  {
    kinds: ['hung'],
    columns: {
      'The plugin hangs': (_, { served }) => (served ? 'after serving' : 'from the start'),
      'Breaker open after': (r, { limitMs }) =>
        r.openedMs === undefined ? `over ${time(limitMs)}` : time(r.openedMs),
    },
  },
  {
    kinds: ['group'],
    columns: {
      'Of four members': (_, { trouble }) => TROUBLES[trouble],
      Strategy: (r) => r.strategy,
      'Its share after 3 s': (r, { trouble }) =>
        trouble.startsWith('all') ? '-' : percent(r.share),
      'Most calls that passed a member by': (r) => r.gap,
      'Breakers opened': (r) => r.opened,
      Failures: (r) => codes(r.failures),
      Lag: (r) => time(r.lagMs),
    },
  },
];

function tableOf({ kinds, columns }, runs) {
  const rows = runs
    .filter(({ kind }) => kinds.includes(kind))
    .map((run) => [
      TRANSPORTS[run.transport],
      run.timeout ? time(run.timeout) : 'default',
      ...Object.values(columns).map((cell) => cell(run.result, run)),
      verdictOf(run),
    ]);
  return (
    rows.length > 0 && table(['Transport', 'Timeout', ...Object.keys(columns), 'Targets'], rows)
  );
}

function settingOf(runs, { shape }) {
  const capacities = runs
    .filter(isKind('capacity'))
    .map(
      ({ transport, result }) =>
        `${TRANSPORTS[transport]} ${figure(result.rate)} and ${time(result.normalMs)}`,
    );
  const { limit, queue } = bulkheadFor(shape);
  const jitter = shape.jitter > 0 ? ` ±${percent(shape.jitter)}` : '';
  return [
    `The server's slots and service time: ${shape.slots} × ${time(shape.serviceMs)}${jitter}.`,
    capacities.length > 0 &&
      `Measured calls a second and normal latency: ${capacities.join('; ')}.`,
    runs.some(({ contender }) => contender?.startsWith('cockatiel')) &&
      `The bulkhead lets ${limit} calls through, and queues ${queue}.`,
  ]
    .filter(Boolean)
    .join(' ');
}

/** Each contender's mean share of capacity on HTTP. */
function besidePeers(runs) {
  const onHttp = runs.filter((run) => isJudged(run) && run.transport === 'http');
  const loadOf = ({ factor, timeout }) => `${factor}×, timeout ${time(timeout)}`;
  const contenders = [...new Set(onHttp.map(({ contender }) => contender))];
  const rows = [...new Set(onHttp.map(loadOf))].map((load) => [
    load,
    ...onHttp.filter((run) => loadOf(run) === load).map(({ result }) => percent(result.mean)),
  ]);
  return rows.length > 0 && table(['Share of capacity served on HTTP', ...contenders], rows);
}

export function reportOf(jobs, options) {
  // A group's job has a result for each strategy.
  const runs = jobs.flatMap((job) => [job.result].flat().map((result) => ({ ...job, result })));
  const tallies = TARGETS.map(({ text, judges, isMet }) => {
    const judged = runs.filter(judges);
    return { text, of: judged.length, met: judged.filter(({ result }) => isMet(result)).length };
  }).filter(({ of }) => of > 0);
  const summary = table(
    ['Target', 'Runs that meet it', 'Result'],
    tallies.map(({ text, of, met }) => [
      text,
      `${met} of ${of}`,
      met === of ? 'met' : '**missed**',
    ]),
  );
  const late = runs.filter(({ result }) => result.lagMs > BUSY_LAG_MS).length;
  const warning =
    late > 0 &&
    `**The machine was busy:** in ${late} runs, calls left over ${time(BUSY_LAG_MS)} late, which can cause a miss. Try a lower \`--parallel\`.`;
  const parts = [
    settingOf(runs, options),
    summary,
    warning,
    ...TABLES.map((one) => tableOf(one, runs)),
  ];
  const missed = tallies.filter(({ of, met }) => met < of).length;
  const join = (list) => list.filter(Boolean).join('\n\n');
  const plotted = runs.filter(
    ({ kind, transport, timeout }) =>
      kind === 'sustained' && transport === 'http' && timeout === PLOT_TIMEOUT_MS,
  );
  return {
    plot: plotted.some(({ isOnlyForPlot }) => isOnlyForPlot) ? plotOf(plotted) : undefined,
    text: join(parts),
    summary: join([...parts.slice(0, 3), besidePeers(runs)]),
    runs: join(parts.slice(3)),
    missed,
  };
}

export const titleOf = ({ kind, transport, contender, factor, trouble, timeout }) =>
  [kind, TRANSPORTS[transport], contender, factor && `${factor}×`, TROUBLES[trouble]]
    .concat(timeout && `timeout ${time(timeout)}`)
    .filter(Boolean)
    .join(', ');

/** A line for each second. Calls are offered in the second they start, and else counted as they end. */
export function traceOf(job) {
  const cells = (...values) => values.map((value) => String(value).padStart(10)).join('');
  const lines = job.result.perSecond.map(
    ({ offered, succeeded, p50, failures }, i) =>
      `${cells(i + 1, offered, succeeded, p50 === undefined ? '-' : time(p50))}  ${codes(failures)}`,
  );
  const heads = `${cells('second', 'offered', 'succeeded', 'p50')}  failed`;
  return [titleOf(job), heads, ...lines, ''].join('\n');
}
