// The echo plugin that every contender calls. Its argument is the options of `serve`, as JSON.
import { serve } from 'plugyard/sdk';

const echo = { info: { name: 'echo', version: '1.0.0' }, execute: (request) => request };
const { endpoint } = await serve(echo, JSON.parse(process.argv[2] ?? '{}'));
if (process.send) {
  process.send(endpoint);
  process.on('disconnect', () => process.exit());
}
