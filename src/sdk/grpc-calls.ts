// Imported, so that fake timers in a plugin's own tests do not stop its streams.
import { setImmediate } from 'node:timers/promises';
import {
  Metadata,
  type sendUnaryData,
  type ServerReadableStream,
  type ServerUnaryCall,
  type ServerWritableStream,
  status,
} from '@grpc/grpc-js';
import type { UnknownRecord } from '../core/records.js';
import type { ErrorReply } from '../wire/error-reply.js';
import { encodeTrailer, statusDetails } from '../wire/grpc-trailers.js';
import { UNAUTHENTICATED } from '../wire/headers.js';
import type { ProtoMethod } from '../wire/proto/proto-service.js';
import type { ItemSink } from './calls/item-pump.js';

/** A decoded request, with its size on the wire. */
export interface Received {
  message: UnknownRecord;
  bytes: number;
}

/** A call of any of gRPC's four kinds. */
export type GrpcCall = ServerUnaryCall<Received, Buffer> | ServerReadableStream<Received, Buffer>;
export type Respond = sendUnaryData<Buffer>;

const STATUS_OF_KIND = {
  refused: status.FAILED_PRECONDITION,
  unavailable: status.UNAVAILABLE,
  failed: status.INTERNAL,
};

/** The name that grpc-js has for a method's kind. */
export function methodKindOf({ requestStream, responseStream }: ProtoMethod['definition']): string {
  if (requestStream) return responseStream ? 'bidi' : 'clientStream';
  return responseStream ? 'serverStream' : 'unary';
}

/** Gives `undefined` if the client streams. */
export function requestOf(call: GrpcCall): Received | undefined {
  return 'request' in call ? call.request : undefined;
}

/** Ends a stream of replies as a unary call is ended. The status follows the items that were sent. */
export function streamEnd(call: GrpcCall): Respond {
  const stream = call as ServerWritableStream<Received, Buffer>;
  return (error) => {
    if (error) stream.emit('error', error);
    else stream.end();
  };
}

export function sinkOf(call: GrpcCall): ItemSink<Buffer> {
  const stream = call as ServerWritableStream<Received, Buffer>;
  return {
    send: (item) => stream.write(item),
    whenRoom: (callback) => void stream.once('drain', callback),
  };
}

/** The messages of a client's stream. It ends only if the client has sent them all, and else throws. */
export async function* requestItems(call: GrpcCall): AsyncGenerator<UnknownRecord, void> {
  const stream = call as ServerReadableStream<Received, Buffer>;
  let wake: (() => void) | undefined;
  for (const event of ['readable', 'end', 'cancelled']) stream.on(event, () => wake?.());
  while (!stream.cancelled && !stream.readableEnded) {
    const received = stream.read() as Received | null;
    if (received) yield received.message;
    else await new Promise<void>((resolve) => (wake = resolve));
  }
  // Node reports a reset, or a lost connection, as the end of the messages first.
  await setImmediate();
  if (stream.cancelled)
    throw new DOMException('the call ended before its request did', 'AbortError');
}

export function fail(respond: Respond, error: ErrorReply, code?: status): void {
  const metadata = new Metadata();
  encodeTrailer(metadata, 'x-error-code', error.code);
  encodeTrailer(metadata, 'x-error-kind', error.kind);
  const usual =
    error.code === UNAUTHENTICATED
      ? status.UNAUTHENTICATED
      : STATUS_OF_KIND[error.kind ?? 'refused'];
  respond({ code: code ?? usual, details: statusDetails(error.message), metadata });
}
