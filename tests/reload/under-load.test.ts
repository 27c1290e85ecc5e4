import { describe, expect, test } from 'vitest';
import { load, NO_RETRY, OFF, outcome, steadyLoad } from '../support/managers.js';
import { httpServer, SUBJECT, subject } from '../support/servers.js';
import { FULL, sized } from '../support/size.js';
import { childrenOf, descriptors, freePort } from '../support/system.js';

const ROUNDS = sized(10, 200);

describe.each(['graceful', 'rolling', 'recreate'])('under %s', (strategy) => {
  test.runIf(FULL || strategy === 'graceful')(
    `${ROUNDS} reloads under 64 callers lose no call, and leave the unchanged alone`,
    async () => {
      const remotes = {};
      for (const name of ['http', 'grpc', 'unix'])
        remotes[name] = [await subject(name), await subject(name)];
      const steady = await httpServer(({ body }) => ({ data: body.data.value }));
      const configOf = (round) => ({
        reload: { strategy, max_concurrent_reloads: 2 },
        default_retry: NO_RETRY,
        plugins: [
          ...Object.entries(remotes).map(([name, pair]) => ({ name, ...pair[round % 2].config })),
          // A process takes too long to start for it to change in every round.
          { name: 'exec', executable: SUBJECT, args: ['{}', String(Math.floor(round / 10))] },
          { name: 'same-exec', executable: SUBJECT },
          {
            name: 'same-http',
            endpoint: steady.endpoint,
            health_check: OFF,
            connection: { max_connections: 1, idle_timeout: '1h' },
          },
        ],
      });
      const manager = await load(configOf(0));
      const names = manager.listPlugins().map(({ name }) => name);
      const { pids } = manager.getPlugin('same-exec');
      const traffic = steadyLoad(64, async (value) => {
        const reply = await manager.execute(names[value % names.length], {
          op: 'sleep',
          ms: 5,
          value,
        });
        if (reply !== value) throw new Error(`call ${value} got the reply ${reply}`);
      });
      for (let round = 1; round <= ROUNDS; round++) {
        expect((await manager.reloadConfig(configOf(round))).updated).toHaveLength(
          round % 10 ? 3 : 4,
        );
      }
      const { errors, successes } = await traffic.stop();
      expect(errors).toEqual([]);
      expect(manager.getMetrics().totals).toMatchObject({ calls: successes, failures: 0 });
      expect([manager.getPlugin('same-exec').pids, steady.accepted]).toEqual([pids, 1]);
    },
    400_000,
  );

  test('a last plugin that fails its gate leaves no stray child or socket', async () => {
    const server = await httpServer(() => ({}));
    const plugins = (tag, endpoint) => [
      { name: 'exec', executable: SUBJECT, args: ['{}', tag] },
      { name: 'http', endpoint: `${server.endpoint}/${tag}`, connection: { idle_timeout: '1h' } },
      {
        name: 'last',
        endpoint,
        depends_on: ['exec', 'http'],
        health_check: { enabled: tag === 'new' },
      },
    ];
    const manager = await load({ plugins: plugins('old', server.endpoint) });
    const state = () => ({
      children: childrenOf().length,
      sockets: server.sockets.size <= 2,
      few: descriptors() <= open,
    });
    const open = descriptors() + 4;
    const [before, { pids }] = [state(), manager.getPlugin('exec')];
    const next = {
      reload: { strategy, health_check_timeout: 1000 },
      plugins: plugins('new', `http://127.0.0.1:${await freePort()}`),
    };
    expect(await outcome(manager.reloadConfig(next))).toBe('RELOAD_1801');
    await expect.poll(state).toEqual(before);
    expect(await manager.execute('exec', { op: 'whoami' })).toMatchObject({
      args: ['old'],
      ...(strategy !== 'recreate' && { pid: pids[0] }),
    });
    await manager.shutdown();
    await expect.poll(() => [childrenOf(), server.sockets.size]).toEqual([[], 0]);
  });
});
