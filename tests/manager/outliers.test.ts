import { describe, expect, onTestFinished, test } from 'vitest';
import { Refusal } from '../../src/index.js';
import {
  fakeTime,
  load,
  newManager,
  NO_RETRY,
  OFF,
  outcome,
  pluginOf,
  steadyLoad,
  tally,
  times,
  until,
} from '../support/managers.js';
import { httpServer, SUBJECT } from '../support/servers.js';
import { FULL } from '../support/size.js';
import { runModule } from '../support/system.js';

const NAMES = ['a', 'b', 'c', 'd'];
const EJECTED = /is ejected/;
const TAKEN_BACK = /is taken back/;
const membersOf = (lines) => lines.map(({ member }) => member);

test.runIf(FULL)(
  'one frozen process of three does not stall a round-robin group with 8 callers',
  async () => {
    const members = NAMES.slice(0, 3);
    const manager = await load({
      log_level: 'info',
      plugins: members.map((name) => ({ name, executable: SUBJECT, args: ['{}'] })),
      groups: [{ name: 'g', strategy: 'round-robin', members }],
    });
    const attempts = () => manager.getMetrics().groups.g.members.a;
    const { pid } = await manager.execute('a', { op: 'whoami' });
    const calls = steadyLoad(8, () => manager.execute('g', { op: 'echo' }));
    await calls.moreSuccesses(2000);

    process.kill(pid, 'SIGSTOP');
    let stopped = true;
    onTestFinished(() => void (stopped && process.kill(pid, 'SIGCONT')));
    await until(() => manager.logged(EJECTED).length > 0);
    const whenEjected = attempts();
    await calls.moreSuccesses(1000);
    expect(attempts()).toEqual(whenEjected);
    expect(manager.logged(EJECTED)).toMatchObject([{ level: 'warn', plugin: 'g', member: 'a' }]);

    stopped = !process.kill(pid, 'SIGCONT');
    await until(() => manager.logged(TAKEN_BACK).length > 0);
    expect(manager.logged(TAKEN_BACK)).toMatchObject([{ level: 'info', plugin: 'g', member: 'a' }]);
    expect((await calls.stop()).errors).toEqual([]);
  },
);

test.runIf(FULL)(
  'a server that fails three calls in four is passed over, and wins traffic back',
  async () => {
    let [sick, sequence] = [true, 0];
    const servers = await times(4, (index) =>
      httpServer((_, response) => {
        if (index === 0 && sick && ++sequence % 4 !== 0) response.writeHead(500).end();
        else setTimeout(() => response.end('{"data":1}'), 10);
      }),
    );
    const manager = await load({
      // Replies come out of order, so a breaker could open by chance and do the group's work.
      plugins: NAMES.map((name, i) => ({
        name,
        endpoint: servers[i].endpoint,
        circuit_breaker: OFF,
      })),
      groups: [{ name: 'g', strategy: 'least-connections', members: NAMES }],
    });
    const calls = steadyLoad(8, () => manager.execute('g', {}));
    const shareOfNext = async (count) => {
      const before = servers[0].calls.length;
      await calls.moreSuccesses(count);
      return (servers[0].calls.length - before) / count;
    };
    await until(() => manager.logged(EJECTED).length > 0);
    expect(await shareOfNext(200)).toBeLessThan(0.02);
    sick = false;
    await until(async () => (await shareOfNext(200)) > 0.22);
    await calls.stop();
    expect(new Set(membersOf(manager.logged(EJECTED)))).toEqual(new Set('a'));
  },
);

test('the timer of a group does not keep the process alive', async () => {
  const { code, stdout } = await runModule(`
    import { Manager } from 'plugyard';
    const manager = new Manager();
    for (const name of ['a', 'b'])
      await manager.register({ info: { name, version: '1.0.0' }, execute: () => name });
    await manager.loadFromConfig({ plugins: [], groups: [{ name: 'g', members: ['a', 'b'] }] });
    await manager.execute('g', {});
    await new Promise((resolve) => setImmediate(resolve));
    console.log(process.getActiveResourcesInfo().includes('Timeout'));
  `);
  expect([code, stdout]).toEqual([0, 'false\n']);
});

describe('on fake time', () => {
  const fail = () => Promise.reject(new Error('broken'));
  const hang = () => new Promise(() => {});

  /** In-process members with no breakers, of which `a` does `fault`, after 3 s of calls. */
  async function setUp(fault, group = {}) {
    const advance = fakeTime();
    const manager = newManager();
    const seen = [];
    const state = { fault: undefined };
    for (const name of NAMES) {
      const execute = () => seen.push(name) && ((name === 'a' && state.fault?.()) || name);
      await manager.register(pluginOf(name, execute), { circuit_breaker: OFF });
    }
    const configure = (keys) =>
      manager.loadFromConfig({
        plugins: [],
        groups: [{ name: 'g', members: NAMES, retry: NO_RETRY, ...group, ...keys }],
      });
    /** Makes a call each 10 ms, and says how many each member got. */
    const run = async (count, options?) => {
      seen.length = 0;
      for (let i = 0; i < count; i++) {
        void outcome(manager.execute('g', {}, { key: `${i}`, ...options }));
        await advance(10);
      }
      return tally(seen);
    };
    await configure({});
    await run(20);
    state.fault = fault;
    await run(300);
    return { manager, configure, run };
  }

  test.each([
    ['fails', fail, {}],
    ['says that it is busy', () => Promise.reject(new Refusal('busy', { retryable: true })), {}],
    ['hangs', hang, {}],
    ['times out', hang, { request_timeout: 100 }],
    ['loses every hedge', hang, { idempotent: true, hedge_after: 20 }],
    [
      'fails, first in priority',
      fail,
      { strategy: 'priority', members: [{ name: 'a', priority: 1 }, 'b'] },
    ],
    [
      'fails, under consistent-hash with the key on',
      fail,
      { strategy: 'consistent-hash', eject_outliers: true },
    ],
  ])('a member that %s is ejected', async (_, fault, group) => {
    const { manager, run } = await setUp(fault, group);
    expect(membersOf(manager.logged(EJECTED))).toEqual(['a']);
    expect(await run(100)).not.toHaveProperty('a');
  });

  test.each([
    ['refuses', () => Promise.reject(new Refusal('no such user')), {}],
    ['fails, with the key off', fail, { eject_outliers: false }],
    ['fails, under consistent-hash', fail, { strategy: 'consistent-hash' }],
  ])('a member that %s keeps its share', async (_, fault, group) => {
    const { manager, run } = await setUp(fault, group);
    expect(manager.logged(EJECTED)).toEqual([]);
    expect((await run(100)).a).toBeGreaterThan(15);
  });

  test('an ejected member takes calls that prefer it, or that no other member can take', async () => {
    const { manager, run } = await setUp(fail);
    expect(await run(5, { prefer: 'a' })).toEqual({ a: 5 });
    expect(await run(6)).toEqual({ b: 2, c: 2, d: 2 });
    for (const name of NAMES.slice(1)) await manager.setEnabled(name, false);
    expect(await run(5)).toEqual({ a: 5 });
  });

  test('an ejection outlives a reload, unless that turns the key off', async () => {
    const { configure, run } = await setUp(fail);
    await configure({ members: ['c', 'b', 'a'] });
    expect(await run(6)).toEqual({ b: 3, c: 3 });
    await configure({ eject_outliers: false });
    expect(await run(400)).toEqual({ a: 100, b: 100, c: 100, d: 100 });
    await configure({});
    expect(await run(4)).toEqual({ a: 1, b: 1, c: 1, d: 1 });
    await run(300);
    expect(await run(6)).toEqual({ b: 2, c: 2, d: 2 });
  });
});
