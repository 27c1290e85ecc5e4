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
    // A reload by `recreate` is itself an outage.
    const own = Number(strategies.includes('recreate'));
    const outagesBefore = standing.outagesBegun - standing.outages + own;
    const error = await replace(soak, name, random.pick(strategies));
    if (!error) return;
    // Another fault may hold the plugin down, and then the gate rightly refuses it.
    if (error.code !== 'RELOAD_1801' || standing.outagesBegun === outagesBefore)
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

  const beside = { on: [...RELOADED, 'mcp', 'replicated'], effect: 'disturb' };
  // Calls wait for the new instance, but only within their deadlines.
  const inPlace = { on: RELOADED, effect: 'outage' };
  // Any reload takes up a switch in the store, which must meet neither `recreate` nor a short gate.
  const holds = () => ['config', 'store'];
  const [gentle, recreate] = [['graceful', 'rolling'], ['recreate']];
  return {
    'good reload': { ...beside, holds: () => ['config'], everyMs: 3500, act: good(gentle) },
    'bad reload': { ...beside, holds, everyMs: 6000, act: bad(gentle) },
    'good reload by recreate': { ...inPlace, holds, everyMs: 12_000, act: good(recreate) },
    'bad reload by recreate': { ...inPlace, holds, everyMs: 20_000, act: bad(recreate) },
  };
}
