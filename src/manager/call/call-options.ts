import type { PluginError } from '../../core/errors.js';
import { badRequest, type Fault } from '../../core/fault.js';
import { isKeyedRecord, isRecord } from '../../core/records.js';
import { readHeaders, readTextMap } from '../../wire/descriptions.js';
import { isHeaderName, isHeaderValue } from '../../wire/headers.js';

/** What one call may set for itself. */
export interface ExecuteOptions<Resp = unknown> {
  /** Cancels the call, which then rejects with `signal.reason`. */
  signal?: AbortSignal | undefined;
  /** The whole call's deadline in milliseconds, up to 24 h. Default: `request_timeout`. */
  timeout?: number | undefined;
  /** Default: a new one, unique across processes. */
  requestId?: string | undefined;
  /** Sent as headers; the plugin's `auth` wins over them. */
  headers?: Record<string, string> | undefined;
  metadata?: Record<string, string> | undefined;
  /** Default: `retry.max_retries`. */
  maxRetries?: number | undefined;
  /** Whether the call may be repeated after the plugin may have done the work. Default: the config's. */
  idempotent?: boolean | undefined;
  /** For a `consistent-hash` group: calls with one key go to one member. */
  key?: string | undefined;
  /** For a group: the member to try first, if it is well. */
  prefer?: string | undefined;
  /** The method to call. A plugin with one method, or with `grpc.method`, needs none. */
  method?: string | undefined;
  /** Answers in place of a call that has failed, but not of one that was cancelled. */
  fallback?: ((error: PluginError) => Resp | Promise<Resp>) | undefined;
}

export const NO_OPTIONS: ExecuteOptions = Object.freeze({});

/**
 * A call keeps a copy of its options, since a caller may change one object and use it again. Each
 * is read by name, so that inherited ones count too.
 */
export function copyOptions(options: ExecuteOptions): ExecuteOptions {
  const { signal, timeout, requestId, maxRetries, idempotent, key, prefer, method } = options;
  const headers = options.headers && readHeaders(options.headers);
  const metadata = options.metadata && readTextMap(options.metadata);
  return {
    signal,
    timeout,
    requestId,
    headers,
    metadata,
    maxRetries,
    idempotent,
    key,
    prefer,
    method,
  };
}

/** Checks what types cannot. No message quotes a value, which may be a secret. */
export function optionsFault(options: ExecuteOptions): Fault | undefined {
  const { timeout, maxRetries, requestId, signal, headers, metadata, key, idempotent, method } =
    options as Record<string, unknown>;
  if (timeout !== undefined && (typeof timeout !== 'number' || Number.isNaN(timeout))) {
    return badRequest('timeout must be a number of milliseconds');
  }
  if (maxRetries !== undefined && !(Number.isInteger(maxRetries) && (maxRetries as number) >= 0)) {
    return badRequest('maxRetries must be a whole number, 0 or more');
  }
  if (requestId !== undefined && (!isHeaderValue(requestId) || requestId === '')) {
    return badRequest('requestId must be text with no line break or other control character');
  }
  if (signal !== undefined && !isSignal(signal)) return badRequest('signal must be an AbortSignal');
  if (key !== undefined && typeof key !== 'string') return badRequest('key must be text');
  if (method !== undefined && typeof method !== 'string') return badRequest('method must be text');
  if (idempotent !== undefined && typeof idempotent !== 'boolean')
    return badRequest('idempotent must be true or false');
  return mapFault('headers', headers) ?? mapFault('metadata', metadata);
}

function isSignal(value: unknown): boolean {
  return isRecord(value) && typeof value.addEventListener === 'function';
}

function mapFault(option: 'headers' | 'metadata', map: unknown): Fault | undefined {
  if (map === undefined) return undefined;
  if (!isKeyedRecord(map)) return badRequest(`${option} must be a plain object`);
  for (const [name, value] of Object.entries(map)) {
    if (option === 'headers' && !isHeaderName(name)) {
      return badRequest(
        'a header has a name with a line break, or another character that no name may have',
      );
    }
    if (
      value === undefined ||
      (option === 'headers' ? isHeaderValue(value) : typeof value === 'string')
    )
      continue;
    const wanted =
      option === 'headers' ? 'text with no line break or other control character' : 'text';
    return badRequest(`${option}[${JSON.stringify(name)}] must be ${wanted}`);
  }
  return undefined;
}
