import { expect, test } from 'vitest';
import { sample } from '../support/managers.js';
import { FULL } from '../support/size.js';
import { fixture, freePort, run } from '../support/system.js';

async function runCluster(options) {
  const args = [fixture('cluster.mjs'), JSON.stringify(options)];
  const { code, stdout, stderr } = await run(process.execPath, args, { timeout: 60_000 });
  expect([code, stderr]).toEqual([0, '']);
  return JSON.parse(stdout);
}

const seriesIn = (text) => text.split('\n').filter((line) => line.startsWith('plugyard_'));
const portWarnings = ({ warnings }) => warnings.filter((line) => line.includes('metrics_port'));

test('each cluster worker has series of its own, and the primary labels none', async () => {
  const { text, workers, primary } = await runCluster({ defaultLabels: { worker: 'mine' } });
  const ofBoth = (start) =>
    [1, 2].map((id) => sample(text, `plugyard_${start}cluster_worker="${id}",worker="mine"}`));
  expect(ofBoth('requests_total{plugin="p",outcome="success",')).toEqual([10, 20]);
  expect(ofBoth('request_duration_seconds_count{plugin="p",')).toEqual([11, 21]);
  expect(ofBoth('circuit_breaker_state{plugin="p",')).toEqual([1, 1]);
  expect(ofBoth('last_reload_successful{')).toEqual([0, 1]);
  expect(seriesIn(text).filter((line) => !line.includes('cluster_worker='))).toEqual([]);

  const labelsOnMeter = ({ points }) => [
    ...new Set(points.map(({ attributes }) => attributes.cluster_worker)),
  ];
  expect([...workers, primary].map(labelsOnMeter)).toEqual([['1'], ['2'], [undefined]]);
  expect(workers[0].points).toContainEqual({
    name: 'plugyard_request_duration_seconds',
    attributes: { plugin: 'p', cluster_worker: '1' },
  });
  expect(sample(primary.text, 'plugyard_circuit_breaker_state{plugin="p"}')).toBe(1);
  expect(primary.text).not.toContain('cluster_worker');
  expect(workers.flatMap(portWarnings)).toEqual([]);
});

test.runIf(FULL)(
  "a registry's own cluster_worker label is kept, and states are not added up",
  async () => {
    const { text } = await runCluster({ defaultLabels: { cluster_worker: '' } });
    const merged = (start) => sample(text, `plugyard_${start}cluster_worker=""}`);
    expect(merged('requests_total{plugin="p",outcome="success",')).toBe(30);
    expect(merged('request_duration_seconds_count{plugin="p",')).toBe(32);
    expect(merged('circuit_breaker_state{plugin="p",')).toBe(1);
    expect(merged('last_reload_successful{')).toBe(0);
    expect(merged('health_status{plugin="p",status="healthy",')).toBe(1);
  },
);

test.runIf(FULL)(
  'a cluster worker that opens metrics_port says once that the port is shared',
  async () => {
    const { workers, primary } = await runCluster({ ports: [await freePort(), await freePort()] });
    const warning = expect.stringMatching(/only one worker.*AggregatorRegistry/);
    expect([...workers, primary].map(portWarnings)).toEqual([[warning], [warning], []]);
  },
);
