import { openSync, readFileSync, writeSync } from 'node:fs';

export const MOST_CALLS = 2 ** 27;

/** What a caller was told of a call that the journal records. The last two are idempotent. */
export const Told = {
  succeeded: 1,
  didNotRun: 2,
  mayHaveRun: 3,
  crashedWorkers: 4,
  crashedSlowly: 5,
};

/** Gives a function with which a plugin records that it runs a call. The record outlives a kill. */
export function recorder(path) {
  const file = openSync(path, 'a');
  const entry = new Uint32Array(1);
  return (id) => {
    entry[0] = id;
    writeSync(file, entry);
  };
}

/** Lays what callers were told, by id, beside the plugins' own records. */
export function checkJournal(path, told, problems) {
  const runs = new Uint8Array(told.length);
  const entries = readFileSync(path);
  for (let at = 0; at < entries.length; at += 4) runs[entries.readUInt32LE(at)]++;
  const findings = {
    'a non-idempotent call ran twice': (times, what) => times > 1 && what < Told.crashedWorkers,
    'a non-idempotent call succeeded without running': (times, what) =>
      what === Told.succeeded && times === 0,
    'a non-idempotent call ran, though its caller was told that it had not': (times, what) =>
      what === Told.didNotRun && times > 0,
    'one request crashed more than two workers': (times, what) =>
      what === Told.crashedWorkers && times > 2,
    'one request crashed more than three workers, though only one attempt can have timed out': (
      times,
      what,
    ) => what === Told.crashedSlowly && times > 3,
  };
  for (const [finding, test] of Object.entries(findings)) {
    let count = 0;
    for (let id = 0; id < runs.length; id++) if (test(runs[id], told[id])) count++;
    if (count > 0) problems.add(`${count} times, ${finding}`);
  }
}
