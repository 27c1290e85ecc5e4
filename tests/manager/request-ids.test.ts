import { expect, it } from 'vitest';
import { Manager } from '../../src/index.js';

it('gives every call an id of its own', async () => {
  const manager = new Manager({ logger: false });
  const info = { name: 'ids', version: '1.0.0' };
  await manager.register({ info, execute: (_, { requestId }) => requestId });
  const ids = new Set();
  for (let i = 0; i < 12_000; i++) ids.add(await manager.execute('ids', {}));
  await manager.shutdown();
  expect(ids.size).toBe(12_000);
});
