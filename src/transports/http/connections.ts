import type { Socket } from 'node:net';
import type { SecureContext } from 'node:tls';
import { type buildConnector, Client, type Dispatcher, Pool } from 'undici';
import type { ResolvedPluginConfig } from '../../config/types/resolved-types.js';
import { notSent } from '../../core/fault.js';
import { connectAlarm } from '../dial/connect-alarm.js';
import { dialOf } from '../dial/dial.js';
import type { HttpProxy } from '../dial/proxy.js';
import { maxAgeOf, whenAged } from '../max-age.js';
import { type Connector, connectorOf } from './connector.js';
import { ForwardingClient } from './forwarding-client.js';

type Settings = ResolvedPluginConfig['connection'];

interface ConnectionsOptions {
  secureContext: SecureContext | undefined;
  /** Set if `max_connections` does not apply. */
  isUnlimited?: boolean;
}

/**
 * undici's pool, plus a cap on idle connections, a limit on their age, and a way to close sockets
 * that are still connecting.
 */
export class Connections {
  readonly #origin: string;
  /** Exists only while there are requests or sockets, since an empty pool takes 18 KB. */
  #pool: Pool | undefined;
  #closed = false;
  readonly #settings: Settings;
  readonly #isUnlimited: boolean;
  readonly #maxAgeMs: number;
  readonly #connect: Connector;
  /** The proxy that takes the requests themselves, as opposed to a tunnel. */
  readonly #forwardProxy: HttpProxy | undefined;
  /** Each of undici's clients has at most one socket. Of layered sockets, this is the outermost. */
  readonly #sockets = new Map<Client, Socket>();

  constructor(
    origin: string,
    config: ResolvedPluginConfig,
    { secureContext, isUnlimited = false }: ConnectionsOptions,
  ) {
    this.#isUnlimited = isUnlimited;
    this.#origin = origin;
    this.#settings = config.connection;
    this.#maxAgeMs = maxAgeOf(config);
    const dial = dialOf(config, origin);
    this.#connect = connectorOf(dial, secureContext);
    this.#forwardProxy = origin.startsWith('http:') ? dial?.proxy : undefined;
  }

  #newPool(): Pool {
    const settings = this.#settings;
    const idleMs = Math.ceil(settings.idle_timeout);
    return new Pool(this.#origin, {
      connections: this.#isUnlimited ? null : settings.max_connections,
      pipelining: settings.keep_alive ? 1 : 0,
      keepAliveTimeout: idleMs,
      keepAliveMaxTimeout: idleMs,
      // Turn off undici's timeouts: the call's own deadline covers headers and body.
      headersTimeout: 0,
      bodyTimeout: 0,
      factory: (_, options) => this.#newClient(options),
    });
  }

  #newClient(poolOptions: Client.Options): Client {
    const options: Client.Options = {
      ...poolOptions,
      connect: (target, done) => this.#open(client, target, done),
    };
    const proxy = this.#forwardProxy;
    const retire = () => retireSocket(client, this.#sockets.get(client));
    const client: Client = proxy
      ? new ForwardingClient(this.#origin, options, { proxy, retire })
      : new Client(this.#origin, options);
    return client;
  }

  dispatch(options: Dispatcher.DispatchOptions, handler: Dispatcher.DispatchHandler): void {
    if (this.#closed) throw notSent('the plugin has been closed');
    (this.#pool ??= this.#newPool()).dispatch(options, handler);
  }

  /** Closes idle connections beyond the cap, given how many requests are still under way. */
  trim(busy: number): void {
    if (this.#sockets.size - busy <= this.#settings.max_idle_connections) return;
    // undici counts a request as running until its callbacks have returned.
    queueMicrotask(() => {
      const idle = [...this.#sockets].filter(
        ([{ stats }, socket]) => !stats.size && !socket.destroyed,
      );
      for (const [, socket] of idle.slice(this.#settings.max_idle_connections)) socket.destroy();
    });
  }

  /** Lets the process exit while the requests that are now on their sockets go on. */
  unref(): void {
    for (const socket of this.#sockets.values()) socket.unref();
  }

  async close(): Promise<void> {
    this.#closed = true;
    const destroyed = this.#pool?.destroy();
    for (const socket of this.#sockets.values()) socket.destroy();
    await destroyed;
  }

  #open(client: Client, target: buildConnector.Options, done: buildConnector.Callback): void {
    let current: Socket | undefined;
    let age: NodeJS.Timeout | undefined;
    const alarm = connectAlarm(this.#settings.connection_timeout, (reason) => {
      current?.destroy(new Error(reason));
    });
    const hold = (socket: Socket) => {
      this.#sockets.set(client, (current = socket));
      socket.once('close', () => {
        if (socket !== current) return;
        alarm.clear();
        clearTimeout(age);
        if (this.#sockets.get(client) === socket) this.#sockets.delete(client);
        // Later, since undici has yet to hear of the close.
        if (this.#sockets.size === 0) setImmediate(() => this.#dropPoolIfEmpty());
      });
    };
    this.#connect(target, hold).then(
      (socket) => {
        alarm.clear();
        age = whenAged(this.#maxAgeMs, () => retireSocket(client, socket));
        done(null, socket);
      },
      (error: unknown) => {
        alarm.clear();
        current?.destroy();
        done(error as Error, null);
      },
    );
  }

  #dropPoolIfEmpty(): void {
    if (this.#sockets.size > 0 || this.#pool?.stats.size !== 0) return;
    this.#pool.destroy().catch(() => undefined);
    this.#pool = undefined;
  }
}

/**
 * Closes a client's socket as soon as no request is on it. The client connects again for its next
 * request. The pool hands a busy client nothing until `drain`, so this listener must come first.
 */
function retireSocket(client: Client, socket: Socket | undefined): void {
  if (!socket || socket.destroyed) return;
  if (client.stats.running === 0) socket.destroy();
  else client.prependOnceListener('drain', () => retireSocket(client, socket));
}
