// npm run bench -- [--only HTTP] [--rounds 9] [--ms 200] [--quick] [--write] [--baseline DIR]
import { mkdtempSync, rmSync } from 'node:fs';
import { availableParallelism, cpus, tmpdir, totalmem } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { CASES } from './cases.js';
import { measureImport } from './import-time.js';
import { measureOverload } from './overload/measure.js';
import { optionsOf } from './overload/options.js';
import { nextMessage, start, stop } from './processes.js';
import { figure, median, table, targetsTable, withSpread } from './report.js';
import { measureStartup } from './startup.js';
import { writePages } from './write-pages.js';

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '9' },
    ms: { type: 'string', default: '200' },
    /** Only the load at which each target is judged. */
    quick: { type: 'boolean' },
    /** Puts the results into the manual. */
    write: { type: 'boolean' },
    /** A built checkout of another commit, whose plugyard joins each case as a peer. */
    baseline: { type: 'string' },
  },
});
const [rounds, ms] = [Number(flags.rounds), Number(flags.ms)];
const wanted = (name) => new RegExp(flags.only, 'i').test(name);
const WARM_UP_MS = 3000;
const LOADS = [200, 65_536].flatMap((bytes) => [1, 64].map((callers) => ({ bytes, callers })));
const SIZES = { 200: '200 B', 65_536: '64 KiB', 1_048_576: '1 MiB' };
const SAVE_TARGETS = { 1000: { liveMs: 250, blockedMs: 100 }, 10_000: { liveMs: 1000 } };
const MEASURES = {
  time: { unit: 'µs a call', of: ({ rate }) => 1e6 / rate },
  cpu: { unit: 'µs of host CPU a call', of: ({ cpu }) => cpu },
  rate: { unit: 'calls a second', of: ({ rate }) => rate },
};

const folder = mkdtempSync(join(tmpdir(), 'plugyard-bench-'));
const startServer = (transport) =>
  start('server.js', { transport, ...(transport === 'unix' && { path: join(folder, 's') }) });
const targets = [];
const rows = [];

async function runCase({
  name,
  server: transport,
  callers,
  payload = { bytes: 200 },
  contenders,
  targets: goals,
  onlyAtTarget,
}) {
  const server = transport && (await startServer(transport));
  const running = [];
  const enter = async (label, script, [module, factory, options]) => {
    const argument = [module, factory, { ...options, endpoint: server?.message }];
    running.push({ label, ...(await start(script, argument, ['--expose-gc'])) });
  };
  for (const [label, contender] of Object.entries(contenders))
    await enter(label, 'contender.js', contender);
  // An earlier commit may have neither the contender nor the payloads of the cases for values and streams.
  const [module, factory] = contenders.plugyard ?? [];
  if (flags.baseline && module === 'ours' && factory !== 'throughClient') {
    await enter(
      'baseline',
      resolve(flags.baseline, 'benchmarks/contender.js'),
      contenders.plugyard,
    );
    goals = [...goals, { peer: 'baseline', measure: transport ? 'cpu' : 'time', atMost: 1.1 }];
  }
  for (const load of onlyAtTarget || flags.quick ? [{ ...payload, callers }] : LOADS) {
    const judged = load.bytes === payload.bytes && load.callers === callers;
    console.error(`${name}: ${load.callers} callers, ${load.bytes} B`);
    const results = Object.fromEntries(running.map(({ label }) => [label, []]));
    // Round 0 warms up. The order turns round each time, so that drift favours nobody.
    for (let round = 0; round <= (judged ? 5 * rounds : rounds); round++) {
      for (const { label, child } of round % 2 ? running : running.toReversed()) {
        child.send({ ...load, isWarmUp: round === 0, ms: round === 0 ? WARM_UP_MS : ms });
        const result = await nextMessage(child);
        if (round > 0) results[label].push(result);
      }
    }
    for (const [label, list] of Object.entries(results)) {
      const cells = ['rate', 'cpu', 'p50', 'p99'].map((key) =>
        withSpread(list.map((one) => one[key])),
      );
      rows.push([name, SIZES[load.bytes], load.callers, label, ...cells]);
    }
    for (const { of = 'plugyard', measure, ...goal } of judged ? goals : []) {
      const [ours, theirs] = [of, goal.peer].map((label) =>
        results[label].map(MEASURES[measure].of),
      );
      targets.push({
        ...goal,
        name: of.replace('plugyard', name),
        unit: MEASURES[measure].unit,
        ours: median(ours),
        theirs: median(theirs),
        // Neighbouring rounds share the machine's state, so their ratio is steadier than that of the medians.
        ratio: median(ours.map((value, round) => value / theirs[round])),
      });
    }
  }
  await Promise.all([...running, ...(server ? [server] : [])].map(stop));
}

async function scaleTable() {
  const server = await startServer('http');
  const scaleRows = [];
  for (const count of [10, 100, 1000, 10_000]) {
    console.error(`scale: ${count} plugins`);
    const run = await start('scale.js', { count, endpoint: server.message }, ['--expose-gc']);
    await stop(run);
    const { loadMs, heapBytes, reloadMs, saveMs, blockedMs } = run.message;
    const judged = (ms, mostMs) =>
      mostMs === undefined
        ? figure(ms)
        : `${figure(ms)} (target ${figure(mostMs)}: ${ms <= mostMs ? 'met' : '**missed**'})`;
    // Against a few plugins, the heap's own noise is larger than they are.
    const heap = count < 100 ? '-' : figure(heapBytes / count / 1024);
    scaleRows.push([
      figure(count),
      figure(loadMs),
      heap,
      figure(reloadMs),
      judged(saveMs, SAVE_TARGETS[count]?.liveMs),
      judged(blockedMs, SAVE_TARGETS[count]?.blockedMs),
    ]);
  }
  await stop(server);
  const heads = [
    'Plugins',
    'Load, ms',
    'Heap of an idle plugin, KiB',
    'One-plugin reload, ms',
    'From save to live, ms',
    'Longest stall meanwhile, ms',
  ];
  return table(heads, scaleRows);
}

async function onDemandTable() {
  const onDemandRows = [];
  for (const [when, count] of [
    ['on-demand', 500],
    ['at-load', 10],
  ]) {
    const run = await start('on-demand.js', { count, start: when }, ['--expose-gc']);
    await stop(run);
    const { loadMs, heapBytes, processes, processBytes, firstCallMs } = run.message;
    const figures = [
      count,
      loadMs,
      heapBytes / count / 1024,
      processes,
      processBytes / 2 ** 20,
      firstCallMs,
    ];
    onDemandRows.push([`\`${when}\``, ...figures.map(figure)]);
  }
  const heads = [
    '`start`',
    'Plugins',
    'First load, ms',
    'Heap a plugin, KiB',
    'Processes',
    'Their memory, MiB',
    'First call, ms',
  ];
  return table(heads, onDemandRows);
}

for (const one of CASES) if (wanted(one.name)) await runCase(one);
if (wanted('stream memory')) {
  const run = await start('stream-memory.js', {});
  await stop(run);
  for (const [side, samples] of Object.entries(run.message)) {
    const peakOf = (quarter) =>
      Math.max(...samples.filter((_, i) => Math.floor((4 * i) / samples.length) === quarter));
    const [ours, theirs] = [peakOf(3), peakOf(0)].map((bytes) => bytes / 2 ** 20);
    targets.push({
      name: `${side} in the last quarter of a slowly read 1 GB stream`,
      peer: 'its first quarter',
      unit: 'MiB held at most',
      ours,
      theirs,
      ratio: ours / theirs,
      atMost: 1.2,
    });
  }
}
if (wanted('start')) {
  const times = await measureStartup(5 * rounds);
  const [ours, theirs] = [median(times.ours), median(times.empty)];
  targets.push({
    name: 'start of an SDK plugin',
    peer: 'an empty script',
    unit: 'ms',
    ours,
    theirs,
    ratio: ours / theirs,
    atMost: 1.6,
  });
}
if (wanted('import')) {
  const times = measureImport(5 * rounds);
  const [ours, theirs] = [median(times.ours), median(times.peers)];
  const peer = 'opossum, p-retry and prom-client';
  targets.push({
    name: 'import',
    peer,
    unit: 'ms',
    ours,
    theirs,
    ratio: ours / theirs,
    atMost: 1.25,
  });
}
const scale = wanted('scale') ? await scaleTable() : '';
const sleeping = wanted('on demand') ? await onDemandTable() : '';
rmSync(folder, { recursive: true });
const overload = wanted('overload')
  ? await measureOverload(optionsOf({ quick: flags.quick }))
  : undefined;

const machine = `${availableParallelism()} cores of ${cpus()[0].model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB, ${process.platform} ${process.arch}, Node ${process.versions.node}`;
const loadHeads = [
  'Case',
  'Payload',
  'Callers',
  'Contender',
  'Calls a second',
  'Host CPU a call, µs',
  'p50, µs',
  'p99, µs',
];
/** A section that was not measured is left out, and stays on the page as it is. */
const sections = {
  targets: targets.length > 0 && `Measured on ${machine}.\n\n${targetsTable(targets)}`,
  scale,
  sleeping: sleeping && `Measured on ${machine}.\n\n${sleeping}`,
  overload: overload && `Measured on ${machine}. ${overload.summary}`,
  'overload-runs': overload?.runs,
  loads: rows.length > 0 && table(loadHeads, rows),
};
console.log(Object.values(sections).filter(Boolean).join('\n\n'));
if (flags.write) writePages(sections, overload?.plot);
