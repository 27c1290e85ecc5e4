import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Claims } from '../../src/store/claims.js';
import { load, newManager, until } from '../support/managers.js';
import { project } from '../support/stores.js';

test('a shutdown waits for its own leases to go, and not for those of another manager', async () => {
  const { config, stored, release } = project();
  await release('1.0.0');
  // Each claim is removed as slowly as on a stalled disk.
  let resume;
  const stall = new Promise((resolve) => (resume = resolve));
  const { take } = Claims.prototype;
  let stalled = 0;
  const spy = vi.spyOn(Claims.prototype, 'take').mockImplementation(async function (subject) {
    const claim = await take.call(this, subject);
    return { ...claim, release: () => (stalled++, stall.then(claim.release)) };
  });
  const owner = await load(config);
  onTestFinished(() => (resume(), spy.mockRestore()));

  let isClosed = false;
  const closing = owner.shutdown().then(() => (isClosed = true));
  await until(() => stalled > 0);
  await newManager().shutdown();
  expect(isClosed).toBe(false);

  resume();
  await closing;
  expect(readdirSync(join(stored.store, 'claims'))).toEqual([]);
});
