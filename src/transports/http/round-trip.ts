import { channel } from 'node:diagnostics_channel';
import type { Dispatcher } from 'undici';
import { ErrorCode } from '../../core/error-code.js';
import type { Exchange } from '../../core/exchange.js';
import { asFault, badRequest, Fault, messageOf, notSent, systemCodeOf } from '../../core/fault.js';
import { replyTooLarge } from '../../wire/json.js';
import { inflate } from './inflate.js';
import { keepOneTraceHeader } from './trace-headers.js';

export class HttpReply {
  readonly status: number;
  /** Alternating names and values, as received. */
  readonly headers: Buffer[];
  /** The decompressed body. Absent if the status is not 2xx and the body was large or unreadable. */
  readonly bytes: Buffer | undefined;
  #body: string | undefined;

  constructor(status: number, headers: Buffer[], bytes: Buffer | undefined) {
    this.status = status;
    this.headers = headers;
    this.bytes = bytes;
  }

  /** The body as UTF-8. */
  get body(): string {
    return (this.#body ??= this.bytes?.toString() ?? '');
  }
}

/** Sees the headers of a reply, and gives a fault if its body should not be waited for. */
export type HeadCheck = (headers: Buffer[], status: number) => Fault | undefined;

export interface RoundTripOwner {
  readonly maxBytes: number;
  readonly secure: boolean;
  /** The request no longer holds a connection. */
  released(): void;
}

/** How much of an error's body is kept. The rest is drained, to free the connection. */
const ERROR_BODY_BYTES = 64 * 1024;

/** Under TLS 1.3, a server refuses our certificate only after we have begun to write. */
const REFUSED_CERTIFICATE = /^ERR_SSL_.*ALERT_.*(CERTIFICATE|UNKNOWN_CA|HANDSHAKE)/;

const NO_HEADERS: Buffer[] = [];
const HEADERS_CHANNEL = channel('undici:request:headers');
const GIVEN_UP = new Error('nobody waits for this request');

/**
 * The value of a header, by its name in lower case, with several lines joined by commas. Most replies
 * need no header decoded at all.
 */
export function headerOf(headers: Buffer[], name: string): string | undefined {
  let value: string | undefined;
  for (let i = 0; i < headers.length; i += 2) {
    const key = headers[i];
    if (key?.length !== name.length || key.toString().toLowerCase() !== name) continue;
    const line = headers[i + 1]?.toString() ?? '';
    value = value === undefined ? line : `${value}, ${line}`;
  }
  return value;
}

/**
 * Moves a reply's headers out of undici's array. After a burst of new connections, V8 allocates that
 * array in the old generation, from where it would keep the bytes of every reply alive until a full
 * collection. Instrumentation that has been shown the array may still want to read it.
 */
function takeOver(headers: Buffer[]): Buffer[] {
  if (HEADERS_CHANNEL.hasSubscribers) return headers;
  const own = headers.slice();
  headers.length = 0;
  return own;
}

/**
 * Handles a request in undici's `dispatch`. Uses the older hooks, which undici 7 runs internally:
 * the newer hooks wrap the older, and decode every header of every reply.
 */
export class RoundTrip implements Dispatcher.DispatchHandler {
  readonly #exchange: Exchange;
  readonly #owner: RoundTripOwner;
  readonly #settle: (exchange: Exchange, reply: HttpReply) => void;
  readonly #checkHead: HeadCheck | undefined;
  /** No array literal holds the chunks, since V8 may treat that as it does undici's array of headers. */
  #body: Buffer | Buffer[] | undefined;
  #abort: ((reason: Error) => void) | undefined;
  readonly #settleTraceHeaders: (() => void) | undefined;
  #cancelled = false;
  #status = 0;
  #headers = NO_HEADERS;
  #bytes = 0;

  constructor(
    exchange: Exchange,
    owner: RoundTripOwner,
    settle: (exchange: Exchange, reply: HttpReply) => void,
    checkHead?: HeadCheck,
  ) {
    this.#exchange = exchange;
    this.#owner = owner;
    this.#settle = settle;
    this.#checkHead = checkHead;
    const { traceparent } = exchange.headers;
    this.#settleTraceHeaders =
      traceparent === undefined ? undefined : keepOneTraceHeader(traceparent);
    exchange.onCancel = () => {
      this.#cancelled = true;
      this.#abort?.(GIVEN_UP);
    };
  }

  /** undici calls this once it has a socket, just before writing the request. */
  onConnect(abort: (reason: Error) => void): void {
    this.#abort = abort;
    this.#settleTraceHeaders?.();
    // Throwing stops the request and, unlike `abort`, leaves the socket open for reuse.
    if (this.#cancelled) throw GIVEN_UP;
    this.#exchange.sent = true;
  }

  onHeaders(status: number, headers: Buffer[]): boolean {
    this.#status = status;
    this.#headers = takeOver(headers);
    const fault = this.#checkHead?.(this.#headers, status);
    if (fault) this.#abort?.(fault);
    return true;
  }

  onData(chunk: Buffer): boolean {
    this.#bytes += chunk.length;
    if (this.#bytes > this.#owner.maxBytes) this.#abort?.(replyTooLarge(this.#owner.maxBytes));
    else if (this.#status < 300 || this.#bytes <= ERROR_BODY_BYTES) {
      if (!this.#body) this.#body = chunk;
      else if (Array.isArray(this.#body)) this.#body.push(chunk);
      else this.#body = Array.of(this.#body, chunk);
    }
    return true;
  }

  onComplete(): void {
    this.#owner.released();
    const body = Buffer.isBuffer(this.#body) ? this.#body : Buffer.concat(this.#body ?? []);
    const encoding = headerOf(this.#headers, 'content-encoding');
    if (encoding === undefined || body.length === 0) this.#finish(body);
    else {
      inflate(body, encoding, this.#owner.maxBytes).then(
        (inflated) => this.#finish(inflated),
        (fault: unknown) => this.fail(asFault(fault)),
      );
    }
  }

  onError(error: Error): void {
    this.#settleTraceHeaders?.();
    this.#owner.released();
    if (!this.#cancelled) this.fail(error instanceof Fault ? error : this.#classify(error));
  }

  protected get headers(): Buffer[] {
    return this.#headers;
  }

  protected abort(reason: Error): void {
    this.#abort?.(reason);
  }

  #finish(bytes: Buffer | undefined): void {
    this.#settle(this.#exchange, new HttpReply(this.#status, this.#headers, bytes));
  }

  /**
   * Ends the request with `fault`, unless an error status has arrived, which explains the failure
   * better.
   */
  protected fail(fault: Fault): void {
    if (this.#status >= 300) this.#finish(undefined);
    else this.#exchange.reject(fault);
  }

  #classify(error: Error): Fault {
    const code = systemCodeOf(error) ?? '';
    const [reason = ''] = messageOf(error).split('\n');
    if (code === 'UND_ERR_INVALID_ARG') return badRequest(`HTTP cannot carry it: ${reason}`);
    if (!this.#exchange.sent || REFUSED_CERTIFICATE.test(code)) {
      return notSent(`cannot connect: ${reason}`, { cause: error });
    }
    // A parser's error holds the invalid bytes, which may be a payload, so it is not kept as the
    // cause.
    const broken = error.name !== 'HTTPParserError';
    // Some servers, Node's among them, refuse a client certificate by just hanging up.
    const hint =
      this.#owner.secure && this.#status === 0 ? '; if this persists, check auth.cert_file' : '';
    return new Fault(ErrorCode.HttpTransport, 'failed', `the exchange broke: ${reason}${hint}`, {
      broken,
      cause: broken ? error : undefined,
    });
  }
}
