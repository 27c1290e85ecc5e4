import { Client, connectivityState, Metadata } from '@grpc/grpc-js';
import type { Alarm } from '../../core/alarm.js';
import type { Exchange } from '../../core/exchange.js';
import { notSent } from '../../core/fault.js';
import { WaitingRoom } from '../../core/waiting-room.js';
import { connectAlarm } from '../dial/connect-alarm.js';
import { whenAged } from '../max-age.js';
import type { Upstream } from '../transport.js';
import type { Connection } from './http2/connection.js';
import { ChannelSockets, type Detour, type TlsTarget } from './sockets.js';
import { unaryCall } from './unary-call.js';

/** A connection attempt that is this old, and has no waiting calls, is replaced by a new attempt. */
const STALE_AFTER_MS = 1000;

const EXIT_SHOWS_WITHIN_MS = 250;
/** Connections that may end before they are ready, in one attempt to connect. */
const MAX_WASTED_CONNECTIONS = 4;

const STREAM_OPTIONS = {
  // With no buffer for retries, a message counts as written only when HTTP/2 has taken it.
  'grpc.per_rpc_retry_buffer_size': 0,
  // HTTP/2's usual 64 KiB would cost four times the window updates, and round trips.
  'grpc-node.flow_control_window': 256 * 1024,
};

export interface ChannelOptions {
  /** As grpc-js spells it: `dns:host:port` or `unix:path`. */
  target: string;
  /** Set if `target` is not the server's own address. */
  detour?: Detour | undefined;
  /** How long a connection is used. Absent if it is never replaced. */
  maxAgeMs?: number;
  tls: TlsTarget | undefined;
  maxBytes: number;
  connectTimeoutMs: number;
  /** Whether the peer is our own subprocess. A failure to connect then counts as a single crash. */
  isChild: boolean;
  upstream: Upstream;
  /** Set if its calls are streams, which may be quiet for long and have no deadline. */
  forStreams?: boolean;
}

/** One grpc-js client, and the calls that it carries. */
export interface Link {
  readonly client: Client;
  readonly sockets: ChannelSockets;
  calls: number;
  /** `made` is the count of its connections when the attempt began. */
  connecting: { since: number; made: number; alarm: Alarm } | undefined;
  /** Runs from when it is first ready until it is due to be replaced. */
  age: NodeJS.Timeout | undefined;
  /** Whether it has been given a call since `age` began. */
  used: boolean;
}

/**
 * Holds a call back until there is a connection: the only sure way to know that a failed call was
 * never sent. A client that fails to connect is discarded along with its backoff, so the next call
 * connects at once, however long the outage was.
 */
export class GrpcChannel {
  readonly #options: ChannelOptions;
  readonly #waiting = new WaitingRoom();
  /** Links that take no new calls: those that finish their last, and a successor that connects. */
  readonly #retired = new Set<Link>();
  #link: Link | undefined;
  #closed = false;

  constructor(options: ChannelOptions) {
    this.#options = options;
  }

  /** One call is enough to get a connection made. The others wait in the plugin's queue. */
  get room(): number {
    return readyConnectionOf(this.#link)?.room ?? (this.#waiting.size === 0 ? 1 : 0);
  }

  whenReady(exchange: Exchange, use: (link: Link, connection: Connection) => void): void {
    if (this.#closed)
      throw notSent('the plugin has been closed', { broken: true, resend: this.#options.isChild });
    const current = this.#link;
    const connection = readyConnectionOf(current);
    if (current && connection) {
      current.used = true;
      use(current, connection);
      return;
    }
    const since = current?.connecting?.since ?? Infinity;
    const unwanted = this.#waiting.size === 0 && this.#options.upstream.queued === 0;
    if (current && unwanted && performance.now() - since > STALE_AFTER_MS) this.retire(current);
    this.#waiting.add(exchange, () => this.whenReady(exchange, use));
    const link = (this.#link ??= this.#newLink());
    if (link.connecting) return;
    link.connecting = {
      since: performance.now(),
      made: link.sockets.made,
      alarm: connectAlarm(this.#options.connectTimeoutMs, (reason) => this.#fail(link, reason)),
    };
    this.#follow(link);
  }

  callEnded(link: Link): void {
    if (--link.calls === 0 && link !== this.#link) this.#destroy(link);
  }

  /** Sends new calls to `successor`, or to a new connection. Calls in flight finish on `link`. */
  retire(link: Link, successor?: Link): void {
    if (link !== this.#link) return;
    this.#link = successor;
    link.connecting?.alarm.clear();
    clearTimeout(link.age);
    this.#retired.add(link);
    if (link.calls === 0) this.#destroy(link);
    this.#waiting.resumeAll();
    this.#options.upstream.roomChanged();
  }

  close(): void {
    this.#closed = true;
    if (this.#link) this.retire(this.#link);
    for (const link of this.#retired) this.#destroy(link);
  }

  #follow(link: Link): void {
    if (link !== this.#link) return;
    const channel = link.client.getChannel();
    const state = channel.getConnectivityState(true);
    if (readyConnectionOf(link)) {
      link.connecting?.alarm.clear();
      link.connecting = undefined;
      if (!link.age) this.#watchAge(link);
      this.#waiting.resumeAll();
      this.#options.upstream.roomChanged();
    } else if (link.sockets.made - (link.connecting?.made ?? 0) >= MAX_WASTED_CONNECTIONS) {
      this.#fail(link, 'the server ends every connection at once');
    } else if (state === connectivityState.TRANSIENT_FAILURE) {
      // A subprocess's exit is reported late. Wait for the report, so that calls move to the next
      // process.
      if (this.#options.isChild)
        setTimeout(() => this.#explainFailure(link), EXIT_SHOWS_WITHIN_MS).unref();
      else this.#explainFailure(link);
    }
    // On the next tick, since grpc-js changes the state before it is able to route a call.
    else
      channel.watchConnectivityState(state, Infinity, () =>
        process.nextTick(() => this.#follow(link)),
      );
  }

  #watchAge(link: Link): void {
    const { maxAgeMs } = this.#options;
    if (maxAgeMs === undefined) return;
    link.used = false;
    link.age = whenAged(maxAgeMs, () => {
      if (link.used && readyConnectionOf(link)) this.#renew(link);
      else this.retire(link);
    });
  }

  /**
   * Replaces a link once its successor is ready, so that no call waits. If no new connection can be
   * made, as when DNS is down, the link serves for another `max_age`.
   */
  #renew(link: Link): void {
    const next = this.#newLink();
    this.#retired.add(next);
    const settle = (isReady: boolean) => {
      alarm.clear();
      if (isReady && link === this.#link) {
        this.#retired.delete(next);
        this.#watchAge(next);
        this.retire(link, next);
      } else if (this.#retired.has(next)) {
        this.#destroy(next);
        if (link === this.#link) this.#watchAge(link);
      }
    };
    const alarm = connectAlarm(this.#options.connectTimeoutMs, () => settle(false));
    const channel = next.client.getChannel();
    const follow = () => {
      const state = channel.getConnectivityState(this.#retired.has(next));
      const hasFailed =
        state === connectivityState.TRANSIENT_FAILURE ||
        state === connectivityState.SHUTDOWN ||
        next.sockets.made >= MAX_WASTED_CONNECTIONS;
      if (readyConnectionOf(next)) settle(true);
      else if (hasFailed) settle(false);
      else channel.watchConnectivityState(state, Infinity, () => process.nextTick(follow));
    };
    follow();
  }

  /**
   * Makes an empty call to learn why connecting failed, since grpc-js gives the reason only to
   * calls.
   */
  #explainFailure(link: Link): void {
    if (link !== this.#link) return;
    const path = '/grpc.health.v1.Health/Check';
    unaryCall(link.client, { path, bytes: Buffer.alloc(0), metadata: new Metadata() }, (end) => {
      const reason = end.details.replace(/^.*Last error: (Error: )?|\. Resolution note:.*$/gs, '');
      this.#fail(link, reason.split('\n')[0] || 'the connection failed');
    });
  }

  #fail(link: Link, reason: string): void {
    if (link !== this.#link) return;
    const { isChild, upstream, detour } = this.#options;
    const explained = detour?.proxy?.explain(reason) ?? reason;
    const fault = notSent(`cannot connect: ${explained}`, { broken: isChild });
    this.#waiting.rejectAll(fault);
    // The calls that wait for a subprocess may yet go to another worker.
    if (isChild) upstream.roomChanged();
    else upstream.unreachable({ fault, until: Infinity });
    this.retire(link);
  }

  #newLink(): Link {
    const { target, detour, tls, maxBytes, isChild, upstream, forStreams } = this.#options;
    const sockets = new ChannelSockets(tls, detour, {
      roomChanged: () => upstream.roomChanged(),
      // A subprocess keeps its connection, which carries its output: one that hangs is restarted.
      silent: isChild ? undefined : () => this.retire(link),
      keepAlive: forStreams === true && !isChild,
    });
    const client = new Client(target, sockets, {
      ...(detour && { 'grpc.default_authority': detour.authority }),
      'grpc.max_receive_message_length': maxBytes,
      // Ignore proxy variables, as the HTTP transport does.
      'grpc.enable_http_proxy': 0,
      // Ignore service configs from DNS, whose retry policy could repeat a call without our
      // knowledge.
      'grpc.service_config_disable_resolution': 1,
      // A refused call goes back to the plugin's queue, which knows the server's stream limit.
      'grpc.enable_retries': 0,
      ...(forStreams && STREAM_OPTIONS),
      'grpc.use_local_subchannel_pool': 1,
      'grpc.enable_channelz': 0,
    });
    const link: Link = {
      client,
      sockets,
      calls: 0,
      connecting: undefined,
      age: undefined,
      used: false,
    };
    return link;
  }

  #destroy(link: Link): void {
    if (!this.#retired.delete(link)) return;
    link.client.close();
    link.sockets.destroyAll();
  }
}

function readyConnectionOf(link: Link | undefined): Connection | undefined {
  const state = link?.client.getChannel().getConnectivityState(false);
  return state === connectivityState.READY ? link?.sockets.current : undefined;
}
