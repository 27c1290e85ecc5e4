// npm run soak -- [--seconds 20] [--seed 1] [--calls N] [--faults N]. See docs/soak.md.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Manager } from 'plugyard';
import { Calls } from './calls.js';
import { checkJournal, MOST_CALLS } from './checks/journal.js';
import { checkLeaks, children, measureAtRest } from './checks/leaks.js';
import { checkMetrics } from './checks/metrics.js';
import { Problems } from './checks/problems.js';
import { Standing } from './checks/standing.js';
import { Clock } from './clock.js';
import { faultsOf } from './faults/index.js';
import { configOf } from './fleet/config.js';
import { startFleet } from './fleet/fleet.js';
import { GROUPS, LEDGER, PACED } from './fleet/names.js';
import { EXCUSED_SHARE, FULL_RUN_SECONDS, SLACK_MS } from './limits.js';
import { readOptions } from './options.js';
import { soakPlugin } from './plugins/plugin.js';
import { seeded } from './random.js';
import { printReport } from './report.js';
import { Schedule } from './schedule.js';
import { Streams } from './streams.js';
import { startTraffic } from './traffic.js';

const WARM_UP_MS = 5000;
/** On a busy machine, a full run may go on for this long to get its time, and each kind of fault. */
const OVERTIME_MS = 240_000;
const ENDING_MS = 60_000;

const options = readOptions();
const clock = new Clock();
const problems = new Problems(clock);
process.exitCode = 1;

const folder = mkdtempSync(join(tmpdir(), 'plugyard-soak-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const fleet = await startFleet(folder);
const manager = new Manager({ logger: { debug() {}, info() {}, warn() {}, error() {} } });
await manager.loadFromConfig(configOf(fleet, {}), { watch: true });
for (const name of [LEDGER, 'local']) {
  const plugin = soakPlugin({ journal: fleet.journal, name });
  await manager.register(plugin, name === LEDGER ? {} : { can_call: [LEDGER] });
}
for (const event of ['uncaughtException', 'unhandledRejection', 'warning'])
  process.on(event, (error) => problems.add(`${event}: ${error?.stack}`));

const standings = {};
const random = seeded(options.seed + 1);
const soak = { manager, fleet, clock, problems, standings, random, editions: {}, figures: {} };
for (const name of PACED) standings[name] = new Standing(name, soak);
standings.group.members = GROUPS.group.map((name) => standings[name]);
const calls = (soak.calls = new Calls(soak));
const streams = (soak.streams = new Streams(soak));
const schedule = new Schedule(faultsOf(soak), soak, seeded(options.seed));

/** The time under load: by the wall and by `clock`. */
const loaded = { wallMs: 0, clockMs: 0 };

/** `isOver` gets the time so far, in both ways. Traffic goes on until the last fault has been got over. */
async function runUntil(isOver) {
  const start = { wallMs: performance.now(), clockMs: clock.now() };
  const stopTraffic = startTraffic(soak);
  await schedule.run(() => isOver(performance.now() - start.wallMs, clock.now() - start.clockMs));
  await clock.until(() => schedule.underWay.size === 0, ENDING_MS);
  let stopped = false;
  void stopTraffic().then(() => (stopped = true));
  loaded.clockMs += clock.now() - start.clockMs;
  loaded.wallMs += performance.now() - start.wallMs;
  await clock.until(() => stopped, ENDING_MS);
  if (calls.open + streams.open > 0)
    problems.add(`${calls.open} calls and ${streams.open} streams never ended`);
  for (const { kind, name } of schedule.underWay) problems.add(`${kind} on ${name} never ended`);
}

const hasTotals = () => calls.made >= options.calls && schedule.total >= options.faults;
let isFullRun = false;

function isOver(ms, clockMs) {
  isFullRun = ms >= FULL_RUN_SECONDS * 1000;
  if (calls.made > 0.99 * MOST_CALLS) return true;
  const isDue = ms >= options.seconds * 1000 || (options.calls + options.faults > 0 && hasTotals());
  const mayGoOn = isFullRun && ms < FULL_RUN_SECONDS * 1000 + OVERTIME_MS;
  const isWhole = schedule.missing.length === 0 && clockMs >= 0.75 * FULL_RUN_SECONDS * 1000;
  return isDue && (isWhole || !mayGoOn);
}

// Loading the libraries blocks the host, and is no part of the run.
clock.longestBlockMs = 0;
await runUntil((ms) => ms >= WARM_UP_MS);
const before = await measureAtRest(soak);
await runUntil(isOver);
const after = await measureAtRest(soak);

if (!hasTotals()) problems.add('the run ended before it had the calls and faults asked for');
if (isFullRun) {
  for (const kind of schedule.missing) problems.add(`no fault of this kind acted: ${kind}`);
  if (calls.methods.reverse === 0) problems.add('no call with bytes succeeded');
  if (calls.methods.relay === 0) problems.add('no call with a callback succeeded');
}
if (calls.latestMs > SLACK_MS)
  problems.add(`a call settled ${Math.round(calls.latestMs)} ms after its deadline`);
if (clock.longestBlockMs > SLACK_MS)
  problems.add(`the host was blocked for ${Math.round(clock.longestBlockMs)} ms`);
const rows = Object.fromEntries(
  PACED.map((name) => [name, standings[name].conclude(loaded.clockMs, isFullRun)]),
);
const judged = Object.values(rows).reduce((sum, row) => sum + row.judged, 0);
if (calls.excused > EXCUSED_SHARE * judged)
  problems.add(`too little was judged: ${judged} calls, beside ${calls.excused} that were excused`);
checkLeaks(before, after, problems);
await checkMetrics(soak);
printReport(soak, { seed: options.seed, schedule, rows, judged, loaded, before, after });

await manager.shutdown();
await fleet.stop();
if (children() > 0) problems.add('children outlived the shutdown');
checkJournal(fleet.journal, calls.told, problems);

console.log(problems.count === 0 ? 'The soak passed.' : `The soak FAILED:\n${problems}`);
process.exitCode = problems.count === 0 ? 0 : 1;
setTimeout(() => {
  console.log(`The soak FAILED: the process is held by ${process.getActiveResourcesInfo()}`);
  process.exit(1);
}, 5000).unref();
