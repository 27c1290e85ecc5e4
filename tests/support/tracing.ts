import { context, propagation, trace } from '@opentelemetry/api';
import {
  InMemorySpanExporter,
  NodeTracerProvider,
  SimpleSpanProcessor,
} from '@opentelemetry/sdk-trace-node';
import { onTestFinished } from 'vitest';

/** Registers the real OpenTelemetry SDK for one test, and gives a way to read the finished spans. */
export function recordSpans(...processors) {
  const exporter = new InMemorySpanExporter();
  new NodeTracerProvider({
    spanProcessors: [new SimpleSpanProcessor(exporter), ...processors],
  }).register();
  onTestFinished(() => [trace, context, propagation].forEach((api) => api.disable()));
  return () => exporter.getFinishedSpans();
}
