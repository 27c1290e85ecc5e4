import { expect, onTestFinished, test } from 'vitest';
import { PluginError } from '../../src/index.js';
import { retriesAfter } from '../../src/reload/retry-policy.js';
import { Triggers } from '../../src/reload/triggers.js';
import { fakeTime } from '../support/managers.js';

const rolledBack = (code) =>
  new PluginError('RELOAD_1801', 'rolled back', { cause: new PluginError(code, 'no') });

test.each([
  ['HEALTH_1601', 'graceful', 20],
  ['HEALTH_1601', 'recreate', 3],
  ['HEALTH_1602', 'recreate', 3],
  ['PLUGIN_1205', 'graceful', 0],
])(
  'a reload that keeps failing with %s under %s gets %i of 20 retries',
  async (code, strategy, expected) => {
    const advance = fakeTime();
    const limit = retriesAfter(rolledBack(code), undefined, strategy);
    let retries = 0;
    const triggers = new Triggers({
      signal: new AbortController().signal,
      onChange: () => ++retries < 20 && triggers.retry(limit),
    });
    onTestFinished(() => triggers.close());
    triggers.retry(limit);
    await advance(3_600_000);
    expect(retries).toBe(expected);
  },
);
