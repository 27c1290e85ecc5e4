import { connect } from 'node:net';
import { json } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { RELOADED, replace } from './reloads.js';

/** An operator's actions while a reload replaces the same plugin, in code or through the socket. */
export function operatorFaults(soak) {
  const { manager, fleet, calls, standings, problems, random } = soak;

  const actions = {
    restart: (name) => manager.restart(name),
    reset: (name) => manager.resetBreaker(name),
    disable: (name) => manager.setEnabled(name, false),
    enable: (name) => manager.setEnabled(name, true),
    reload: () => manager.reloadConfig(),
  };
  const inCode = async (command, name) => actions[command](name);

  async function bySocket(command, name) {
    const socket = connect(fleet.controlSocket);
    socket.write(`${JSON.stringify({ version: 1, command, name })}\n`);
    const { ok, error } = await json(socket);
    if (!ok) throw Object.assign(new Error(error.message), error);
  }

  const soon = (action) => sleep(random.int(30)).then(action);
  const reload = (name) => replace(soak, name, random.pick(['graceful', 'rolling']));

  /** None of these may fail a call. */
  const restarts = (send) => async (name) => {
    const standing = standings[name];
    const [wasWell, outages] = [standing.isWell, standing.outagesBegun];
    const attempt = (command) =>
      soon(() => send(command, name)).then(
        () => undefined,
        (error) => error,
      );
    const [replacing, ...others] = await Promise.all([
      reload(name),
      ...['restart', 'reset', 'reload'].map(attempt),
    ]);
    // The first reload may give way to the second, and a plugin that is down fails the gate.
    const wasDown = !wasWell || standing.outagesBegun !== outages;
    for (const error of [replacing, ...others].filter(Boolean)) {
      if (error.code !== 'RELOAD_1801' || !(wasDown || error === replacing))
        problems.add(`an action on ${name} failed during a reload: ${error.message}`);
    }
  };

  /** The last switch must hold, whatever the reload was doing at the time. */
  const switches = (send) => async (name) => {
    const commands = random.pick([
      ['disable'],
      ['disable', 'enable'],
      ['disable', 'enable', 'disable'],
    ]);
    const inTurn = async () => {
      for (const command of commands) await soon(() => send(command, name));
    };
    const [error] = await Promise.all([reload(name), inTurn()]);
    if (error) problems.add(`a reload of ${name} failed while it was switched: ${error.message}`);
    if (commands.at(-1) === 'enable') return;
    const { failure } = await calls.make(name);
    if (!failure?.startsWith('PLUGIN_1202'))
      problems.add(`a reload undid the disabling of ${name}: ${failure ?? 'a call succeeded'}`);
    await send('enable', name);
  };

  const kind = (effect, act) => ({
    on: RELOADED,
    effect,
    act,
    everyMs: 15_000,
    holds: () => ['config'],
  });
  return {
    'restart and reset in a reload': kind('disturb', restarts(inCode)),
    'restart and reset in a reload, by socket': kind('disturb', restarts(bySocket)),
    'disable and enable in a reload': kind('outage', switches(inCode)),
    'disable and enable in a reload, by socket': kind('outage', switches(bySocket)),
  };
}
