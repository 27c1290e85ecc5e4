import fc from 'fast-check';
import { expect, test, vi } from 'vitest';
import { Refusal } from '../../src/index.js';
import { CircuitBreaker } from '../../src/resilience/index.js';
import { failure, fakeTime, outcome } from '../support/managers.js';

const fail = (breaker) => outcome(breaker.execute(() => Promise.reject(new Error('down'))));
const pass = (breaker) => outcome(breaker.execute(() => 1));

test('it opens after failures in a row, tries again later, and closes after enough trials', async () => {
  const advance = fakeTime();
  const onChange = vi.fn();
  const breaker = new CircuitBreaker({ failureThreshold: 3, recoveryTimeoutMs: 1000, onChange });
  for (const step of [fail, fail, pass, fail, fail]) await step(breaker);
  expect(breaker.state).toBe('closed');
  await fail(breaker);
  await advance(999);
  expect(await pass(breaker)).toBe('CIRCUIT_1401');
  await advance(1);
  await pass(breaker);
  expect(breaker.state).toBe('half-open');
  await pass(breaker);
  expect(onChange.mock.calls).toEqual([
    ['open', 'closed'],
    ['half-open', 'open'],
    ['closed', 'half-open'],
  ]);
  expect(vi.getTimerCount()).toBe(0);
});

test('one failure is not 100%', async () => {
  const breaker = new CircuitBreaker({ failureRate: 50 });
  await fail(breaker);
  expect(breaker.state).toBe('closed');
  breaker.dispose();
});

test('the failure rate counts the last 10 s only', async () => {
  const advance = fakeTime();
  const breaker = new CircuitBreaker({
    failureRate: 50,
    minRequestThreshold: 4,
    failureThreshold: 100,
  });
  for (let i = 0; i < 50; i++) await pass(breaker);
  for (const step of [pass, fail, pass, fail]) await step(breaker);
  expect(breaker.state).toBe('closed');
  await advance(10_000);
  for (const step of [pass, fail, pass, fail]) await step(breaker);
  expect(breaker.state).toBe('open');
});

test('a refusal, or what isFailure excuses, does not count', async () => {
  const usual = new CircuitBreaker({ failureThreshold: 1 });
  const lenient = new CircuitBreaker({ failureThreshold: 1, isFailure: () => false });
  await failure(usual.execute(() => Promise.reject(new Refusal('no'))));
  await fail(lenient);
  expect([usual.state, lenient.state]).toEqual(['closed', 'closed']);
});

test('an option out of range is a coded error', () => {
  expect(() => new CircuitBreaker({ failureThreshold: 0 })).toThrow(
    expect.objectContaining({ code: 'PLUGIN_1011' }),
  );
});

test('any interleaving follows a simple model, and closes once the plugin is well', () => {
  fakeTime();
  const step = fc.oneof(
    fc.constant({ start: true }),
    fc.record({
      end: fc.nat(),
      verdict: fc.constantFrom('success', 'failure', 'failure', 'neutral'),
    }),
    fc.record({ wait: fc.constantFrom(10, 60, 100) }),
  );
  const settings = fc.record({
    failureThreshold: fc.integer({ min: 1, max: 3 }),
    minRequestThreshold: fc.integer({ min: 1, max: 4 }),
    successThreshold: fc.integer({ min: 1, max: 3 }),
  });
  const visited = new Set();
  fc.assert(
    fc.property(settings, fc.array(step, { minLength: 60, maxLength: 150 }), (options, steps) => {
      const breaker = new CircuitBreaker({ ...options, recoveryTimeoutMs: 100 });
      const spellOf = (state) => ({ state, results: [], running: 0, waited: 0 });
      let spell = spellOf('closed');
      const open = [];
      for (const { start, end, verdict, wait } of steps) {
        if (start) {
          const allowed =
            spell.state === 'closed' ||
            (spell.state === 'half-open' &&
              spell.running + spell.results.length < options.successThreshold);
          const ticket = breaker.acquire();
          expect(Boolean(ticket)).toBe(allowed);
          if (ticket) open.push({ ticket, spell, place: spell.running++ });
        } else if (wait) {
          vi.advanceTimersByTime(wait);
          if (spell.state === 'open' && (spell.waited += wait) >= 100) spell = spellOf('half-open');
        } else if (open.length > 0) {
          const [call] = open.splice(end % open.length, 1);
          breaker.record(call.ticket, verdict);
          call.spell.running--;
          if (call.spell === spell && verdict !== 'neutral') {
            const { results, state } = spell;
            results.push(verdict);
            const run = results.length - 1 - results.lastIndexOf('success');
            if (state === 'half-open' && verdict === 'failure') spell = spellOf('open');
            else if (state === 'half-open' && results.length === options.successThreshold)
              spell = spellOf('closed');
            else if (
              state === 'closed' &&
              run >= options.failureThreshold &&
              results.length >= options.minRequestThreshold
            )
              spell = spellOf('open');
          }
        }
        expect(breaker.state).toBe(spell.state);
        visited.add(spell.state);
      }
      for (const { ticket } of open) breaker.record(ticket, 'neutral');
      vi.advanceTimersByTime(100);
      for (let i = 0; i < options.successThreshold; i++)
        breaker.record(breaker.acquire(), 'success');
      expect(breaker.state).toBe('closed');
    }),
    { seed: 2, numRuns: 300 },
  );
  expect(visited.size).toBe(3);
});
