import type { Exchange } from '../../core/exchange.js';
import { type Fault, notSent } from '../../core/fault.js';
import type { ListedMethod, OwnInfo } from '../../core/methods/method-info.js';
import type { HealthReport } from '../../core/plugin.js';
import { isRecord } from '../../core/records.js';
import { readInfo } from '../../wire/descriptions.js';
import type { TransportContext } from '../transport.js';
import type { Carrier, RpcId, RpcMessage } from './carrier.js';
import { type Connection, shakeHands } from './handshake.js';
import { HealthCheck } from './health.js';
import type { McpLibrary } from './library.js';
import { Link } from './link.js';
import { ServerLog } from './server-log.js';
import { ToolCalls } from './tool-calls.js';
import { ToolList } from './tool-list.js';

export interface ConversationOptions {
  /** From `loadMcpLibrary`. */
  library: McpLibrary;
  carrier: Carrier;
  context: TransportContext;
  /** The tools have been read, at the start or later. Show them as `Transport.methods`. */
  onTools(methods: readonly ListedMethod[]): void;
  /** A call that was sent, and has had no answer, is no longer waited for. */
  onAbandoned?: (exchange: Exchange) => void;
}

/**
 * One MCP session with one server, over any carrier: `open`, then calls and checks, then `end`.
 * A new process or a new HTTP session needs a new conversation.
 */
export class Conversation {
  /** Grows with every reply and progress report, late ones too. */
  heard = 0;
  readonly #options: ConversationOptions;
  readonly #ended = new AbortController();
  readonly #tools: ToolList;
  readonly #calls: ToolCalls;
  readonly #log: ServerLog;
  #link: Link | undefined;
  #connection: Connection | undefined;
  #check: HealthCheck | undefined;

  constructor(options: ConversationOptions) {
    const { carrier, context, onAbandoned } = (this.#options = options);
    const tools = (this.#tools = new ToolList(context, this.#ended.signal, () =>
      options.onTools(this.methods ?? []),
    ));
    this.#calls = new ToolCalls({ carrier, tools, onAbandoned });
    this.#log = new ServerLog(context);
    carrier.onmessage = (message) => this.#receive(message);
    carrier.onfault = (id, fault) => {
      if (!this.#calls.fail(id, fault)) this.#link?.fail(id, fault);
    };
  }

  /** Until when a tool that has reported progress may keep the server busy. */
  get busyUntil(): number {
    return this.#calls.busyUntil;
  }

  /** Calls that wait for their reply, other than streams that flow. */
  get pending(): number {
    return this.#calls.pending;
  }

  /** Calls and streams that have not ended. */
  get size(): number {
    return this.#calls.size;
  }

  /** How many calls the server has answered. */
  get served(): number {
    return this.#calls.served;
  }

  get methods(): readonly ListedMethod[] | undefined {
    return this.#tools.methods;
  }

  /** Whether the revision is one without `initialize` and sessions. Known once the handshake is over. */
  get isStateless(): boolean {
    return this.#connection?.isStateless ?? false;
  }

  /** Shakes hands and reads the tools. Rejects with a `Fault`; the owner then calls `end`. */
  async open(signal: AbortSignal): Promise<void> {
    const { library, carrier } = this.#options;
    const newLink = () => {
      this.#ended.signal.throwIfAborted();
      return (this.#link = new Link(carrier, (key, message, options) =>
        this.#calls.transmit(key, message, options),
      ));
    };
    const connection = await shakeHands({ library, opensWith: carrier.opensWith, newLink, signal });
    this.#connection = connection;
    this.#check = new HealthCheck(connection);
    await this.#tools.open(connection, signal);
  }

  /** Calls a tool, as `Transport.send` does. */
  send(request: unknown, exchange: Exchange): void {
    const connection = this.#connection;
    if (!connection || this.#ended.signal.aborted) throw notOpen();
    const logs = connection.isStateless && connection.client.getServerCapabilities()?.logging;
    this.#calls.start(connection, request, exchange, logs ? this.#log.requestMeta : undefined);
  }

  /** Rejects if the server does not answer: with the carrier's `Fault`, if there is one. */
  async health(signal: AbortSignal): Promise<HealthReport> {
    if (!this.#check) throw notOpen();
    const report = await this.#check.run(
      signal,
      this.#options.context.config.health_check.timeout / 3,
    );
    this.#tools.refreshIfStale();
    return report;
  }

  /** What the server said of itself in the handshake, with its tools as they are now. */
  describe(): OwnInfo | undefined {
    if (!this.#connection) return undefined;
    const { name, version, description } = this.#connection.client.getServerVersion() ?? {};
    return { ...readInfo({ name, version, description }), methods: this.methods };
  }

  /** Reads the tools again, for a carrier that may have missed a notification. It never rejects. */
  async refreshTools(): Promise<void> {
    await this.#tools.refresh();
  }

  /** Fails the calls that were sent with `fault`, and the others as not sent. It sends nothing. */
  end(fault: Fault): void {
    this.#ended.abort(fault);
    void this.#link?.close();
    this.#calls.failAll(fault);
    this.#log.close();
  }

  #receive(message: RpcMessage): void {
    if (this.#ended.signal.aborted) return;
    const { id, method } = message;
    const params = isRecord(message.params) ? message.params : {};
    if (method === undefined) {
      this.heard++;
      if (!isId(id) || !this.#calls.answer(id, message)) this.#link?.deliver(message);
    } else if (isId(id)) {
      // The client would leave a request unanswered if it is malformed, or the revision has none.
      if (method === 'ping' && !this.isStateless) this.#link?.deliver(message);
      else this.#link?.decline(id);
    } else if (method === 'notifications/progress') {
      this.heard++;
      this.#calls.progress(params);
    } else if (method === 'notifications/message') this.#log.write(params);
    else if (method === 'notifications/tools/list_changed') void this.#tools.refresh();
    else this.#link?.deliver(message);
  }
}

function isId(value: unknown): value is RpcId {
  return typeof value === 'number' || typeof value === 'string';
}

function notOpen(): Fault {
  return notSent('the MCP session is not open', { resend: true });
}
