import type { PluginError } from '../../core/errors.js';
import { shownName } from '../../core/methods/method-info.js';
import { Sampler } from '../../core/sampler.js';
import type { Log } from './log.js';

const LINES_A_WINDOW = 5;

interface LoggedCall {
  readonly requestId: string;
  readonly attempts: number;
  readonly method: string | undefined;
  readonly trace: { readonly traceId: string } | undefined;
}

/** The fields that a call's log line has only where they apply. */
function fieldsOfCall({ method, trace }: LoggedCall): object {
  return {
    ...(method !== undefined && { method: shownName(method) }),
    ...(trace && { trace_id: trace.traceId }),
  };
}

/** Logs how one route's calls end. Failures are sampled by code, so that an outage cannot flood the log. */
export class CallLog {
  readonly #samplers = new Map<string, Sampler>();
  readonly #log: Log;

  constructor(log: Log) {
    this.#log = log;
  }

  succeeded(call: LoggedCall, tookMs: number): void {
    if (this.#log.enabled('debug')) this.#writeSuccess(call, tookMs);
  }

  #writeSuccess(call: LoggedCall, tookMs: number): void {
    this.#log.write('debug', 'call succeeded', {
      request_id: call.requestId,
      ...fieldsOfCall(call),
      attempts: call.attempts,
      duration_ms: tookMs,
    });
  }

  failed(error: PluginError, call: LoggedCall): void {
    const { code, failureClass } = error;
    // A refusal is a normal reply, and its message may quote the request.
    const refused = failureClass === 'refused';
    const level = refused ? 'debug' : 'warn';
    if (!this.#log.enabled(level) || (!refused && !this.admit(code))) return;
    this.#log.write(level, refused ? 'call refused' : `call failed: ${error.message}`, {
      request_id: error.requestId,
      ...fieldsOfCall(call),
      code,
      failure_class: failureClass,
      attempts: error.attempts,
      ...(error.pluginCode && { plugin_code: error.pluginCode }),
    });
  }

  /** Whether the sampler allows another line for this error code. */
  admit(code: string): boolean {
    let sampler = this.#samplers.get(code);
    if (!sampler) {
      sampler = new Sampler(LINES_A_WINDOW, (suppressed) => {
        this.#log.write('warn', `${suppressed} more like it were left out`, { code, suppressed });
      });
      this.#samplers.set(code, sampler);
    }
    return sampler.admit();
  }

  flush(): void {
    for (const sampler of this.#samplers.values()) sampler.flush();
  }
}
