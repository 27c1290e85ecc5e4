import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { startDns } from './dns.js';
import { REMOTES } from './names.js';
import { Remote } from './remote.js';
import { Store } from './store.js';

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

/** Starts all that the config names and the manager does not start: servers, DNS and the store. */
export async function startFleet(folder) {
  const journal = join(folder, 'journal');
  const [remotes, endpoints] = [{}, {}];
  for (const name of REMOTES) {
    const [transport] = name.split('-');
    const front = transport === 'unix' ? join(folder, name) : await quietPort();
    remotes[name] = new Remote('fronted', { journal, transport, front });
    endpoints[name] = `${transport}://${transport === 'unix' ? '' : '127.0.0.1:'}${front}`;
  }
  const servers = new Remote('servers', { journal });
  const liars = new Remote('liar', { path: join(folder, 'liar') });
  const processes = [servers, liars, ...Object.values(remotes)];
  const store = new Store(folder);
  const [, { narrow, replicaPorts }, liarEndpoints] = await Promise.all([
    store.fill(journal),
    ...processes.map((remote) => remote.start()),
  ]);
  const dns = await startDns(replicaPorts.slice(0, 2));
  return {
    journal,
    remotes,
    replicaPorts,
    dns,
    store,
    endpoints: { ...endpoints, ...liarEndpoints, 'narrow-http': narrow },
    controlSocket: join(folder, 'control'),
    stop: () => Promise.all([dns.close(), ...processes.map((remote) => remote.kill())]),
  };
}
