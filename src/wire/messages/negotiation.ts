import { MSGPACK } from '../../core/methods/method-info.js';
import type { UnknownRecord } from '../../core/records.js';
import type { ErrorReply } from '../error-reply.js';
import { DEFAULT_MAX_MESSAGE_BYTES } from '../json.js';
import { SEND_PACKED } from '../packed-calls.js';

/** Set for a subprocess that will not be asked for its info. It invites a hello line. */
export const HELLO_VARIABLE = 'PLUGIN_ENCODINGS';

/** Marks a request whose JSON may have lost something, for a plugin that could take it packed. */
export const INEXACT_FIELD = ',"inexact":true';

/** A plugin's answer to a request with `INEXACT_FIELD`. The host then sends it again, as a frame. */
export const SEND_AS_FRAME = {
  message: 'the request was not run; send it as MessagePack',
  code: SEND_PACKED.code,
  kind: 'unavailable',
} as const satisfies ErrorReply;

/** The fields with which a request says that its reply may be a frame, and how large. */
export function acceptFields(maxBytes: number): string {
  const limit = maxBytes === DEFAULT_MAX_MESSAGE_BYTES ? '' : `,"accept_bytes":${maxBytes}`;
  return `,"accept":"${MSGPACK}"${limit}`;
}

/** The largest frame that may answer a request, or `undefined` if only JSON may. */
export function acceptedBytes({ accept, accept_bytes: limit }: UnknownRecord): number | undefined {
  if (accept !== MSGPACK) return undefined;
  return typeof limit === 'number' && limit >= 1 ? limit : DEFAULT_MAX_MESSAGE_BYTES;
}

/** It starts with a newline, in case the plugin has printed something without one. */
export function helloLine(encodings: readonly string[] = []): string {
  return `\n${JSON.stringify({ encodings })}\n`;
}

export function isHello(line: UnknownRecord): boolean {
  return Array.isArray(line.encodings) && Object.keys(line).length === 1;
}
