// An echo plugin that keeps its own record of the calls that must not run twice. A remote one
// stands behind a front that resets, stalls or garbles its connections when told to.
import { once } from 'node:events';
import { openSync, rmSync, writeSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Refusal, serve } from 'plugyard/sdk';

const GARBAGE = Buffer.from('\x00\x01\xff{"garbage\n', 'latin1');
const { journal, transport, front } = JSON.parse(process.argv[2]);
const record = openSync(journal, 'a');

const plugin = {
  info: { name: 'soak', version: '1.0.0' },
  execute({ id, once: onlyOnce, mood }, { attempt }) {
    if (mood === 'busy' && attempt === 1) throw new Refusal('busy', { retryable: true });
    if (onlyOnce) writeSync(record, `${id}\n`);
    if (mood === 'refuse') throw new Refusal('no');
    if (mood === 'throw') throw new Error('broken');
    if (mood === 'garble' && !front) writeSync(1, GARBAGE.subarray(0, id % 2 ? -1 : undefined));
    return mood === 'slow' ? sleep(30, { id }) : { id };
  },
};

const path = transport === 'unix' ? `${front}.${process.pid}` : undefined;
const { endpoint } = await serve(plugin, { transport, path });

if (front) {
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
    stall({ upstream }, ms) {
      upstream.pause();
      setTimeout(() => upstream.resume(), ms);
    },
  };
  process.on('message', ({ fault, ms }) => pairs.forEach((pair) => faults[fault](pair, ms)));
  process.on('disconnect', () => process.exit());
  process.send('ready');
}
