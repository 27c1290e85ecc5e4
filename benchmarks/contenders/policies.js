import Opossum from 'opossum';
import pRetry from 'p-retry';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import { peer } from '../peer.js';

const echo = async (request) => request;
const LEAN_OPOSSUM = { rollingPercentilesEnabled: false, enableSnapshots: false };

/** Each library at its fastest: labels bound ahead, and every option of p-retry given. */
export function byHand() {
  const shared = { help: 'calls', labelNames: ['plugin'], registers: [new Registry()] };
  const total = new Counter({ ...shared, name: 'total' }).labels('p');
  const active = new Gauge({ ...shared, name: 'active' }).labels('p');
  const duration = new Histogram({ ...shared, name: 'duration' }).labels('p');
  const breaker = new Opossum(echo, { ...LEAN_OPOSSUM, timeout: 30_000 });
  const retry = {
    retries: 3,
    factor: 2,
    minTimeout: 100,
    maxTimeout: 5000,
    maxRetryTime: Infinity,
    randomize: true,
    onFailedAttempt() {},
    shouldRetry: () => true,
    shouldConsumeRetry: () => true,
  };
  return async (request) => {
    const start = performance.now();
    active.inc();
    try {
      return await pRetry(() => breaker.fire(request), retry);
    } finally {
      active.dec();
      total.inc();
      duration.observe((performance.now() - start) / 1000);
    }
  };
}

export async function moleculer() {
  const broker = new (peer('moleculer').ServiceBroker)({
    logger: false,
    validator: false,
    requestTimeout: 30_000,
    retryPolicy: { enabled: true },
    circuitBreaker: { enabled: true },
    metrics: { enabled: true, collectProcessMetrics: false },
  });
  broker.createService({ name: 'p', actions: { echo: ({ params }) => echo(params) } });
  await broker.start();
  return (request) => broker.call('p.echo', request);
}

export function cockatiel() {
  const {
    wrap,
    retry,
    timeout,
    circuitBreaker,
    handleAll,
    ConsecutiveBreaker,
    ExponentialBackoff,
    TimeoutStrategy,
  } = peer('cockatiel');
  const policy = wrap(
    timeout(30_000, { strategy: TimeoutStrategy.Aggressive, abortOnReturn: false }),
    retry(handleAll, { maxAttempts: 3, backoff: new ExponentialBackoff() }),
    circuitBreaker(handleAll, { halfOpenAfter: 30_000, breaker: new ConsecutiveBreaker(5) }),
  );
  return (request) => policy.execute(() => echo(request));
}

export function openOpossum() {
  const breaker = new Opossum(echo, { ...LEAN_OPOSSUM, timeout: false, resetTimeout: 3_600_000 });
  breaker.open();
  return (request) => breaker.fire(request).catch(({ code }) => code === 'EOPENBREAKER' && request);
}
