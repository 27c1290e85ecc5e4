import { ErrorCode } from '../core/error-code.js';
import { badRequest, Fault, messageOf } from '../core/fault.js';
import { NO_TEXT, type TextMap } from '../core/plugin.js';
import type { UnknownRecord } from '../core/records.js';

export const DEFAULT_MAX_MESSAGE_BYTES = 16 * 1024 * 1024;

/** Serialises a payload, with `undefined` as `null`. Throws for a value that JSON cannot hold. */
export function toJson(payload: unknown): string {
  if (payload === undefined) return 'null';
  const json = JSON.stringify(payload) as string | undefined;
  if (json === undefined) throw new TypeError(`a ${typeof payload} has no JSON form`);
  return json;
}

/** Like `toJson`, but throws a `Fault` for the caller. */
export function requestJson(request: unknown): string {
  try {
    return toJson(request);
  } catch (error) {
    const [reason] = messageOf(error).split('\n');
    throw badRequest(`the request cannot be written as JSON (${reason ?? ''}); send plain data`);
  }
}

export function textMapJson(map: TextMap): string {
  return map === NO_TEXT ? '{}' : JSON.stringify(map);
}

/** A call's method as the last field of a JSON object, or nothing if the call names none. */
export function methodField(method: string | undefined): string {
  return method === undefined ? '' : `,"method":${JSON.stringify(method)}`;
}

export const NOT_JSON = Symbol('not JSON');

/** Parses JSON. Drops the parser's error, which quotes the text and so may leak a payload. */
export function parseJson(text: string): unknown {
  try {
    // .NET and PowerShell begin their output with a byte-order mark.
    return JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text);
  } catch {
    return NOT_JSON;
  }
}

/** Parses a JSON object. Other text is told by its ends, as a failed parse costs an Error. */
export function parseObject(text: string): UnknownRecord | undefined {
  if (!/^\s*\{\s*["}]/.test(text) || !text.trimEnd().endsWith('}')) return undefined;
  const value = parseJson(text);
  return value === NOT_JSON ? undefined : (value as UnknownRecord);
}

/** Throws if a request is over the limit. */
export function checkRequestSize(message: string | Uint8Array, maxBytes: number): void {
  // A UTF-16 unit takes at most three bytes, so most messages need no counting.
  if (message.length * 3 <= maxBytes) return;
  const bytes = Buffer.byteLength(message);
  if (bytes <= maxBytes) return;
  const text = `the request is ${bytes} bytes, ${overLimit(maxBytes)}`;
  throw new Fault(ErrorCode.MessageTooLarge, 'stopped', text, { permanent: true });
}

/** The fault for an oversized reply. The plugin did the work, so there is no retry and no blame. */
export function replyTooLarge(maxBytes: number): Fault {
  return new Fault(ErrorCode.MessageTooLarge, 'failed', `the reply is ${overLimit(maxBytes)}`, {
    permanent: true,
    blameless: true,
  });
}

export function overLimit(maxBytes: number): string {
  return `over the limit of ${maxBytes} bytes; send less, or raise connection.max_message_bytes`;
}
