import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { describe, expect, onTestFinished, test } from 'vitest';
import { loadOne, NO_RETRY, times, until } from '../support/managers.js';
import { HANDSHAKE } from '../support/servers.js';
import { sized } from '../support/size.js';
import { fixture, forkReady, kill, linesOf, tempDir, write } from '../support/system.js';

const BLOCKING = fixture('blocking.mjs');

function gates() {
  const folder = tempDir();
  const started = () => linesOf(join(folder, 'started'));
  return {
    folder,
    started,
    open: (name) => write(join(folder, name), ''),
    nthStarted: (n) => until(() => started()[n]),
  };
}

async function configOf(transport, folder) {
  if (transport === 'exec') return { executable: BLOCKING, args: ['{}', folder] };
  if (transport === 'hashicorp') {
    const args = [JSON.stringify({ transport, handshake: HANDSHAKE }), folder];
    return { executable: BLOCKING, args, protocol: transport, handshake: HANDSHAKE };
  }
  const options = { transport, ...(transport === 'unix' && { path: join(folder, 's.sock') }) };
  return { endpoint: (await forkReady(BLOCKING, [JSON.stringify(options), folder])).message };
}

describe.each(sized(['exec', 'http'], ['exec', 'unix', 'http', 'grpc', 'hashicorp']))(
  'over %s',
  (transport) => {
    test.each(['sync', 'async', 'async after awaits'])(
      'the reply of a handler that is %s arrives while the next call blocks',
      async (style) => {
        const { folder, open, nthStarted } = gates();
        const manager = await loadOne({
          ...(await configOf(transport, folder)),
          retry: NO_RETRY,
          connection: { max_concurrency: 'unlimited' },
        });
        const replies = [];
        const all = times(5, async (i) => {
          replies.push(await manager.execute('p', { style, name: `c${i}` }));
        });
        for (let n = 0; n < 5; n++) {
          const name = await nthStarted(n);
          await expect.poll(() => replies.length, { timeout: 10_000 }).toBe(n);
          open(name);
        }
        await all;
        expect(replies.toSorted()).toEqual(['c0', 'c1', 'c2', 'c3', 'c4']);
      },
    );
  },
);

/** Speaks one of the line formats to the blocking plugin, with no host in between. */
async function linesTo(transport, folder) {
  let input, output, lineOf;
  if (transport === 'exec') {
    const child = spawn(process.execPath, [BLOCKING, '{}', folder]);
    onTestFinished(() => kill(child));
    [input, output] = [child.stdin, child.stdout];
    lineOf = (method, id, payload, ms) => ({ id, method, payload, context: { timeout: ms * 1e6 } });
  } else {
    const { endpoint } = await configOf(transport, folder);
    input = output = connect(endpoint.replace('unix://', ''));
    onTestFinished(() => void input.destroy());
    lineOf = (type, request_id, data, timeout_ms) => ({ type, request_id, data, timeout_ms });
  }
  input.on('error', () => {});
  const replies = [];
  const reader = createInterface({ input: output }).on('error', () => {});
  reader.on('line', (line) => {
    const { id, request_id, error_code, error_kind } = JSON.parse(line);
    replies.push([id ?? request_id, error_code, error_kind].filter(Boolean).join(' '));
  });
  const text = ([method, name, ms]) => `${JSON.stringify(lineOf(method, name, { name }, ms))}\n`;
  const send = (...lines) => new Promise((done) => input.write(lines.map(text).join(''), done));
  const end = async () => {
    input.end();
    await once(reader, 'close');
  };
  return { replies, send, end };
}

describe.each(['exec', 'unix'])('on the lines of %s', (transport) => {
  test('probes and cancellations pass the backlog, and every call gets one reply', async () => {
    const { folder, open, started, nthStarted } = gates();
    const { replies, send, end } = await linesTo(transport, folder);
    await send(['execute', 'a'], ['execute', 'b'], ['execute', 'c'], ['execute', 'd']);
    await nthStarted(0);
    await send(['cancel', 'a'], ['cancel', 'c'], ['cancel', 'c'], ['info', 'i'], ['health', 'h']);
    open('a');
    await expect
      .poll(() => replies, { timeout: 10_000 })
      .toEqual(['a', 'c CANCELLED unavailable', 'i', 'h']);
    open('all');
    await end();
    expect(replies.slice(4)).toEqual(['b', 'd']);
    expect(started()).toEqual(['a', 'b', 'd']);
  });

  test('a call whose deadline passes in the backlog is answered, and not run', async () => {
    const { folder, open, started } = gates();
    const { replies, send, end } = await linesTo(transport, folder);
    open('all');
    await send(['execute', 'a'], ['execute', 'late', 1e-6], ['execute', 'b']);
    await end();
    expect(replies).toEqual(['a', 'late DEADLINE_EXCEEDED unavailable', 'b']);
    expect(started()).toEqual(['a', 'b']);
  });
});
