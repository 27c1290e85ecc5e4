import { writeSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { definePlugin, Refusal } from 'plugyard/sdk';
import { recorder } from '../checks/journal.js';
import { CAPACITY, LEDGER } from '../fleet/names.js';
import { GARBAGE, itemsOf } from './content.js';

/** What a request's `mood` makes the plugin do once the call has begun. */
const MOODS = {
  refuse() {
    throw new Refusal('no');
  },
  throw() {
    throw new Error('broken');
  },
  crash: () => process.exit(1),
  garble: (id) => writeSync(1, GARBAGE.subarray(0, id % 2 ? -1 : undefined)),
  'long lines': () => process.stderr.write(`${'x'.repeat(9700)}\n`.repeat(200)),
  'many lines': () => process.stdout.write('a line of a log\n'.repeat(100_000)),
};

/** A plugin that keeps its own record of the calls that must not run twice. Replies have its `tag`. */
export function soakPlugin({ journal, name = 'soak', tag, narrow }) {
  const record = recorder(journal);
  let slowMs = 0;
  let freeAt = 0;

  /** A narrow plugin's capacity comes from the clock, so it is the same on a busy machine. */
  function waitInLine() {
    const now = performance.now();
    freeAt = Math.max(freeAt, now) + 1000 / CAPACITY;
    return freeAt - now;
  }

  function answer({ id, once, mood, delayMs = slowMs }, { attempt }, reply) {
    if (mood === 'busy' && attempt === 1) throw new Refusal('busy', { retryable: true });
    if (once || mood === 'crash') record(id);
    MOODS[mood]?.(id);
    const ms = narrow ? waitInLine() : delayMs;
    return ms > 0 ? sleep(ms, reply) : reply;
  }

  return definePlugin({
    info: { name, version: '1.0.0' },
    methods: {
      echo: (request, context) => answer(request, context, { id: request.id, tag }),
      reverse: (request, context) =>
        answer(request, context, { id: request.id, bytes: Buffer.from(request.bytes).reverse() }),
      // The ledger keeps the record, so the journal shows a callback that was lost or doubled.
      async relay({ id, once }, context) {
        const options = { method: 'echo', idempotent: !once };
        return { id, relayed: await context.call(LEDGER, { id, once }, options) };
      },
      slowDown({ id, delayMs }) {
        slowMs = delayMs;
        return { id };
      },
      async *count(request, { signal }) {
        yield* itemsOf(request, signal);
      },
    },
  });
}
