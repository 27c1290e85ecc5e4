import { describe, expect, test } from 'vitest';
import { Refusal } from '../../src/index.js';
import { loadOne, NO_RETRY, outcome, tally, times } from '../support/managers.js';
import { subject, VARIANTS } from '../support/servers.js';
import { randomOf, simulate } from '../support/simulation.js';
import { sized } from '../support/size.js';

const overloaded = () => new Refusal('full', { retryable: true, code: 'RESOURCE_EXHAUSTED' });
const after = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/** A server that refuses, after 2 ms, any call for which it has no free slot. */
function cappedServer(slots, random) {
  const server = {
    slots,
    busy: 0,
    refused: 0,
    async execute(request) {
      if (server.busy >= server.slots || request?.overQuota) {
        server.refused++;
        await after(2);
        throw overloaded();
      }
      server.busy++;
      await after(Math.round(50 + 100 * random()));
      server.busy--;
    },
  };
  return server;
}

const POLICY = { retry: NO_RETRY, connection: { request_timeout: 2000 } };

describe.each(sized([1], [1, 2, 3]))('with seed %i', (seed) => {
  test('a plugin that refuses calls when it is full is soon sent few too many', async () => {
    const random = randomOf(seed);
    const server = cappedServer(10, random);
    const run = await simulate(server, POLICY, random);
    await run.offer(400, 20);
    expect(run.successesBetween(5, 20).length / 15).toBeGreaterThan(90);
    // Unchecked, it would refuse 6,000.
    expect(server.refused).toBeLessThan(600);
    expect(run.manager.events.breaker).toEqual([]);

    server.slots = 1000;
    await run.offer(400, 15);
    expect(run.successesBetween(30, 35).length / 5).toBeGreaterThan(370);
  });

  test("one tenant's quota does not hold the other callers back", async () => {
    const random = randomOf(seed);
    const run = await simulate(cappedServer(Infinity, random), POLICY, random);
    await run.offer(300, 20, () => run.call({ overQuota: random() < 0.3 }));
    await run.advance(2000);
    const others = run.results.filter(({ request }) => !request.overQuota);
    expect(tally(others.map(({ code }) => code))).toEqual({ success: others.length });
  });
});

test.each(sized(['http', 'grpc', 'exec'], VARIANTS))(
  'on %s, overload leaves the breaker closed and sets a limit',
  async (variant) => {
    const manager = await loadOne({ ...(await subject(variant)).config, retry: NO_RETRY });
    const limits = [];
    const call = async (op) => {
      const code = await outcome(manager.execute('p', { op }));
      limits.push(manager.getMetrics().plugins.p.concurrencyLimit);
      return code;
    };
    void call('hold');
    void call('hold');
    expect(tally(await times(20, () => call('full')))).toEqual({ PLUGIN_1203: 20 });
    expect([manager.events.breaker, limits.some((limit) => limit > 0)]).toEqual([[], true]);
  },
);
