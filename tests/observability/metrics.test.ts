import { createServer } from 'node:http';
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { Counter, Registry } from 'prom-client';
import { expect, test, vi } from 'vitest';
import { Manager, Refusal } from '../../src/index.js';
import { fake, managerWithFakes } from '../support/fakes.js';
import {
  failure,
  fakeTime,
  load,
  loadOne,
  newManager,
  OFF,
  outcome,
  pluginOf,
  registerOne,
  sample,
  times,
  until,
} from '../support/managers.js';
import { listening, SUBJECT } from '../support/servers.js';
import { sized } from '../support/size.js';
import { childrenOf, freePort } from '../support/system.js';

const after = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
const samples = (text, expected) =>
  Object.fromEntries(
    Object.keys(expected).map((series) => [series, sample(text, `plugyard_${series}`)]),
  );

test('calls are counted by outcome, code and duration', async () => {
  const advance = fakeTime();
  const policy = {
    retry: { max_retries: 1, initial_interval: 0, budget_ratio: 0, budget_min_per_second: 0.1 },
    circuit_breaker: { failure_threshold: 3 },
    rate_limit: { requests_per_second: 0.001, burst_size: 8 },
  };
  const manager = await registerOne((work) => work(), policy);
  const call = (work) => outcome(manager.execute('p', work));
  const slow = [call(() => after(20)), call(() => after(2000))];
  await advance(20);
  expect(sample(await manager.metricsText(), 'plugyard_active_requests{plugin="p"}')).toBe(1);
  await advance(1980);
  await Promise.all(slow);
  await call(() => Promise.reject(new Refusal('no')));
  for (let i = 0; i < 5; i++)
    await call(() => Promise.reject(new Refusal('busy', { retryable: true })));
  const expected = {
    'requests_total{plugin="p",outcome="success"}': 2,
    'requests_total{plugin="p",outcome="refused"}': 1,
    'requests_total{plugin="p",outcome="unavailable"}': 2,
    'requests_total{plugin="p",outcome="stopped"}': 3,
    'attempts_total{plugin="p",outcome="unavailable"}': 3,
    'errors_total{plugin="p",code="CIRCUIT_1401"}': 3,
    'retries_total{plugin="p"}': 1,
    'retry_budget_refusals_total{plugin="p"}': 1,
    'rate_limit_refusals_total{plugin="p"}': 0,
    'circuit_breaker_state{plugin="p"}': 1,
    'circuit_breaker_trips_total{plugin="p"}': 1,
    'health_status{plugin="p",status="healthy"}': 1,
    'request_duration_seconds_bucket{plugin="p",le="0.0001"}': 6,
    'request_duration_seconds_bucket{plugin="p",le="0.025"}': 7,
    'request_duration_seconds_bucket{plugin="p",le="30"}': 8,
    'request_duration_seconds_sum{plugin="p"}': 2.02,
    'request_duration_seconds_count{plugin="p"}': 8,
  };
  expect(samples(await manager.metricsText(), expected)).toEqual(expected);
  expect(manager.getMetrics()).toMatchObject({
    uptimeMs: 2000,
    totals: { calls: 8, successes: 2, failures: 6, inFlight: 0 },
    plugins: {
      p: {
        successRate: 0.25,
        latencyMs: { min: 0, mean: 252.5, max: 2000 },
        errors: { stopped: 3 },
        breakerTrips: 1,
        healthChecks: 2,
      },
    },
  });
  // The calls that the breaker refused took no token, so two of the eight are left.
  manager.resetBreaker('p');
  await times(3, () => call(() => 1));
  expect(
    sample(await manager.metricsText(), 'plugyard_rate_limit_refusals_total{plugin="p"}'),
  ).toBe(1);
});

test('subprocesses and reloads are counted', async () => {
  const manager = await loadOne({ executable: SUBJECT, workers: 2 });
  await failure(manager.execute('p', { op: 'crash' }));
  await until(() => manager.events.restart.length > 0);
  await manager.reloadConfig();
  await failure(manager.reloadConfig({}));
  const text = await manager.metricsText();
  const expected = {
    'subprocess_starts_total{plugin="p"}': 3,
    'subprocess_crashes_total{plugin="p"}': 1,
    'subprocess_workers{plugin="p"}': 2,
    'reloads_total{result="success"}': 1,
    'reloads_total{result="failure"}': 1,
  };
  expect(samples(text, expected)).toEqual(expected);
  expect(sample(text, 'plugyard_subprocess_start_duration_seconds{plugin="p"}')).toBeGreaterThan(0);
});

test('any name stays text, and unknown names make no series', async () => {
  const manager = newManager();
  await manager.register(pluginOf('a"} 9 \\ é', () => 1));
  await failure(manager.execute('made-up', {}));
  const text = await manager.metricsText();
  expect([
    sample(text, 'plugyard_active_requests{plugin="a\\"} 9 \\\\ é"}'),
    text.includes('made-up'),
  ]).toEqual([0, false]);
});

test('the series are back at their baseline after many add and remove cycles', async () => {
  const cycles = sized(50, 1000);
  const manager = managerWithFakes();
  await manager.loadFromConfig({ plugins: [] });
  const count = async () => (await manager.metricsText()).split('\n').length;
  const baseline = await count();
  for (let i = 0; i < cycles; i++) {
    await manager.reloadConfig({
      plugins: [fake(`p${i}`, i)],
      groups: [{ name: `g${i}`, members: [`p${i}`] }],
    });
    await manager.execute(`g${i}`);
  }
  await manager.reloadConfig({ plugins: [] });
  expect([await count(), manager.getMetrics().totals.calls]).toEqual([baseline, cycles]);
});

test("managers share a service's registry, and leave it at shutdown", async () => {
  const registry = new Registry();
  new Counter({ name: 'own_total', help: 'own', registers: [registry] }).inc();
  const managers = [
    newManager({ metrics: { registry } }),
    newManager({ metrics: { registry } }),
    newManager({ metrics: { registry, prefix: 'shop_' } }),
    newManager(),
  ];
  for (const manager of managers) {
    await manager.register(pluginOf('p', () => 1));
    await manager.execute('p', {});
  }
  const successes = async (prefix) =>
    sample(await registry.metrics(), `${prefix}_requests_total{plugin="p",outcome="success"}`);
  expect([await successes('plugyard'), await successes('shop')]).toEqual([2, 1]);
  await managers[0].shutdown();
  expect(await successes('plugyard')).toBe(1);
  await Promise.all(managers.map((manager) => manager.shutdown()));
  expect(registry.getMetricsAsArray().map(({ name }) => name)).toEqual(['own_total']);
  expect(() => new Manager({ metrics: { prefix: 'no good' } })).toThrow(/metrics.prefix/);
});

test('an OpenMetrics registry gets one _total on a counter', async () => {
  const manager = newManager({
    metrics: { registry: new Registry(Registry.OPENMETRICS_CONTENT_TYPE) },
  });
  await manager.metricsText();
  expect(sample(await manager.metricsText(), 'plugyard_reloads_total{result="success"}')).toBe(0);
});

test('a meter gets the same counts through the real OpenTelemetry SDK', async () => {
  const reader = new (class extends MetricReader {
    async onForceFlush() {}
    async onShutdown() {}
  })();
  const manager = newManager({
    metrics: { meter: new MeterProvider({ readers: [reader] }).getMeter('test') },
  });
  await manager.register(pluginOf('p', () => 1));
  await times(3, () => manager.execute('p', {}));
  const { metrics } = (await reader.collect()).resourceMetrics.scopeMetrics[0];
  const first = (name) =>
    metrics.find(({ descriptor }) => descriptor.name === `plugyard_${name}`).dataPoints[0];
  expect([
    first('requests_total'),
    first('request_duration_seconds'),
    first('active_requests'),
  ]).toMatchObject([
    { value: 3, attributes: { plugin: 'p', outcome: 'success' } },
    { value: { count: 3 } },
    { value: 0 },
  ]);
});

test('exporters get snapshots at intervals and at shutdown, and a bad one touches nothing', async () => {
  const advance = fakeTime();
  const good = { name: 'good', intervalMs: 1000, export: vi.fn(), close: vi.fn() };
  const stuck = { name: 'stuck', intervalMs: 1000, export: vi.fn(() => new Promise(() => {})) };
  const broken = { name: 'broken', export: () => JSON.parse('{') };
  const manager = newManager({ metrics: { exporters: [stuck, broken, good] } });
  await manager.register(
    pluginOf('p', () => 1),
    { health_check: OFF },
  );
  await advance(15_000);
  expect([
    good.export.mock.calls.length,
    stuck.export.mock.calls.length,
    await manager.execute('p', {}),
  ]).toEqual([15, 1, 1]);
  expect(manager.logged(/exporter failed/)).toMatchObject([{ exporter: 'broken' }]);
  await Promise.all([manager.shutdown(), advance(6000)]);
  expect([
    good.export.mock.lastCall[0].totals.calls,
    good.close.mock.calls.length,
    vi.getTimerCount(),
  ]).toEqual([1, 1, 0]);
});

test('the metrics port serves /metrics, /health and a page, and metricsHandler the same text', async () => {
  const port = await freePort();
  const manager = managerWithFakes();
  await manager.loadFromConfig({
    version: '<i>7',
    metrics_port: port,
    metrics_host: 'localhost',
    plugins: [fake('<b>', 1, { health_check: { interval: 5, failure_limit: 1 } })],
  });
  const get = (path, options?) => fetch(`http://localhost:${port}${path}`, options);
  const own = await listening(createServer(manager.metricsHandler));
  for (const reply of [await get('/metrics'), await fetch(`http://127.0.0.1:${own.port}`)]) {
    expect([reply.headers.get('content-type'), await reply.text()]).toEqual([
      Registry.PROMETHEUS_CONTENT_TYPE,
      expect.stringContaining('plugyard_requests_total'),
    ]);
  }
  expect([
    (await get('/health')).status,
    (await get('/nothing')).status,
    (await get('/', { method: 'POST' })).status,
  ]).toEqual([200, 404, 405]);
  manager.sick.add('<b>:1');
  await until(() => manager.events.health.length === 2);
  const health = await get('/health');
  expect([health.status, await health.json()]).toMatchObject([
    503,
    { status: 'offline', plugins: { '<b>': { status: 'offline' } } },
  ]);
  expect(await (await get('/')).text()).toMatch(/config &#60;i&#62;7[^]*&#60;b&#62;/);
  expect(
    sample(await manager.metricsText(), 'plugyard_health_check_failures_total{plugin="<b>"}'),
  ).toBeGreaterThan(0);
});

test('a metrics port that is taken fails the first load, and leaves nothing running', async () => {
  const { port } = await listening(createServer());
  expect(
    (await failure(load({ metrics_port: port, plugins: [{ name: 'p', executable: SUBJECT }] })))
      .message,
  ).toMatch(/metrics_port: port \d+ .* already in use/);
  expect(childrenOf()).toEqual([]);
});
