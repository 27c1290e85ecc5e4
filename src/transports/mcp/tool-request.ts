import type { Exchange } from '../../core/exchange.js';
import { badRequest } from '../../core/fault.js';
import { NO_TEXT } from '../../core/plugin.js';
import type { UnknownRecord } from '../../core/records.js';
import { isAsyncIterable } from '../../core/streams/iterables.js';

/** MCP gives these headers keys of their own in `_meta`. */
const TRACE_HEADERS = ['traceparent', 'tracestate', 'baggage'];

/** A request as a tool's arguments. Throws a `Fault` unless its JSON form is an object. */
export function argumentsOf(request: unknown): UnknownRecord {
  // A request that is left out reaches another process as `null`, and may be passed on from there.
  if (request === undefined || request === null) return {};
  if (isObject(request)) {
    const { toJSON } = request;
    if (typeof toJSON !== 'function' || isObject(toJSON.call(request))) return request;
  }
  throw badRequest(`the request must be an object of the tool's arguments, such as { "a": 1 }`);
}

function isObject(value: unknown): value is UnknownRecord {
  return Object.prototype.toString.call(value) === '[object Object]' && !isAsyncIterable(value);
}

/** The `_meta` of a tool call: its id, its trace, its metadata, and headers that have no other way. */
export function metaOf(exchange: Exchange, carriesHeaders: boolean): UnknownRecord {
  const { requestId, headers, metadata } = exchange;
  const meta: UnknownRecord = { 'plugyard/request_id': requestId };
  if (metadata !== NO_TEXT) meta['plugyard/metadata'] = metadata;
  if (headers === NO_TEXT) return meta;
  for (const name of TRACE_HEADERS) if (headers[name] !== undefined) meta[name] = headers[name];
  if (carriesHeaders) return meta;
  const others = Object.entries(headers).filter(([name]) => !TRACE_HEADERS.includes(name));
  if (others.length > 0) meta['plugyard/headers'] = Object.fromEntries(others);
  return meta;
}
