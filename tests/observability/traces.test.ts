import { join } from 'node:path';
import { trace } from '@opentelemetry/api';
import { expect, test } from 'vitest';
import { loadOne, outcome, registerOne } from '../support/managers.js';
import { fixture, forkReady, tempDir } from '../support/system.js';
import { recordSpans } from '../support/tracing.js';

test.each(['http', 'grpc', 'unix', 'exec'])(
  'over %s, host and plugin spans share a trace',
  async (transport) => {
    const spans = recordSpans();
    const executable = fixture('traced.mjs');
    const options = JSON.stringify({
      transport,
      path: transport === 'unix' ? join(tempDir(), 's') : undefined,
    });
    const target =
      transport === 'exec'
        ? { executable }
        : { endpoint: (await forkReady(executable, [options])).message };
    const manager = await loadOne(target, { log_level: 'debug' });
    const [outer, reply] = await trace
      .getTracer('test')
      .startActiveSpan('outer', async (span) => [
        span.spanContext(),
        await manager.execute('p', {}),
      ]);

    const [failed, retried, call] = spans();
    expect(
      spans().map(({ name, parentSpanContext, attributes }) => [
        name,
        parentSpanContext.spanId,
        attributes['plugyard.outcome'],
      ]),
    ).toEqual([
      ['attempt p', call.spanContext().spanId, 'unavailable'],
      ['attempt p', call.spanContext().spanId, 'success'],
      ['call p', outer.spanId, 'success'],
    ]);
    expect(failed.status).toEqual({ code: 2, message: 'PLUGIN_1203' });
    expect(reply).toEqual({
      name: 'serve traced',
      traceId: outer.traceId,
      parent: retried.spanContext().spanId,
    });
    expect(manager.logged(/call succeeded/)).toMatchObject([{ trace_id: outer.traceId }]);
  },
);

test.each(['onStart', 'onEnd'])('a tracer that throws in %s changes no call', async (hook) => {
  recordSpans({ onStart() {}, onEnd() {}, [hook]: () => JSON.parse('{') });
  const manager = await registerOne(async (hang) => (hang ? new Promise(() => {}) : 1));
  expect([
    await manager.execute('p', false),
    await outcome(manager.execute('p', true, { timeout: 5 })),
  ]).toEqual([1, 'PLUGIN_1204']);
});

test('an in-process plugin runs under its attempt; with no tracer, nothing is added', async () => {
  const manager = await registerOne((_, { headers }) => [
    trace.getActiveSpan()?.name,
    Object.keys(headers),
  ]);
  expect(await manager.execute('p', {})).toEqual([undefined, []]);
  recordSpans();
  expect(await manager.execute('p', {})).toEqual(['attempt p', ['traceparent']]);
});
