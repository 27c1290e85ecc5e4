import { LEDGER } from '../fleet/names.js';

/** Compares the metrics with what callers and readers saw. Only plugins call the ledger. */
export async function checkMetrics({ manager, calls, streams, problems }) {
  const lines = (await manager.metricsText()).split('\n');
  const total = (metric, label = '') =>
    lines
      .filter((line) => line.startsWith(`plugyard_${metric}{`) && line.includes(label))
      .filter((line) => !line.includes(`plugin="${LEDGER}"`))
      .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0);
  const expect = (count, metric, label = '') => {
    const counted = total(metric, label);
    if (counted !== count)
      problems.add(`the metrics do not add up: ${metric}{${label}} is ${counted}, not ${count}`);
  };

  for (const outcome of Object.keys({ ...calls.outcomes, ...streams.starts })) {
    const count = (calls.outcomes[outcome] ?? 0) + (streams.starts[outcome] ?? 0);
    expect(count, 'requests_total', `outcome="${outcome}"`);
  }
  expect(calls.made + streams.made, 'requests_total');
  expect(calls.made + streams.made, 'request_duration_seconds_count');
  expect(streams.items, 'stream_items_total');
  expect(streams.complete, 'streams_total', 'outcome="success"');
  expect(0, 'active_requests');
  expect(0, 'open_streams');
}
