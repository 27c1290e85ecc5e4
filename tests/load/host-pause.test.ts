import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { PluginLoad } from '../../src/resilience/load/plugin-load.js';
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

test('a pause of the host is not taken for a queue in the plugin', () => {
  const load = new PluginLoad();
  const send = (sentAt, inFlight) => ({
    ...{ sentAt, dueAt: sentAt + 1000, allowedMs: 1000, usualMs: 1000 },
    ...{ load: inFlight, sequence: load.send(inFlight, sentAt) },
  });
  for (let at = 0; at < 100; at += 10) load.succeeded(send(at, 1), 1, at + 5);
  const answered = Array.from({ length: 40 }, (_, i) => send(100, i + 1));
  const unread = Array.from({ length: 60 }, (_, i) => send(101, i + 41));
  // The host sleeps until 1,500. It reads the first replies, and gives up on the calls after them.
  answered.forEach((call, i) => load.succeeded(call, 100 - i, 1500));
  send(1500, 61);
  load.succeeded(unread[0], 61, 1501);
  load.timedOut(unread[1], 60, 1505);
  expect(load.limit(60, 1505)).toBe(Infinity);
  expect(load.latency.meanMs).toBe(5);
});
