import { newManager, pluginOf } from './managers.js';

/**
 * A manager with the custom type `fake`, whose instances do what their `options` say and leave a
 * record. An instance answers with its `tag`, after any function that it is sent has finished.
 */
export function managerWithFakes(options?) {
  const manager = newManager(options);
  const story = [];
  const open = new Set();
  const sick = new Set();
  manager.registerFactory('fake', async ({ name, options: { tag, fails, start } }, signal) => {
    const label = `${name}:${tag}`;
    story.push(`start ${label}`);
    await start?.(signal);
    if (fails === 'start') throw new Error('it will not start');
    const instance = { label };
    open.add(instance);
    return pluginOf(name, async (work, context) => (await work?.(tag, context)) ?? tag, {
      health: () => ({ status: fails === 'gate' || sick.has(label) ? 'unhealthy' : 'healthy' }),
      close: () => void [story.push(`close ${label}`), open.delete(instance)],
    });
  });
  return Object.assign(manager, {
    story,
    sick,
    openLabels: () => [...open].map(({ label }) => label).sort(),
  });
}

export const fake = (name, tag, { fails, start, ...keys } = {}) => ({
  name,
  type: 'fake',
  options: { tag, fails, start },
  ...keys,
});

export function gate() {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  return { released, release, wait: () => released };
}
