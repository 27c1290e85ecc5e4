import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { PluginLoad } from '../../src/resilience/load/plugin-load.js';
import { loadOne, outcome, registerOne, times, until } from '../support/managers.js';
import { subject } from '../support/servers.js';
import { simulatedClock } from '../support/simulated-clock.js';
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

test.each(
  sized([2000], [1000, 2000, 5000, 30_000]).flatMap((timeout) =>
    sized([1400], [300, 1400, 3000, 40_000]).map((pauseMs) => [pauseMs, timeout]),
  ),
)(
  'after a pause of %i ms, an overloaded plugin with a timeout of %i ms still serves',
  async (pauseMs, timeout) => {
    const clock = simulatedClock();
    let freeAt = 0;
    // It serves 100 calls a second, in order, and works on while the host sleeps.
    const inLine = (resolve) =>
      clock.after((freeAt = Math.max(freeAt, clock.now) + 10) - clock.now, resolve);
    const manager = await registerOne(() => new Promise(inLine), {
      connection: { request_timeout: timeout },
    });
    onTestFinished(() => Promise.all([manager.shutdown({ timeout: 0 }), clock.advance(10_000)]));
    let successes = 0;
    const call = () =>
      outcome(manager.execute('p', {})).then((code) => (successes += code === 'success'));
    const servedOf300ASecond = async (seconds) => {
      const before = successes;
      for (let step = 0; step < seconds * 100; step++) {
        void times(3, call);
        await clock.advance(10);
      }
      return successes - before;
    };
    await servedOf300ASecond(3 + timeout / 1000);
    clock.pause(pauseMs);
    // The host's own callers have piled up meanwhile.
    void times(300, call);
    await servedOf300ASecond(1);
    for (let second = 0; second < 6; second++)
      expect(await servedOf300ASecond(1)).toBeGreaterThan(90);
    expect(manager.events.breaker).toEqual([]);
  },
);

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
