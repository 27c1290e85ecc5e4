// A group prefers its primary, and goes on with the standby when that has gone.
import { Manager } from 'plugyard';
import { type Plugin, serve } from 'plugyard/sdk';

const replica = (name: string): Plugin<null, string> => ({
  info: { name, version: '1.0.0' },
  execute: () => name,
});
const primary = await serve(replica('primary'), { transport: 'grpc' });
const standby = await serve(replica('standby'), { transport: 'http' });

const manager = new Manager<null, string>({ logger: false });
await manager.loadFromConfig({
  plugins: [
    { name: 'primary', endpoint: primary.endpoint, priority: 1 },
    { name: 'standby', endpoint: standby.endpoint },
  ],
  groups: [
    { name: 'store', strategy: 'priority', members: ['primary', 'standby'], idempotent: true },
  ],
});

console.log(await manager.execute('store', null));
await primary.close();
console.log(await manager.execute('store', null));

await manager.shutdown();
await standby.close();
