import fc from 'fast-check';
import { expect, test } from 'vitest';
import { NO_TEXT } from '../../src/core/plugin.js';
import { ContextJson } from '../../src/transports/exec/context-json.js';

const map = fc.constantFrom(NO_TEXT, NO_TEXT, { a: '"' });
const call = fc.record({
  requestId: fc.string(),
  timeoutMs: fc.constantFrom(1, 2),
  maxRetries: fc.constantFrom(0, 3),
  attempt: fc.constantFrom(1, 1, 2),
  method: fc.constantFrom(undefined, 'a"'),
  headers: map,
  metadata: map,
});

test('a call never gets a field of the call before it', () => {
  fc.assert(
    fc.property(fc.array(call, { size: 'medium' }), fc.boolean(), (calls, mayOmit) => {
      const context = new ContextJson(() => mayOmit);
      for (const one of calls) {
        const { headers, metadata } = one;
        expect(JSON.parse(`{"id":1${context.of(one)}}`).context).toEqual({
          request_id: one.requestId,
          timeout: one.timeoutMs * 1e6,
          max_retries: one.maxRetries,
          attempt: one.attempt > 1 ? one.attempt : undefined,
          method: one.method,
          ...(!(mayOmit && headers === NO_TEXT && metadata === NO_TEXT) && { headers, metadata }),
        });
      }
    }),
    { seed: 1 },
  );
});
