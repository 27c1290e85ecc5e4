import { fork } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const PLUGIN = fileURLToPath(new URL('plugin.js', import.meta.url));

export const TRANSPORTS = ['http', 'grpc', 'unix', 'exec'];
export const MAX_IN_FLIGHT = 100;

/** A port below the range that the system hands out, so nothing takes it while its server is dead. */
async function quietPort() {
  for (;;) {
    const server = createServer().listen(randomInt(20_000, 25_000), '127.0.0.1');
    const port = await once(server, 'listening').then(
      () => server.address().port,
      () => undefined,
    );
    await new Promise((resolve) => server.close(resolve));
    if (port) return port;
  }
}

class Remote {
  constructor(options) {
    this.options = options;
  }

  async start() {
    const child = fork(PLUGIN, [JSON.stringify(this.options)], { execArgv: [] });
    await once(child, 'message');
    this.child = child;
  }

  async kill() {
    const { child } = this;
    this.child = undefined;
    if (child) await Promise.all([once(child, 'exit'), child.kill('SIGKILL')]);
  }
}

/** The three servers, and configs that name them, a subprocess and a group of all four. */
export async function startFleet(folder) {
  const journal = join(folder, 'journal');
  const fronts = { http: await quietPort(), grpc: await quietPort(), unix: join(folder, 's') };
  const remotes = Object.fromEntries(
    Object.entries(fronts).map(([transport, front]) => [
      transport,
      new Remote({ journal, transport, front }),
    ]),
  );
  await Promise.all(Object.values(remotes).map((remote) => remote.start()));

  /** `editions` has a number for each plugin; a new number makes a reload replace that plugin. */
  const configOf = (editions, strategy = 'graceful') => ({
    reload: { strategy, drain_timeout: 300, health_check_timeout: 400, max_concurrent_reloads: 2 },
    default_retry: { initial_interval: 5, max_interval: 50, attempt_timeout: 400 },
    default_circuit_breaker: { recovery_timeout: 200, failure_rate: 80 },
    default_health_check: { interval: 200, timeout: 300, failure_limit: 2 },
    default_connection: {
      request_timeout: 1000,
      connection_timeout: 500,
      max_in_flight: MAX_IN_FLIGHT,
      max_connections: 16,
      idle_timeout: 500,
    },
    default_rate_limit: { requests_per_second: 20_000, burst_size: 200, max_wait: 50 },
    plugins: [
      ...Object.entries(fronts).map(([name, front]) => ({
        name,
        endpoint: `${name}://${name === 'unix' ? '' : '127.0.0.1:'}${front}`,
        auth: { method: 'api-key', api_key: `edition-${editions[name]}` },
      })),
      {
        name: 'exec',
        executable: PLUGIN,
        args: [JSON.stringify({ journal }), String(editions.exec)],
        workers: 2,
        stop_timeout: 300,
        restart: { initial_interval: 20, max_interval: 200 },
      },
    ],
    groups: [
      {
        name: 'group',
        members: TRANSPORTS,
        hedge_after: 20,
        strategy: editions.exec % 2 ? 'least-latency' : 'round-robin',
      },
    ],
  });
  return { journal, remotes, configOf };
}
