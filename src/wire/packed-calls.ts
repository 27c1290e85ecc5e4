// How HTTP and gRPC calls carry a value as MessagePack. docs/wire-formats.md describes it for other languages.
import type { ErrorReply } from './error-reply.js';

/** A value for the wire. A request that has both forms can be run by either kind of server. */
export interface WireValue {
  json?: string | undefined;
  packed?: Buffer | undefined;
  /** The JSON is only the value's JSON form, so a plugin that takes MessagePack must not run it. */
  lossy?: boolean | undefined;
}

/**
 * An HTTP or gRPC plugin's answer to a lossy request, which it has not run. Line transports answer
 * with `SEND_AS_FRAME`, which has the same code but another kind.
 */
export const SEND_PACKED = {
  message: 'the request holds values that JSON changes; send it as MessagePack',
  code: 'SEND_PACKED',
  kind: 'refused',
} as const satisfies ErrorReply;

/** Stands where a packed request would have JSON, so that a server which knows only JSON refuses it. */
export const PACKED_MARK = Buffer.from('msgpack\n');

/** The HTTP header by which a host accepts packed replies. */
export const VALUES_HEADER = 'x-plugyard-values';
/** `VALUES_HEADER` for gRPC. It is binary, so an older SDK hides it and its plugin cannot forward it. */
export const VALUES_METADATA = `${VALUES_HEADER}-bin`;
export const ACCEPT = 'accept=msgpack';
/** In place of `ACCEPT`, for a lossy request. */
export const ACCEPT_LOSSY = `${ACCEPT}, lossy`;

export const PACKED_REPLY_TYPE = 'application/msgpack';

const NEWLINE = Buffer.from('\n');

/** The body of a packed HTTP request: the mark, the envelope on one line, and then the value. */
export function joinPackedBody(envelope: string, packed: Buffer): Buffer {
  return Buffer.concat([PACKED_MARK, Buffer.from(envelope), NEWLINE, packed]);
}

/** Gives `undefined` for any other body. */
export function splitPackedBody(body: Buffer): { envelope: Buffer; packed: Buffer } | undefined {
  const start = PACKED_MARK.length;
  if (body[0] !== PACKED_MARK[0] || !PACKED_MARK.equals(body.subarray(0, start))) return undefined;
  const end = body.indexOf(NEWLINE, start);
  if (end === -1) return undefined;
  return { envelope: body.subarray(start, end), packed: body.subarray(end + 1) };
}
