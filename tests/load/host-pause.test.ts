import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { loadOne, outcome, times, until } from '../support/managers.js';
import { subject } from '../support/servers.js';
import { sized } from '../support/size.js';
import { blockFor, linesOf, tempDir } from '../support/system.js';

describe.each(sized(['http', 'exec'], ['http', 'grpc', 'unix', 'exec']))('on %s', (variant) => {
  test('replies that arrive while the host is blocked are read before deadlines fire', async () => {
    const manager = await loadOne((await subject(variant)).config);
    await times(5, () => manager.execute('p', { op: 'sleep', ms: 20 }));
    const journal = join(tempDir(), 'journal');
    const request = { op: 'sleep', ms: 400, journal };
    const calls = times(5, () => outcome(manager.execute('p', request, { timeout: 1000 })));
    await until(() => linesOf(journal).length === 5);
    // From here the event loop goes to its timers next, and only then to its sockets.
    await new Promise((resolve) => setImmediate(resolve));
    blockFor(1200);
    expect(await calls).toEqual(Array(5).fill('success'));
    expect(manager.events.breaker).toEqual([]);
  });
});
