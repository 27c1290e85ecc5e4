import { ErrorCode } from '../core/error-code.js';
import { KEPT_LENGTH } from '../core/excerpt.js';
import { Fault, type FaultDetails, messageOf } from '../core/fault.js';
import { METHOD_MISMATCH } from '../core/methods/method-info.js';
import { isRecord, textOrUndefined, type UnknownRecord } from '../core/records.js';
import { isRefusal } from '../core/refusal.js';

export type ErrorKind = 'refused' | 'unavailable' | 'failed';

/** A plugin's error reply, independent of any transport's encoding. */
export interface ErrorReply {
  message: string;
  code?: string | undefined;
  kind?: ErrorKind | undefined;
  /** What a handler threw, unless it was a refusal. It is never sent. */
  thrown?: unknown;
}

/** The error code of an SDK server that is closing. A host should stop using the connection. */
export const SHUTTING_DOWN = 'SHUTTING_DOWN';

/** The error code of a plugin that did the work, and found its reply over the host's limit. */
export const REPLY_TOO_LARGE = 'REPLY_TOO_LARGE';

/** With kind `unavailable`, the error code of a plugin that has too much to do. It is gRPC's name. */
const OVERLOADED = 'RESOURCE_EXHAUSTED';

/** The error codes of a plugin for which the host has a code of its own. */
const OWN_CODES = new Map<string | undefined, ErrorCode>([
  [ErrorCode.MessageTooLarge, ErrorCode.MessageTooLarge],
  [REPLY_TOO_LARGE, ErrorCode.MessageTooLarge],
  [METHOD_MISMATCH, ErrorCode.SchemaMismatch],
]);

export function errorKindOf(value: unknown): ErrorKind | undefined {
  return value === 'refused' || value === 'unavailable' || value === 'failed' ? value : undefined;
}

function errorCodeOf(value: unknown): string | undefined {
  return typeof value === 'number' ? String(value) : textOrUndefined(value);
}

export function replyToThrown(thrown: unknown): ErrorReply {
  const message = messageOf(thrown) || 'the plugin gave no reason';
  if (!isRefusal(thrown)) return { message, kind: 'failed', thrown };
  const kind = thrown.retryable ? 'unavailable' : 'refused';
  return { message, code: errorCodeOf(thrown.code), kind };
}

/** The error in a JSON reply, if it has one. Go writes "no error" as an empty string. */
export function readErrorReply(reply: UnknownRecord): ErrorReply | undefined {
  const { error } = reply;
  if (error === undefined || error === null || error === '' || error === false) return undefined;
  const nested = isRecord(error) ? error : {};
  const metadata = isRecord(reply.metadata) ? reply.metadata : {};
  const header = (name: string) =>
    Object.entries(isRecord(reply.headers) ? reply.headers : {}).find(
      ([key]) => key.toLowerCase() === name,
    )?.[1];
  return {
    message: textOrUndefined(error) ?? textOrUndefined(nested.message) ?? 'no reason was given',
    code: errorCodeOf(
      reply.error_code ?? metadata.error_code ?? header('x-error-code') ?? nested.code,
    ),
    kind: errorKindOf(reply.error_kind ?? metadata.error_kind ?? header('x-error-kind')),
  };
}

/** The fields that carry an error in every JSON format. */
export function errorFields({ message, code, kind }: ErrorReply): UnknownRecord {
  return { error: message, error_code: code, error_kind: kind };
}

/** The fault's message is not yet redacted, so it is long. Show only an `excerpt` of it. */
export function faultOfReply(reply: ErrorReply, details?: FaultDetails): Fault {
  const { message, code, kind = 'refused' } = reply;
  return new Fault(
    OWN_CODES.get(code) ?? ErrorCode.ExecutionFailed,
    kind,
    message.slice(0, KEPT_LENGTH),
    {
      pluginCode: code,
      ...details,
      ...(code === REPLY_TOO_LARGE && { permanent: true, blameless: true }),
      ...(kind === 'unavailable' && code === OVERLOADED && { overloaded: true }),
    },
  );
}

/** For a call to a handler that answers with a stream. Host and plugin may each be the one to notice. */
export const UNREAD_STREAM: ErrorReply = {
  message: 'its reply is a stream; read it with stream()',
  code: METHOD_MISMATCH,
  kind: 'refused',
};
