import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { drain, feedBehind, upTo } from '../support/feeds.js';
import { failure, OFF, times, until } from '../support/managers.js';
import { VARIANTS } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { freePort, linesOf, tempDir, write } from '../support/system.js';

describe.each([...VARIANTS, 'in-process'])('streams over %s', (variant) => {
  const inDepth = test.runIf(FULL || ['http', 'exec', 'in-process'].includes(variant));

  const isLocal = variant === 'in-process';

  test.runIf(FULL || !/https|tls/.test(variant))(
    'items arrive whole and in order, and an end is told from a failure',
    async () => {
      const { manager, feed, records } = await feedBehind(variant, {
        idempotent: true,
        health_check: OFF,
      });
      const values = [
        Buffer.of(0, 10, 255),
        null,
        '',
        'é\n\u2028',
        { at: new Date(5), big: 1n },
        new Map([[1, 2]]),
      ];
      expect(await drain(feed.stream('each', values))).toEqual({
        items: values,
      });
      expect(await drain(feed.stream('items', { to: 0 }))).toEqual({ items: [] });
      expect(await times(5, () => drain(feed.stream('items', { to: 3000 })))).toEqual(
        upTo(5).map(() => ({ items: upTo(3000) })),
      );

      for (const [then, failureClass, pluginCode] of [
        ['throw', 'failed', undefined],
        ['busy', 'failed', undefined],
        ['refuse', 'refused', 'NO_MORE'],
      ]) {
        expect(
          await drain(feed.stream('items', { to: 3, then }, { requestId: then })),
        ).toMatchObject({
          items: [0, 1, 2],
          error: { code: 'PLUGIN_1203', failureClass, pluginCode, plugin: 'p', attempts: 1 },
        });
      }
      const early = await drain(
        feed.stream('items', { to: 0, then: 'busy' }, { requestId: 'early' }),
      );
      expect(early.error).toMatchObject({ failureClass: 'unavailable', attempts: 4 });
      expect((await records()).started).toMatchObject({ throw: 1, busy: 1, refuse: 1, early: 4 });

      expect((await drain(feed.stream('records'))).error).toMatchObject({
        code: 'PLUGIN_1208',
        message: expect.stringContaining('is not a stream'),
      });
      expect(manager.getMetrics().plugins.p).toMatchObject({ openStreams: 0, streamItems: 15_015 });
    },
  );

  inDepth(
    'break, a signal, a timeout and an idle timeout each cancel it at the plugin',
    async () => {
      const { feed, records } = await feedBehind(variant, {
        connection: { stream_idle_timeout: 1500 },
      });
      for await (const item of feed.stream('items', {}, { requestId: 'break' }))
        if (item === 2) break;

      const controller = new AbortController();
      const { signal } = controller;
      const stream = feed.stream('items', { to: 1, then: 'hang' }, { requestId: 'signal', signal });
      await stream.next();
      const waiting = failure(stream.next());
      controller.abort(new Error('enough'));
      expect(await waiting).toBe(signal.reason);

      const [late, idle, long] = await Promise.all([
        drain(feed.stream('items', { to: 0, then: 'hang' }, { requestId: 'late', timeout: 1000 })),
        drain(feed.stream('items', { to: 2, then: 'hang' }, { requestId: 'idle' })),
        drain(feed.stream('items', { to: 15, everyMs: 100 }, { requestId: 'long', timeout: 1000 })),
      ]);
      expect(late).toMatchObject({ items: [], error: { code: 'PLUGIN_1204' } });
      expect(idle).toMatchObject({
        items: [0, 1],
        error: { code: 'PLUGIN_1204', message: expect.stringContaining('stream_idle_timeout') },
      });
      expect(long).toEqual({ items: upTo(15) });
      await expect
        .poll(async () => (await records()).ended)
        .toEqual({
          break: 'aborted',
          signal: 'aborted',
          late: 'aborted',
          idle: 'aborted',
          long: 'done',
        });
    },
  );

  inDepth('a slow reader slows the plugin, and holds up no other call or stream', async () => {
    const { feed, records } = await feedBehind(variant, {
      connection: {
        max_concurrency: 1,
        ...(/^http|pooled/.test(variant) && { max_connections: 1 }),
      },
    });
    const [total, pad] = [2000, 32 * 1024];
    const slow = feed.stream('items', { to: total, pad }, { requestId: 'slow' });
    expect((await slow.next()).value.i).toBe(0);
    let [made, unchanged] = [0, 0];
    await until(async () => {
      const now = (await records()).made.slow;
      [made, unchanged] = [now, now === made ? unchanged + 1 : 0];
      return unchanged === 10;
    });
    // The system's socket buffers hold some megabytes on top of the window.
    expect(made).toBeLessThan(total / 4);
    expect(await drain(feed.stream('items', { to: 100 }))).toEqual({ items: upTo(100) });
    let next = 1;
    for await (const { i } of slow) expect(i).toBe(next++);
    expect(next).toBe(total);
  });

  inDepth(
    'response_schema and max_message_bytes apply to each item, not to the whole',
    async () => {
      const { feed, records } = await feedBehind(variant, {
        ...(!isLocal && { connection: { max_message_bytes: 4096 } }),
        methods: {
          items: {
            response_schema: { anyOf: [{ type: 'object' }, { type: 'number', maximum: 2 }] },
          },
        },
      });
      expect(await drain(feed.stream('items', {}, { requestId: 'bad' }))).toMatchObject({
        items: [0, 1, 2],
        error: { code: 'PLUGIN_1208' },
      });
      expect((await drain(feed.stream('items', { to: 200, pad: 3000 }))).items).toHaveLength(200);
      if (!isLocal) {
        const { error } = await drain(feed.stream('items', { pad: 5000 }, { requestId: 'large' }));
        expect(error.code).toBe('PLUGIN_1207');
      }
      const stopped = { bad: 'aborted', ...(!isLocal && { large: 'aborted' }) };
      await expect.poll(async () => (await records()).ended).toMatchObject(stopped);
    },
  );

  inDepth(
    'a swap lets a stream finish within drain_timeout, and then cuts it with an error',
    async () => {
      const { manager, feed } = await feedBehind(variant, {}, { reload: { drain_timeout: 1500 } });
      const finite = feed.stream('items', { to: 50, pad: 32 * 1024 });
      const endless = feed.stream('items', { to: 2, then: 'hang' });
      await Promise.all([finite.next(), endless.next()]);
      const before = manager.getMetrics().plugins.p.healthChecks;
      const restarted = manager.restart('p');
      await until(() => manager.getMetrics().plugins.p.healthChecks > before);
      expect((await drain(finite)).items.map(({ i }) => i)).toEqual(upTo(50).slice(1));
      expect(await drain(endless)).toMatchObject({
        items: [1],
        error: { code: 'PLUGIN_1204', failureClass: 'failed' },
      });
      await restarted;

      const last = feed.stream('items', { to: 1, then: 'hang' });
      await last.next();
      await manager.shutdown({ timeout: 0 });
      expect((await drain(last)).error.code).toBe('PLUGIN_1206');
    },
  );

  inDepth('a group fails over before the first item, and never after it', async () => {
    const down = {
      name: 'down',
      endpoint: `http://127.0.0.1:${await freePort()}`,
      health_check: OFF,
      priority: 2,
    };
    const spare = { name: 'spare', type: 'feed', priority: -1 };
    const group = {
      name: 'g',
      strategy: 'priority',
      members: ['down', 'p', 'spare'],
      idempotent: true,
    };
    const { manager, kill } = await feedBehind(
      variant,
      {},
      { plugins: [down, spare], groups: [group] },
    );
    const journal = join(tempDir(), 'journal');
    const stream = manager
      .client('g')
      .stream('items', { to: 5, then: isLocal ? 'throw' : 'hang', journal });
    for (const i of upTo(5)) expect(await stream.next()).toEqual({ done: false, value: i });
    if (!isLocal) await kill();
    expect(await drain(stream)).toMatchObject({
      items: [],
      error: {
        code: isLocal ? 'PLUGIN_1203' : expect.stringMatching(/^TRANSPORT_13/),
        failureClass: 'failed',
        attempts: 2,
      },
    });
    expect(linesOf(journal)).toHaveLength(1);
  });
});

test('an item leaves a subprocess before its generator blocks', async () => {
  const { feed } = await feedBehind('exec');
  const until = join(tempDir(), 'go');
  const stream = feed.stream('block', { until });
  expect((await stream.next()).value).toBe('first');
  write(until, '');
  expect(await drain(stream)).toEqual({ items: [] });
});

test('streams are spread over the workers, whatever calls come between', async () => {
  const { manager, feed, records } = await feedBehind('exec', { workers: 2 });
  const [first] = (await drain(feed.stream('pid'))).items;
  await records();
  const [second] = (await drain(feed.stream('pid'))).items;
  expect([first, second].sort()).toEqual(manager.getPlugin('p').pids.sort());
});
