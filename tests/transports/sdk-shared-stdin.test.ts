import { once } from 'node:events';
import { PassThrough } from 'node:stream';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Runner } from '../../src/sdk/calls/runner.js';
import { serveStdio } from '../../src/sdk/stdio.js';

const TEXT = 'x'.repeat(100_000);
const LINE = `${JSON.stringify({ id: '1', method: 'execute', payload: TEXT })}\n`;

/** Serves one large request on a stand-in for stdin, and gives the chunk that carried it. */
async function serveLine(listen = () => undefined) {
  const [stdin, stdout] = [new PassThrough(), new PassThrough()];
  vi.spyOn(process, 'stdin', 'get').mockReturnValue(stdin);
  vi.spyOn(process, 'stdout', 'get').mockReturnValue(stdout);
  onTestFinished(() => void vi.restoreAllMocks());
  listen(stdin);
  const plugin = { info: { name: 'length', version: '1.0.0' }, execute: (text) => text.length };
  serveStdio(new Runner(plugin, 1_000_000));
  const chunk = Buffer.from(LINE);
  stdin.write(chunk);
  const [reply] = await once(stdout, 'data');
  expect(JSON.parse(reply)).toEqual({ id: '1', result: TEXT.length });
  return chunk;
}

test('the SDK frees a large chunk of stdin that nothing else reads', async () => {
  expect((await serveLine()).length).toBe(0);
});

test.each([
  ['data listener', (stdin, keep) => stdin.on('data', keep)],
  ['listener for one chunk', (stdin, keep) => stdin.once('data', keep)],
  ['readable listener', (stdin, keep) => stdin.on('readable', () => keep(stdin.read()))],
])("a plugin's own %s on stdin keeps a large chunk whole", async (_name, listen) => {
  const seen = [];
  await serveLine((stdin) => listen(stdin, (chunk) => seen.push(chunk)));
  expect(seen.join('').length).toBe(LINE.length);
});
