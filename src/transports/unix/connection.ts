import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { ErrorCode } from '../../core/error-code.js';
import { Fault, notSent } from '../../core/fault.js';
import { settlesWithin } from '../../core/timing.js';
import { faultOfReply, readErrorReply } from '../../wire/error-reply.js';
import { UNIX_KEYS } from '../../wire/messages/parts.js';
import { connectAlarm } from '../dial/connect-alarm.js';
import { LineCalls } from '../lines/line-calls.js';
import { LineChannel } from '../lines/line-channel.js';
import { maxAgeOf, whenAged } from '../max-age.js';
import { Silence } from '../silence.js';
import type { TransportContext } from '../transport.js';

/** Opens a socket, or rejects with a fault. It never keeps the process alive; a deadline does. */
export function dial({ config }: TransportContext): Promise<Socket> {
  return new Promise((resolve, reject) => {
    const socket = connect({ path: config.endpoint ?? '' }).unref();
    const alarm = connectAlarm(config.connection.connection_timeout, (reason) => {
      socket.destroy(new Error(reason));
    });
    socket.once('connect', () => {
      alarm.clear();
      resolve(socket);
    });
    socket.on('error', (error) => {
      alarm.clear();
      reject(notSent(`cannot connect: ${error.message}`, { cause: error }));
    });
  });
}

/** One socket. It carries one request at a time unless it is `shared`. */
export class Connection {
  readonly channel: LineChannel;
  readonly calls: LineCalls;
  readonly socket: Socket;
  shared = false;
  onIdle: (() => void) | undefined;
  onClose: (() => void) | undefined;
  onStream: (() => void) | undefined;
  onSilent: (() => void) | undefined;
  readonly #silence = new Silence();
  readonly #maxAgeMs: number;
  #age: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(socket: Socket, context: TransportContext) {
    this.socket = socket;
    this.#maxAgeMs = maxAgeOf(context.config);
    this.channel = new LineChannel({
      output: socket,
      keys: UNIX_KEYS,
      maxBytes: context.config.connection.max_message_bytes,
      code: ErrorCode.UnixTransport,
      onStray: (fault, _text, reply) => {
        if (this.shared) return;
        // A server that could not read a request cannot give its id, but only one is pending.
        const error = reply && !reply.request_id ? readErrorReply(reply) : undefined;
        this.close(error ? faultOfReply(error) : fault);
      },
      takesCallbacks: () => this.shared,
      takesCancel: () => this.shared,
      onAbandoned: () => {
        // On a connection of its own, its reply would be in the way of the next call.
        if (!this.shared) this.close();
        else if (this.#silence.gaveUp()) this.onSilent?.();
      },
      onStream: () => this.onStream?.(),
      onRoom: () => context.roomChanged(),
      onIdle: () => {
        if (!this.#closed) this.onIdle?.();
      },
    });
    this.calls = new LineCalls(this.channel, context);
    socket.on('data', (chunk: Buffer) => {
      this.#silence.heard();
      this.channel.receive(chunk);
    });
    socket.on('end', () => {
      this.onIdle = undefined;
      this.channel.receiveEnd();
      this.close();
    });
    socket.on('error', (error) => this.close(broke(error.message, error)));
    socket.on('close', () => this.close());
  }

  get closed(): boolean {
    return this.#closed;
  }

  /** Calls `aged` after `max_age`, if it is still open. `used` says if a reply came meanwhile. */
  watchAge(aged: (used: boolean) => void): void {
    if (this.#closed) return;
    const { heard } = this.channel;
    this.#age = whenAged(this.#maxAgeMs, () => aged(this.channel.heard > heard));
  }

  /** Whether the server hangs up by itself, having answered. */
  async closesWithin(ms: number): Promise<boolean> {
    if (this.channel.heard === 0) return false;
    return this.#closed || settlesWithin(ms, once(this.socket, 'close'));
  }

  close(fault?: Fault): void {
    if (this.#closed) return;
    this.#closed = true;
    clearTimeout(this.#age);
    this.socket.destroy();
    this.onClose?.();
    // A shared connection may still have callbacks of calls that have ended.
    if (this.channel.pending > 0 || this.shared)
      this.channel.failAll(fault ?? broke('it closed before the reply'));
  }
}

function broke(reason: string, cause?: Error): Fault {
  const message = `the connection broke: ${reason}`;
  return new Fault(ErrorCode.UnixTransport, 'failed', message, { broken: true, cause });
}
