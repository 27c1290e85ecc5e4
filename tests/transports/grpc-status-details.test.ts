import { expect, test } from 'vitest';
import { statusOf } from '../../src/transports/exec/broker/statuses.js';

const detailsOf = (message) => statusOf(new Error(message)).details;

test("a callback's long error is cut between words, so that no half of a secret is left", () => {
  const start = `refused ${'x'.repeat(780)}`;
  expect(detailsOf(`${start} a-token-that-crosses-the-limit`)).toBe(start);
  expect(detailsOf('a short message')).toBe('a short message');
});

test('an error with no space is cut at the limit, and never within a surrogate pair', () => {
  expect(detailsOf(`${'x'.repeat(799)}😀`)).toBe(`${'x'.repeat(799)}\ufffd`);
});
