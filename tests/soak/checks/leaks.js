import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { getHeapCodeStatistics } from 'node:v8';
import { PACED, STREAMED } from '../fleet/names.js';
import { HEAP_SLACK_BYTES, RECOVERY_MS } from '../limits.js';

export const children = () =>
  readFileSync(`/proc/self/task/${process.pid}/children`, 'utf8').split(' ').filter(Boolean).length;

/** Waits until every plugin answers again and idle connections have closed, and then measures. */
export async function measureAtRest({ calls, streams, clock, problems }) {
  for (const name of PACED) {
    const answers = async () => (await calls.make(name)).outcome === 'success';
    if (!(await clock.until(answers, RECOVERY_MS))) problems.add(`${name} never recovered`);
  }
  // gRPC keeps a second connection once it has streamed, so both measurements must include it.
  await Promise.all(STREAMED.map((name) => streams.read(name, { items: 1 })));
  await clock.sleep(2000);
  const least = { descriptors: Infinity, children: Infinity };
  for (let sample = 0; sample < 10; sample++) {
    await sleep(100);
    least.descriptors = Math.min(least.descriptors, readdirSync('/dev/fd').length);
    least.children = Math.min(least.children, children());
  }
  let memory;
  await clock.pausing(() => (memory = measureHeap()));
  return { ...memory, ...least };
}

/** Compiled code goes on growing for minutes, and is no leak, so it is counted apart. */
function measureHeap() {
  globalThis.gc();
  const { code_and_metadata_size, bytecode_and_metadata_size } = getHeapCodeStatistics();
  const code = code_and_metadata_size + bytecode_and_metadata_size;
  return { heap: process.memoryUsage().heapUsed - code, code };
}

export function checkLeaks(before, after, problems) {
  if (after.heap > before.heap + HEAP_SLACK_BYTES) problems.add('the heap grew');
  // Health checks may hold a pooled connection or two at either moment.
  if (after.descriptors > before.descriptors + 2) problems.add('descriptors leaked');
  if (after.children !== before.children) problems.add('the number of children changed');
}
