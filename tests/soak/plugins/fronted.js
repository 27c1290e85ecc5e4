// A server behind a front that resets, stalls or garbles its connections when told to.
import { once } from 'node:events';
import { rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from 'plugyard/sdk';
import { GARBAGE } from './content.js';
import { soakPlugin } from './plugin.js';

const { journal, transport, front } = JSON.parse(process.argv[2]);
const path = transport === 'unix' ? `${front}.${process.pid}` : undefined;
const { endpoint } = await serve(soakPlugin({ journal }), { transport, path });

const pairs = new Set();
const server = createServer({ noDelay: true }, (client) => {
  const upstream = connect(
    path ? { path } : { port: new URL(endpoint).port, host: '127.0.0.1', noDelay: true },
  );
  const pair = { client, upstream };
  pairs.add(pair);
  for (const socket of [client, upstream]) {
    socket
      .on('error', () => {})
      .on('close', () => [pairs.delete(pair), client.destroy(), upstream.destroy()]);
  }
  client.pipe(upstream).pipe(client);
});
if (path) rmSync(front, { force: true });
await once(path ? server.listen(front) : server.listen(front, '127.0.0.1'), 'listening');

const faults = {
  reset: ({ client }) => (path ? client.destroy() : client.resetAndDestroy()),
  garble: ({ client }) => client.write(GARBAGE),
  async stall({ upstream }, ms) {
    upstream.pause();
    await sleep(ms);
    upstream.resume();
  },
};
process.on('message', async ({ asked, fault, ms }) => {
  const spoiled = await Promise.all([...pairs].map((pair) => faults[fault](pair, ms)));
  process.send({ asked, connections: spoiled.length });
});
process.on('disconnect', () => process.exit());
process.send('ready');
