// Two cluster workers, each with its own manager, and one /metrics for both on the primary.
import cluster from 'node:cluster';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Manager } from 'plugyard';
import { definePlugin } from 'plugyard/sdk';
import { AggregatorRegistry, register } from 'prom-client';

// Workers need this line too: it makes them answer the primary's requests for their metrics.
const aggregator = new AggregatorRegistry();

if (cluster.isPrimary) {
  const workers = [cluster.fork(), cluster.fork()];
  await Promise.all(workers.map((worker) => once(worker, 'message')));

  const server = createServer((_request, response) => {
    aggregator.clusterMetrics().then(
      (text) => response.writeHead(200, { 'content-type': aggregator.contentType }).end(text),
      // A worker has not answered within 5 s, or could not collect its metrics.
      (error: Error) => response.writeHead(500).end(error.message),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');

  const { port } = server.address() as AddressInfo;
  const scrape = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  const successes = scrape.match(/^plugyard_requests_total.*"success".*$/gm) ?? [];
  console.log(successes.sort().join('\n'));

  server.close();
  cluster.disconnect();
} else {
  // The aggregator reads prom-client's global registry. The workers set no `metrics_port`.
  const manager = new Manager({ metrics: { registry: register } });
  process.once('disconnect', () => void manager.shutdown());
  const plugin = definePlugin({
    info: { name: 'shout', version: '1.0.0' },
    methods: { upper: (text: string) => text.toUpperCase() },
  });
  await manager.register(plugin);
  const shout = manager.client<typeof plugin>('shout');
  const calls = cluster.worker?.id === 1 ? 10 : 20;
  for (let call = 0; call < calls; call++) await shout.call('upper', 'hello');
  process.send?.('ready');
}
