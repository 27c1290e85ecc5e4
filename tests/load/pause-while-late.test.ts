import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { loadOne, outcome, times, until } from '../support/managers.js';
import { subject } from '../support/servers.js';
import { blockFor, linesOf, tempDir } from '../support/system.js';

test('a pause that begins while an earlier deadline is overdue loses no reply', async () => {
  const manager = await loadOne((await subject('exec')).config);
  const journal = join(tempDir(), 'journal');
  const request = { op: 'sleep', ms: 400, journal };
  const calls = times(5, () => outcome(manager.execute('p', request, { timeout: 1000 })));
  await until(() => linesOf(journal).length === 5);
  await nextTurn();
  const hasty = outcome(manager.execute('p', { op: 'sleep', ms: 5000 }, { timeout: 10 }));
  blockFor(30);
  // In this turn the shared timer fires late, and waits for one round of reading. The pause comes
  // after that round, and before the timer's deadlines are acted on.
  await nextTurn();
  blockFor(1200);
  expect(await calls).toEqual(Array(5).fill('success'));
  expect(await hasty).not.toBe('success');
});
