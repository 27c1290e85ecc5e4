// The HTTP servers that are never killed, in one process: four replicas and a narrow plugin.
import { serve } from 'plugyard/sdk';
import { soakPlugin } from './plugin.js';

const { journal } = JSON.parse(process.argv[2]);
const listen = async (options) =>
  (await serve(soakPlugin({ journal, ...options }), { transport: 'http' })).endpoint;

const replicas = await Promise.all([0, 1, 2, 3].map((tag) => listen({ tag })));
process.on('disconnect', () => process.exit());
process.send({
  narrow: await listen({ narrow: true }),
  replicaPorts: replicas.map((endpoint) => Number(new URL(endpoint).port)),
});
