// A group prefers its primary, and goes on with the standby when that has gone.
import { Manager } from 'plugyard';
import { definePlugin, serve } from 'plugyard/sdk';

const replica = (name: string) =>
  definePlugin({ info: { name, version: '1.0.0' }, methods: { whoAreYou: () => name } });
const primary = await serve(replica('primary'), { transport: 'grpc' });
const standby = await serve(replica('standby'), { transport: 'http' });

const manager = new Manager({ logger: false });
await manager.loadFromConfig({
  plugins: [
    { name: 'primary', endpoint: primary.endpoint, priority: 1 },
    { name: 'standby', endpoint: standby.endpoint },
  ],
  groups: [
    { name: 'store', strategy: 'priority', members: ['primary', 'standby'], idempotent: true },
  ],
});
const store = manager.client<ReturnType<typeof replica>>('store');

console.log(await store.call('whoAreYou'));
await primary.close();
console.log(await store.call('whoAreYou'));

await manager.shutdown();
await standby.close();
