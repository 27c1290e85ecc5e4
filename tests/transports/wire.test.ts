import fc from 'fast-check';
import { describe, expect, test, vi } from 'vitest';
import { formatHandshake, parseHandshake } from '../../src/wire/handshake.js';
import { LineFramer } from '../../src/wire/line-framer.js';
import { idFinder } from '../../src/wire/line-ids.js';

const SEEDED = { seed: 1, numRuns: 500 };

function frame(chunks, maxBytes = 1000) {
  const lines = [];
  const framer = new LineFramer(maxBytes, {
    line: (text) => lines.push(text),
    overflow: () => lines.push(null),
  });
  for (const chunk of chunks) framer.push(chunk);
  framer.flush();
  return lines;
}

describe('the line framer', () => {
  test('gives the same lines wherever the stream is cut', () => {
    const lines = ['{"a":"\u2028\u2029"}', '日本語🎉', 'x\ry'];
    const bytes = Buffer.from(`${lines.join('\n')}\n`);
    for (let i = 0; i <= bytes.length; i++) {
      for (let j = i; j <= bytes.length; j++) {
        expect(frame([bytes.subarray(0, i), bytes.subarray(i, j), bytes.subarray(j)])).toEqual(
          lines,
        );
      }
    }
  });

  test('agrees with a plain split for any bytes, cuts and limit', () => {
    const chunk = fc
      .array(fc.oneof(fc.constant(10), fc.nat(255), fc.nat(255)), { maxLength: 30 })
      .map((bytes) => Buffer.from(bytes));
    fc.assert(
      fc.property(fc.array(chunk), fc.integer({ min: 1, max: 12 }), (chunks, limit) => {
        const lines = Buffer.concat(chunks).toString('latin1').split('\n').filter(Boolean);
        expect(frame(chunks, limit)).toEqual(
          lines.map((line) =>
            line.length > limit ? null : Buffer.from(line, 'latin1').toString(),
          ),
        );
      }),
      SEEDED,
    );
  });

  test('allocates in proportion to a large line, and no more than the limit for an endless one', () => {
    const chunks = Array(4000).fill(Buffer.alloc(1000, 'x'));
    const allocate = vi.spyOn(Buffer, 'allocUnsafe');
    const sizes = () => allocate.mock.calls.map(([size]) => size);
    expect(frame(chunks, 5_000_000)[0]).toHaveLength(4_000_000);
    expect(sizes().reduce((a, b) => a + b)).toBeLessThan(4 * 4_000_000);
    allocate.mockClear();
    expect(frame(chunks, 100_000)).toEqual([null]);
    expect(Math.max(...sizes())).toBeLessThanOrEqual(100_000);
    allocate.mockRestore();
  });
});

test('the id of an unreadable line is never taken from its payload', () => {
  const { inHead, inTail } = idFinder('id');
  fc.assert(
    fc.property(fc.jsonValue(), (value) => {
      const result = { a: value, id: '9', nested: [{ b: 1, id: '9' }] };
      const [first, last] = [
        JSON.stringify({ id: '1', result }),
        JSON.stringify({ result, id: '1' }),
      ];
      expect([inHead(first), inTail(first), inHead(last), inTail(last)]).toEqual([
        '1',
        undefined,
        undefined,
        '1',
      ]);
    }),
    SEEDED,
  );
});

describe('the handshake parser', () => {
  test('reads back what was written', () => {
    const handshake = fc.record({
      appVersion: fc.nat(999),
      network: fc.constant('unix'),
      address: fc.stringMatching(/^\/[\w/. -]*\w$/),
      certificate: fc.option(
        fc.uint8Array({ minLength: 60 }).map((bytes) => Buffer.from(bytes)),
        { nil: undefined },
      ),
    });
    fc.assert(
      fc.property(
        handshake,
        (one) => void expect(parseHandshake(`${formatHandshake(one)}\r`)).toEqual(one),
      ),
      SEEDED,
    );
  });

  test('accepts nothing but gRPC on a local address, whatever it is given', () => {
    const either = (...likely) =>
      fc.oneof({ arbitrary: fc.constantFrom(...likely), weight: 4 }, fc.string());
    const line = fc.tuple(
      either('1'),
      either('1', '-1'),
      either('tcp', 'unix', 'udp'),
      either(
        '127.0.0.1:80',
        '[::1]:80',
        '127.0.0.1.example:80',
        '0.0.0.0:80',
        ':80',
        '127.0.0.1:99999',
        '',
      ),
      either('grpc', 'netrpc'),
      either('', '!!'),
    );
    const accepted = new Set();
    fc.assert(
      fc.property(line, (fields) => {
        try {
          const handshake = parseHandshake(fields.join('|'));
          if (handshake?.network === 'tcp') accepted.add(`${handshake.address} ${fields[4]}`);
        } catch (error) {
          expect(error.constructor).toBe(Error);
        }
      }),
      { ...SEEDED, numRuns: 5000 },
    );
    expect([...accepted].sort()).toEqual(['127.0.0.1:80 grpc', '[::1]:80 grpc']);
  });
});
