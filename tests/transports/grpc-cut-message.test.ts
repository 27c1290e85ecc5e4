import { createServer } from 'node:http2';
import { expect, test } from 'vitest';
import { drain } from '../support/feeds.js';
import { answer, framed } from '../support/http2-servers.js';
import { loadOne, OFF } from '../support/managers.js';
import { listening } from '../support/servers.js';

/** Reads a stream whose server sends two items, then `tail`, and then the status OK. */
async function readWithTail(tail) {
  const server = createServer().on('stream', (stream) => {
    stream.on('error', () => {}).resume();
    answer(stream, Buffer.concat([framed('1'), framed('2'), tail]));
  });
  const { port } = await listening(server);
  const manager = await loadOne({ endpoint: `grpc://127.0.0.1:${port}`, health_check: OFF });
  return drain(manager.stream('p', {}));
}

test.each([
  ['its flag', 1],
  ['its length', 3],
  ['its header', 5],
  ['its body', 7],
])(
  'a gRPC stream whose last message stops after part of %s fails, despite OK',
  async (_, bytes) => {
    const { items, error } = await readWithTail(framed('3').subarray(0, bytes));
    expect(items).toEqual([1, 2]);
    expect(error).toMatchObject({ failureClass: 'failed' });
    expect(error.message).toContain('in the middle of a message');
  },
);

test('a gRPC stream whose last message is whole ends well', async () => {
  expect(await readWithTail(framed('3'))).toEqual({ items: [1, 2, 3] });
});
