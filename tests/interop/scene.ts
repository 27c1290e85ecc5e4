import { Refusal } from '../../src/index.js';
import { newManager, pluginOf, steadyLoad, until } from '../support/managers.js';
import { SUBJECT, subject } from '../support/servers.js';
import { freePort } from '../support/system.js';

/** A manager with a little of everything going on, for those who watch it. */
export async function busyManager() {
  const [port, search, payments] = [await freePort(), await subject('grpc'), await subject('http')];
  const manager = newManager();
  await manager.register(
    pluginOf('fraud-check', (n) =>
      n % 99 === 0 ? Promise.reject(new Refusal('card is blocked')) : n,
    ),
  );
  const configOf = (workers) => ({
    version: '2026.12',
    metrics_port: port,
    plugins: [
      { name: 'payments', ...payments.config },
      { name: 'search-a', ...search.config },
      { name: 'thumbnails', executable: SUBJECT, workers },
    ],
    groups: [{ name: 'search', members: ['search-a', 'thumbnails'], idempotent: true }],
  });
  await manager.loadFromConfig(configOf(1));
  const names = ['payments', 'search', 'thumbnails', 'fraud-check'];
  const traffic = steadyLoad(8, async (n) => {
    await new Promise((resolve) => setTimeout(resolve, 10));
    return manager.execute(names[n % 4], n % 4 === 3 ? n : { op: 'sleep', ms: n % 7 });
  });
  async function thingsGoWrong() {
    await manager.reloadConfig(configOf(2));
    await manager.reloadConfig(configOf('many')).catch(() => {});
    await payments.kill();
    await until(() => manager.getPlugin('payments').breaker === 'open');
  }
  return { manager, traffic, thingsGoWrong, origin: `http://127.0.0.1:${port}` };
}
