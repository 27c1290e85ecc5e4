import type * as Api from '@opentelemetry/api';
import type { TextMap } from '../core/plugin.js';
import { lazyModule } from '../wire/lazy-module.js';
import { hasTracer, methodAttribute, remoteParent, traceHeaders } from '../wire/trace-context.js';
import type { Outcome } from './counters.js';
import { ignoringErrors } from './ignoring-errors.js';

/** Set before any `Trace` is made. */
let otel: typeof Api;
let isLoaded = false;

const loadApi = lazyModule(async () => {
  otel = await import('@opentelemetry/api');
  isLoaded = true;
});

/**
 * Loads the OpenTelemetry API, which would add a third to the time of importing plugyard. It is
 * awaited before a plugin starts, so that the first call can be traced. It never rejects.
 */
export function prepareTracing(): Promise<void> | undefined {
  return isLoaded ? undefined : loadApi().catch(() => undefined);
}

/** The span of a call or of an attempt. It holds codes, never messages or payloads. */
export class Trace {
  readonly #span: Api.Span;
  readonly #context: Api.Context;

  /** Gives `undefined` unless a tracer is registered. */
  static ofCall(route: string, requestId: string, method: string | undefined): Trace | undefined {
    return hasTracer() ? Trace.#start(route, requestId, method) : undefined;
  }

  static #start(route: string, requestId: string, method: string | undefined): Trace | undefined {
    if (!isLoaded) {
      void prepareTracing();
      return undefined;
    }
    const attributes = {
      'plugyard.plugin': route,
      'plugyard.request_id': requestId,
      ...methodAttribute(method),
    };
    return ignoringErrors(() => new Trace(otel.context.active(), `call ${route}`, { attributes }));
  }

  private constructor(parent: Api.Context, name: string, options: Api.SpanOptions) {
    this.#span = otel.trace.getTracer('plugyard').startSpan(name, options, parent);
    this.#context = otel.trace.setSpan(parent, this.#span);
  }

  get traceId(): string {
    return this.#span.spanContext().traceId;
  }

  /** The W3C headers that make this span the plugin's parent. */
  get headers(): TextMap {
    const context = this.#span.spanContext();
    return otel.isSpanContextValid(context) ? traceHeaders(context) : {};
  }

  ofAttempt(plugin: string, transport: string, attempt: number): Trace | undefined {
    const options = {
      kind: otel.SpanKind.CLIENT,
      attributes: {
        'plugyard.plugin': plugin,
        'plugyard.transport': transport,
        'plugyard.attempt': attempt,
      },
    };
    return ignoringErrors(() => new Trace(this.#context, `attempt ${plugin}`, options));
  }

  /** Runs `work` with this span active. */
  run(work: () => void): void {
    otel.context.with(this.#context, work);
  }

  /** Runs `work` below the span that `headers` name, if that is of this trace, or else below this one. */
  runBelow(headers: TextMap, work: () => void): void {
    const theirs = otel.trace.getSpanContext(remoteParent(otel, headers));
    const isOurs = theirs?.traceId === this.traceId;
    otel.context.with(
      isOurs ? otel.trace.setSpanContext(this.#context, theirs) : this.#context,
      work,
    );
  }

  end(outcome: Outcome, code: string | undefined): void {
    this.#span.setAttribute('plugyard.outcome', outcome);
    if (code !== undefined) {
      this.#span.setAttribute('error.type', code);
      this.#span.setStatus({ code: otel.SpanStatusCode.ERROR, message: code });
    }
    ignoringErrors(() => this.#span.end());
  }
}
