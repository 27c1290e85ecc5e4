import { describe, expect, test } from 'vitest';
import { fake, gate, managerWithFakes } from '../support/fakes.js';
import { newManager, outcome, pluginOf, until } from '../support/managers.js';
import { FULL } from '../support/size.js';

const configOf = (tag, keys = {}) => ({ plugins: [fake('p', tag, keys)] });

const OPERATIONS = {
  'a reload that changes it': (manager) => manager.reloadConfig(configOf('new')),
  'a reload that recreates it': (manager) =>
    manager.reloadConfig(configOf('again'), { strategy: 'recreate' }),
  'a reload that disables it': (manager) =>
    manager.reloadConfig(configOf('old', { enabled: false })),
  'a reload that removes it': (manager) => manager.reloadConfig({ plugins: [] }),
  'a reload that fails': (manager) => manager.reloadConfig(configOf('bad', { fails: 'start' })),
  restart: (manager) => manager.restart('p'),
  enable: (manager) => manager.setEnabled('p', true),
  disable: (manager) => manager.setEnabled('p', false),
  register: (manager) => manager.register(pluginOf('p', () => 'registered')),
  unregister: (manager) => manager.unregister('p'),
  shutdown: (manager) => manager.shutdown(),
};

const STARTS = {
  serving: (manager) => manager.loadFromConfig(configOf('old')),
  disabled: (manager) => manager.loadFromConfig(configOf('old', { enabled: false })),
  absent: (manager) => manager.loadFromConfig({ plugins: [] }),
  registered: async (manager) => {
    await STARTS.absent(manager);
    await OPERATIONS.register(manager);
  },
};

/** What a user can see after both operations. `between` runs after the first has been called. */
async function play(start, names, between) {
  const manager = managerWithFakes();
  await start(manager);
  const first = outcome(OPERATIONS[names[0]](manager));
  await between(first);
  const outcomes = await Promise.all([first, outcome(OPERATIONS[names[1]](manager))]);
  const answer = await manager.execute('p', undefined).catch(({ code }) => code);
  const enabled = names.includes('shutdown') ? undefined : manager.getPlugin('p')?.enabled;
  const state = { answer, enabled, open: manager.openLabels() };
  await manager.shutdown();
  expect(manager.openLabels()).toEqual([]);
  return { outcomes, state };
}

const turns = (count) => async () => {
  for (let i = 0; i < count; i++) await Promise.resolve();
};

describe.each(Object.entries(STARTS))('on a plugin that is %s', (_, start) => {
  test.runIf(FULL || start === STARTS.serving).each(Object.keys(OPERATIONS))(
    '%s and what overlaps it act in turn',
    async (first) => {
      for (const second of Object.keys(OPERATIONS)) {
        const inOrder = await play(start, [first, second], (done) => done);
        const reversed = await play(start, [second, first], (done) => done);
        // These do not wait for their turn, so they may be answered as if they had come first.
        const mayOvertake = ['shutdown', 'enable', 'disable'].includes(second);
        const allowed = [inOrder.outcomes, ...(mayOvertake ? [reversed.outcomes.reverse()] : [])];
        for (const count of [0, 3, 30]) {
          const { outcomes, state } = await play(start, [first, second], turns(count));
          expect(state, `then ${second}`).toEqual(inOrder.state);
          expect(allowed, `then ${second}`).toContainEqual(outcomes);
        }
      }
    },
  );
});

test('setEnabled does not wait for a slow reload to stop calls, and outlasts it', async () => {
  const manager = managerWithFakes();
  await manager.loadFromConfig(configOf('old', { enabled: false }));
  await manager.setEnabled('p', true);
  const slow = gate();
  const reloading = manager.reloadConfig(configOf('new', { start: slow.wait }));
  await until(() => manager.story.includes('start p:new'));
  await manager.setEnabled('p', false);
  const calls = [outcome(manager.execute('p', undefined))];
  manager.on('reload', () => calls.push(outcome(manager.execute('p', undefined))));
  slow.release();
  await reloading;
  calls.push(outcome(manager.execute('p', undefined)));
  expect(await Promise.all(calls)).toEqual(Array(3).fill('PLUGIN_1202'));
});

test('a plugin that is registered again while it drains is closed before it serves again', async () => {
  const manager = newManager();
  const story = [];
  const slow = gate();
  const plugin = pluginOf('p', slow.wait, { close: () => void story.push('closed') });
  await manager.register(plugin);
  manager.on('pluginAdded', () => story.push('added'));
  const work = [manager.execute('p', {}), manager.unregister('p'), manager.register(plugin)];
  await until(() => manager.events.pluginRemoved.length > 0);
  slow.release();
  await Promise.all(work);
  expect(story).toEqual(['closed', 'added']);
});

test.each(['the shutdown', 'start_timeout'])(
  'shutdown waits to close a plugin that arrives after %s has ended its start',
  async (cause) => {
    const manager = managerWithFakes();
    const slow = gate();
    const start_timeout = cause === 'start_timeout' ? 5 : '1h';
    const loading = outcome(
      manager.loadFromConfig(configOf('late', { start: slow.wait, start_timeout })),
    );
    await (cause === 'start_timeout' ? loading : until(() => manager.story.length > 0));
    const closed = manager.shutdown().then(() => manager.story.push('shut down'));
    await loading;
    setTimeout(slow.release, 30);
    await closed;
    expect(manager.story).toEqual(['start p:late', 'close p:late', 'shut down']);
  },
);

test('shutdown waits no longer than stop_timeout for a factory that never ends', async () => {
  const manager = managerWithFakes();
  const keys = { start: gate().wait, start_timeout: '1h', stop_timeout: 20 };
  const loading = outcome(manager.loadFromConfig(configOf('never', keys)));
  await until(() => manager.story.length > 0);
  await manager.shutdown();
  expect([await loading, manager.story]).toEqual(['PLUGIN_1206', ['start p:never']]);
});
