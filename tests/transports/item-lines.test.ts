import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ItemLines } from '../../src/sdk/calls/item-lines.js';

const item = fc.oneof(
  { arbitrary: fc.string({ unit: 'binary', maxLength: 30 }).map(JSON.stringify), weight: 8 },
  fc.constantFrom(undefined, Buffer.from([1]), JSON.stringify('€'.repeat(400))),
);

function linesOf(maxBytes) {
  const written = [];
  const write = (message) => written.push(message);
  return { written, lines: new ItemLines({ start: '{"id":1', resultKey: 'r', maxBytes, write }) };
}

test('items keep their order and numbers, and only a lone item can pass the limit', () => {
  const limit = fc.option(fc.integer({ min: 1, max: 3000 }), { nil: undefined });
  fc.assert(
    fc.property(fc.array(item, { size: 'medium' }), limit, (items, maxBytes) => {
      const { written, lines } = linesOf(maxBytes);
      for (const one of items) lines.add(one);
      lines.flush();
      const read = [];
      for (const message of written) {
        const fields = JSON.parse(message.header ?? message);
        expect(fields.stream_item).toBe(read.length);
        if (fields.items) expect(Buffer.byteLength(message)).toBeLessThanOrEqual(maxBytes ?? 0);
        const values = (fields.items ?? [fields.r]).map((value) => JSON.stringify(value));
        read.push(...(message.body ? [message.body] : values));
      }
      expect([read, lines.count]).toEqual([items, items.length]);
    }),
    { seed: 1 },
  );
});

test('the items of one tick share a line, which waits for no later item', async () => {
  const { written, lines } = linesOf(1000);
  for (const one of ['1', '2', '3']) lines.add(one);
  await new Promise((resolve) => process.nextTick(resolve));
  expect(written).toEqual(['{"id":1,"stream_item":0,"items":[1,2,3]}\n']);
});
