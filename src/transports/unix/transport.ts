import { ErrorCode } from '../../core/error-code.js';
import { type Exchange, probe } from '../../core/exchange.js';
import { asFault, Fault } from '../../core/fault.js';
import type { OwnInfo } from '../../core/methods/method-info.js';
import { type HealthReport, NO_TEXT, type TextMap } from '../../core/plugin.js';
import type { UnknownRecord } from '../../core/records.js';
import { withTimeLimit } from '../../core/timing.js';
import { WaitingRoom } from '../../core/waiting-room.js';
import { MULTIPLEX, readHealth, readInfo } from '../../wire/descriptions.js';
import { faultOfReply, readErrorReply, SHUTTING_DOWN } from '../../wire/error-reply.js';
import { authHeaders, UNAUTHENTICATED } from '../../wire/headers.js';
import { methodField } from '../../wire/json.js';
import { messageWith } from '../../wire/messages/write.js';
import { offersMsgpack } from '../../wire/values/format.js';
import type { LineFormat } from '../lines/line-calls.js';
import type { Encode, Settle } from '../lines/line-channel.js';
import type { OpenTransport, Transport, TransportContext } from '../transport.js';
import { Connection, dial } from './connection.js';
import { Doubt } from './doubt.js';
import { ConnectionPool } from './pool.js';
import { PooledCalls } from './pooled-calls.js';

/** A server that has not answered `info` by then is taken for a one-at-a-time one, in doubt. */
const NEGOTIATION_MS = 1000;
/** How long to look whether it closes the connection after its reply. */
const HANG_UP_MS = 20;

/** A server that comes back may be another kind, so each outage leads back to `unknown`. */
type Mode =
  | { kind: 'unknown' | 'asking' | 'closed' }
  | { kind: 'pooled'; doubt: Doubt | undefined }
  | { kind: 'multiplexed'; connection: Connection };

export const openUnix: OpenTransport = (context) => Promise.resolve(new UnixTransport(context));

class UnixTransport implements Transport {
  readonly #context: TransportContext;
  readonly #auth: TextMap;
  /** The auth headers as the end of a JSON object. */
  readonly #authTail: string;
  readonly #pool: ConnectionPool;
  readonly #pooledCalls: PooledCalls;
  readonly #format: LineFormat = {
    write: (id, data, rest, exchange) => {
      const { timeoutMs, metadata, attempt, method } = exchange;
      const details =
        `,"headers":${this.#headersJson(exchange)},"timeout_ms":${Math.ceil(timeoutMs)}` +
        (metadata === NO_TEXT ? '' : `,"metadata":${JSON.stringify(metadata)}`) +
        `${attempt > 1 ? `,"attempt":${attempt}` : ''}${methodField(method)}`;
      return messageWith(`{"type":"execute","request_id":"${id}"`, 'data', data, details + rest);
    },
    settle: (exchange, reply) => this.#settleCall(exchange, reply),
  };
  /** Requests that wait to learn which kind of server it is. */
  readonly #waiting = new WaitingRoom();
  readonly #outsidePool = new Set<Connection>();
  #mode: Mode = { kind: 'unknown' };

  constructor(context: TransportContext) {
    this.#context = context;
    this.#auth = withUsualCase(authHeaders(context.config.auth), context.config.auth.headers);
    this.#authTail = JSON.stringify(this.#auth)
      .replace(/^\{(?=")/, ',')
      .replace(/^\{/, '');
    this.#pool = new ConnectionPool(context, () => this.#forget(undefined));
    this.#pooledCalls = new PooledCalls({
      pool: this.#pool,
      format: this.#format,
      infoRequest: this.#probeRequest('info'),
      askInfo: () => this.#askInfo(),
    });
  }

  get room(): number {
    const mode = this.#mode;
    if (mode.kind === 'multiplexed') return mode.connection.channel.hasRoom ? Infinity : 0;
    if (mode.kind === 'pooled') return this.#pool.room;
    // One call is enough to get a connection made.
    return mode.kind === 'unknown' ? 1 : 0;
  }

  send(request: unknown, exchange: Exchange): void {
    const mode = this.#mode;
    if (mode.kind === 'multiplexed') {
      mode.connection.calls.send(request, exchange, this.#format);
      mode.connection.channel.flushSoon();
    } else if (mode.kind === 'pooled') this.#pooledCalls.send(request, exchange);
    else this.#awaitMode(exchange, () => this.send(request, exchange));
  }

  async health(signal: AbortSignal): Promise<HealthReport> {
    // With the pool full it opens one more connection, so that a busy plugin does not look dead.
    const spare =
      this.#mode.kind === 'pooled' && this.#pool.saturated ? await this.#connect() : undefined;
    const reply = await this.#ask('health', signal, spare).finally(() => spare?.close());
    this.#heardReply();
    const error = errorOf(reply);
    const report = readHealth(reply.data);
    if (!error || report.status !== 'healthy') return report;
    return {
      status: error.code === UNAUTHENTICATED ? 'unhealthy' : 'degraded',
      message: error.message,
    };
  }

  async describe(signal: AbortSignal) {
    const reply = await this.#ask('info', signal);
    return errorOf(reply) ? undefined : readInfo(reply.data);
  }

  close(): Promise<void> {
    this.#mode = { kind: 'closed' };
    this.#pool.close();
    for (const connection of this.#outsidePool) connection.close();
    return Promise.resolve();
  }

  #request(exchange: Exchange, encode: Encode, settle: Settle): void {
    const mode = this.#mode;
    if (mode.kind === 'multiplexed') {
      mode.connection.channel.request(exchange, encode, settle);
      mode.connection.channel.flushSoon();
    } else if (mode.kind === 'pooled') {
      this.#pool.lend(exchange, ({ channel }) => {
        channel.request(exchange, encode, settle);
        channel.flush();
      });
    } else this.#awaitMode(exchange, () => this.#request(exchange, encode, settle));
  }

  #awaitMode(exchange: Exchange, resume: () => void): void {
    this.#waiting.add(exchange, resume);
    if (this.#mode.kind === 'unknown') void this.#negotiate();
  }

  #probeRequest(type: string): Encode {
    return (id) =>
      `{"type":"${type}","request_id":"${id}","headers":${JSON.stringify(this.#auth)}}\n`;
  }

  #ask(type: string, signal: AbortSignal, connection?: Connection): Promise<UnknownRecord> {
    const encode = this.#probeRequest(type);
    const settle: Settle = (exchange, reply) => exchange.resolve(reply);
    return probe(signal, (exchange) => {
      if (!connection) this.#request(exchange, encode, settle);
      connection?.channel.request(exchange, encode, settle);
      connection?.channel.flush();
    }) as Promise<UnknownRecord>;
  }

  async #connect(): Promise<Connection> {
    const connection = new Connection(await dial(this.#context), this.#context);
    this.#outsidePool.add(connection);
    connection.onClose = () => {
      this.#outsidePool.delete(connection);
      this.#forget(connection);
    };
    return connection;
  }

  #settleCall(exchange: Exchange, reply: UnknownRecord): void {
    this.#heardReply();
    const error = errorOf(reply);
    if (error?.code === SHUTTING_DOWN && this.#mode.kind === 'multiplexed')
      this.#retire(this.#mode.connection);
    if (error) exchange.reject(faultOfReply(error));
    else if (reply.success === true) exchange.resolve(reply.data);
    else
      exchange.reject(new Fault(ErrorCode.UnixTransport, 'failed', 'the reply has no "success"'));
  }

  async #negotiate(): Promise<void> {
    const asking = (this.#mode = { kind: 'asking' });
    let connection: Connection;
    try {
      connection = await this.#connect();
    } catch (error) {
      if (this.#mode === asking) this.#mode = { kind: 'unknown' };
      const fault = asFault(error);
      this.#waiting.rejectAll(fault);
      this.#context.unreachable({ fault, until: Infinity });
      return;
    }
    await this.#chooseMode(connection, asking);
  }

  #heardReply(): void {
    const mode = this.#mode;
    if (mode.kind !== 'pooled') return;
    mode.doubt?.heardReply(async () => {
      const connection = await this.#connect().catch(() => undefined);
      if (connection) await this.#chooseMode(connection, mode);
    });
  }

  /** Asks the server which kind it is, and acts on that unless the mode has changed from `from`. */
  async #chooseMode(connection: Connection, from: Mode): Promise<void> {
    const reply = this.#mode === from ? await this.#askInfo(connection) : undefined;
    const info = readInfo(reply?.data);
    const multiplexes = info?.capabilities?.includes(MULTIPLEX) === true;
    this.#pooledCalls.heardInfo(reply);
    if (!multiplexes) this.#pool.singleUse = await connection.closesWithin(HANG_UP_MS);
    if (this.#mode !== from) connection.close();
    else if (multiplexes && !connection.closed) this.#share(connection, info);
    else {
      connection.close();
      const doubt = (from.kind === 'pooled' && from.doubt) || new Doubt();
      this.#mode = { kind: 'pooled', doubt: reply && !multiplexes ? undefined : doubt };
    }
    this.#waiting.resumeAll();
    this.#context.roomChanged();
  }

  #share(connection: Connection, info: OwnInfo | undefined): void {
    connection.shared = true;
    connection.calls.learn(offersMsgpack(info));
    connection.onSilent = () => this.#retire(connection);
    this.#mode = { kind: 'multiplexed', connection };
    this.#watchAge(connection);
  }

  #watchAge(connection: Connection): void {
    connection.watchAge((used) => (used ? void this.#renew(connection) : this.#retire(connection)));
  }

  /** An aged connection serves until its successor has answered, or for another `max_age`. */
  async #renew(old: Connection): Promise<void> {
    const inUse = () => this.#mode.kind === 'multiplexed' && this.#mode.connection === old;
    if (!inUse()) return;
    const next = await this.#connect().catch(() => undefined);
    const info = next && inUse() ? readInfo((await this.#askInfo(next))?.data) : undefined;
    if (next && info?.capabilities?.includes(MULTIPLEX) && inUse() && !next.closed) {
      this.#share(next, info);
      this.#retire(old);
      this.#context.roomChanged();
    } else {
      next?.close();
      this.#watchAge(old);
    }
  }

  /** Gives `undefined` if there is no answer in time. */
  #askInfo(connection?: Connection): Promise<UnknownRecord | undefined> {
    const limit = { ms: NEGOTIATION_MS, expired: () => new Error('no answer') };
    return withTimeLimit(limit, (signal) => this.#ask('info', signal, connection)).catch(
      () => undefined,
    );
  }

  /** New calls leave a connection that has gone quiet or is closing; those on it keep their deadlines. */
  #retire(connection: Connection): void {
    this.#forget(connection);
    connection.onIdle = () => connection.close();
    if (connection.channel.pending === 0) connection.close();
  }

  #forget(shared: Connection | undefined): void {
    const mode = this.#mode;
    const inUse =
      mode.kind === 'multiplexed' ? mode.connection === shared : !shared && mode.kind === 'pooled';
    if (!inUse) return;
    this.#mode = { kind: 'unknown' };
    this.#context.roomChanged();
  }

  #headersJson({ headers, requestId }: Exchange): string {
    if (headers === NO_TEXT) return `{"x-request-id":${JSON.stringify(requestId)}${this.#authTail}`;
    const taken = Object.keys(this.#auth).map((name) => name.toLowerCase());
    const own = Object.entries(headers).filter(([name]) => !taken.includes(name));
    return JSON.stringify({ ...Object.fromEntries(own), 'x-request-id': requestId, ...this.#auth });
  }
}

/** A server reads these from a plain map, where case counts. */
function withUsualCase(headers: TextMap, custom: TextMap = {}): TextMap {
  const usual = ['X-API-Key', 'Authorization', ...Object.keys(custom)];
  const spell = (name: string) => usual.findLast((one) => one.toLowerCase() === name) ?? name;
  return Object.fromEntries(Object.entries(headers).map(([name, value]) => [spell(name), value]));
}

function errorOf(reply: UnknownRecord) {
  const error = readErrorReply(reply);
  return (
    error ??
    (reply.success === false ? { message: 'no reason was given', code: undefined } : undefined)
  );
}
