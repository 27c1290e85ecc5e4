import { configOf } from '../fleet/config.js';
import { REMOTES, TARGETS } from '../fleet/names.js';

/** Replacing a subprocess costs a start, so remote plugins are chosen more often. */
export const RELOADED = [...TARGETS, ...REMOTES, ...REMOTES];

/** Reloads with a new edition of one plugin. Gives the error, if the reload failed. */
export async function replace({ manager, fleet, editions }, name, strategy) {
  const edition = (editions[name] ?? 0) + 1;
  try {
    await manager.reloadConfig(configOf(fleet, { ...editions, [name]: edition }), { strategy });
    editions[name] = edition;
  } catch (error) {
    return error;
  }
}

export function reloadFaults(soak) {
  const { manager, fleet, editions, standings, problems, random } = soak;

  const good = (strategies) => async (name) => {
    const standing = standings[name];
    const [wasWell, outages] = [standing.outages === 0, standing.outagesBegun];
    const error = await replace(soak, name, random.pick(strategies));
    if (!error) return;
    // Another fault may hold the plugin down, and then the gate rightly refuses it.
    const wasDown = standing.outagesBegun !== outages || (!wasWell && strategies[0] !== 'recreate');
    if (error.code !== 'RELOAD_1801' || !wasDown)
      problems.add(`a good reload of ${name} failed: ${error.message}`);
    return false;
  };

  const bad = (strategies) => async (name) => {
    const config = configOf(fleet, { ...editions, [name]: -1 });
    const flaws = [
      { nonsense: 1 },
      { executable: './missing' },
      { endpoint: `unix://${fleet.journal}.nobody` },
    ];
    config.plugins.push({ name: 'flawed', depends_on: [name], ...random.pick(flaws) });
    // The gate waits this long for the endpoint on which nobody listens.
    config.reload.health_check_timeout = 400;
    await manager.reloadConfig(config, { strategy: random.pick(strategies) }).then(
      () => problems.add('a bad reload was applied'),
      () => {},
    );
  };

  const beside = {
    on: [...RELOADED, 'mcp', 'replicated'],
    effect: 'disturb',
    holds: () => ['config'],
  };
  // Calls wait for the new instance within their deadlines. A version that has just become active
  // in the store would be swapped in the same way, which is why these hold the store.
  const inPlace = { on: RELOADED, effect: 'outage', holds: () => ['config', 'store'] };
  return {
    'good reload': { ...beside, everyMs: 3500, act: good(['graceful', 'rolling']) },
    'bad reload': { ...beside, everyMs: 6000, act: bad(['graceful', 'rolling']) },
    'good reload by recreate': { ...inPlace, everyMs: 12_000, act: good(['recreate']) },
    'bad reload by recreate': { ...inPlace, everyMs: 20_000, act: bad(['recreate']) },
  };
}
