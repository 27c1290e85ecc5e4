import { type ClientHttp2Stream, constants, type IncomingHttpHeaders } from 'node:http2';
import { addAbortSignal } from 'node:stream';
import { type Client, type Metadata, status } from '@grpc/grpc-js';
import type { CallStatus } from '../unary-call.js';

type Call = ReturnType<ReturnType<Client['getChannel']>['createCall']>;

/** The private layers of a grpc-js call, down to its HTTP/2 stream. */
interface Layers {
  child?: { underlyingCalls?: { call?: { child?: LowestLayer } }[] };
}

interface LowestLayer {
  http2Stream?: ClientHttp2Stream;
  /** Its `readState` is 0 between two messages. */
  decoder?: { readState?: number };
}

const HALF_A_MESSAGE = {
  code: status.INTERNAL,
  details: 'the stream ended in the middle of a message',
};

export interface StreamingListener {
  /** Comes once for each `read`. */
  message(bytes: Buffer): void;
  /** The server has sent all. What is left to read is at most one HTTP/2 window. */
  sentAll(): void;
  ended(end: CallStatus): void;
}

/**
 * A streaming call made directly on the channel, as `unaryCall` is. It mends three habits of
 * grpc-js, for which it needs the call's private layers: an error status drops the messages that
 * are still unread, the status OK drops a last message that is cut short, and a cancellation
 * half-closes first, which tells the server that the request is whole.
 */
export class StreamingCall {
  readonly #call: Call;
  readonly #listener: StreamingListener;
  /** The status in the trailers, once they have come. */
  #serverCode: status | undefined;

  constructor(
    client: Client,
    { path, metadata }: { path: string; metadata: Metadata },
    listener: StreamingListener,
  ) {
    this.#listener = listener;
    this.#call = client.getChannel().createCall(path, Infinity, null, null, null);
    let head: Metadata | undefined;
    this.#call.start(metadata, {
      onReceiveMetadata: (received) => {
        head = received;
        this.#watchTrailers();
        // From here on grpc-js may cancel the call by itself, as for a message that is too large.
        this.#cancelWithoutHalfClose();
      },
      onReceiveMessage: (message: Buffer) => listener.message(message),
      onReceiveStatus: ({ code, details, metadata: trailers }) => {
        const isLocal = !head && trailers.get('content-type').length === 0;
        const realCode = code === status.OK ? (this.#serverCode ?? code) : code;
        const end = { code: realCode, details, metadata: trailers, isLocal, head };
        const isCut = realCode === status.OK && this.#lowestLayer()?.decoder?.readState;
        listener.ended(isCut ? { ...end, ...HALF_A_MESSAGE } : end);
      },
    });
  }

  read(): void {
    this.#call.startRead();
  }

  /** Send the next message only after `written`, which may never come if the call ends. */
  write(bytes: Buffer, written?: () => void): void {
    this.#call.sendMessageWithContext(written ? { callback: written } : {}, bytes);
  }

  halfClose(): void {
    this.#call.halfClose();
  }

  cancel(): void {
    this.#cancelWithoutHalfClose();
    this.#call.cancelWithStatus(status.CANCELLED, 'Cancelled on client');
  }

  /** Only for an abort does Node send RST_STREAM with CANCEL, and no END_STREAM before it. */
  #cancelWithoutHalfClose(): void {
    const stream = this.#http2Stream();
    if (!stream || stream.writableEnded) return;
    const close = stream.close.bind(stream);
    stream.close = (code, callback) => {
      if (code === constants.NGHTTP2_CANCEL) addAbortSignal(AbortSignal.abort(), stream);
      else close(code, callback);
    };
  }

  #watchTrailers(): void {
    const stream = this.#http2Stream();
    stream?.prependOnceListener('trailers', (trailers: IncomingHttpHeaders) => {
      const code = trailers['grpc-status'];
      if (code === undefined) return;
      // grpc-js holds back only the status OK until every message has been read.
      // eslint-disable-next-line @typescript-eslint/no-unsafe-enum-assignment
      this.#serverCode = Number(code);
      trailers['grpc-status'] = '0';
      this.#listener.sentAll();
    });
    // With no trailers, grpc-js would wait for the request to end, which a two-way call never need do.
    stream?.once('end', () => {
      if (stream.writableEnded) return;
      setImmediate(() => {
        if (this.#serverCode !== undefined) return;
        this.#call.cancelWithStatus(status.UNAVAILABLE, 'No status information received');
      });
    });
  }

  #http2Stream(): ClientHttp2Stream | undefined {
    return this.#lowestLayer()?.http2Stream;
  }

  /** Gives `undefined` before the call has left, or if grpc-js is laid out in another way. */
  #lowestLayer(): LowestLayer | undefined {
    return (this.#call as Layers).child?.underlyingCalls?.[0]?.call?.child;
  }
}
