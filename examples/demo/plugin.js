// One plugin object for all four transports. Its argument is the options of `serve`, as JSON.
import { setTimeout as sleep } from 'node:timers/promises';
import { serve } from 'plugyard/sdk';

const plugin = {
  info: { name: 'demo', version: '1.0.0' },
  execute: (/** @type {unknown} */ request) => sleep(2, request),
};
const { endpoint } = await serve(plugin, JSON.parse(process.argv[2] ?? '{}'));
if (process.send) {
  process.send(endpoint);
  process.on('disconnect', () => process.exit());
}
