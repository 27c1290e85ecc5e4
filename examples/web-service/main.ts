// A web service that embeds the manager, serves /metrics, and drains on SIGTERM or Ctrl-C.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Manager, PluginError } from 'plugyard';
import type Greeter from '../greeter.mjs';

const manager = new Manager();
await manager.loadFromConfig(new URL('plugins.yaml', import.meta.url), { watch: true });
const greeter = manager.client<typeof Greeter>('greeter');

async function greet(request: IncomingMessage, response: ServerResponse) {
  const name = new URLSearchParams(request.url?.split('?')[1]).get('name') ?? '';
  const send = (status: number, body: object) =>
    response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body));
  try {
    send(200, await greeter.call('greet', { name }));
  } catch (error) {
    if (!(error instanceof PluginError)) send(500, {});
    else if (error.failureClass === 'refused') send(400, { error: error.pluginCode });
    else send(error.retryable ? 503 : 502, { error: error.code });
  }
}

const server = createServer((request, response) => {
  if (request.url === '/metrics') manager.metricsHandler(request, response);
  else void greet(request, response);
});
server.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`Try http://127.0.0.1:${(server.address() as AddressInfo).port}/?name=you`);
});

for (const signal of ['SIGTERM', 'SIGINT']) {
  // Requests finish first, as they still need their plugins.
  process.once(signal, () => server.close(() => void manager.shutdown()));
}
