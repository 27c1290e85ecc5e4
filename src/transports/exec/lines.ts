import { ErrorCode } from '../../core/error-code.js';
import { type Exchange, probe } from '../../core/exchange.js';
import { type Fault, notSent } from '../../core/fault.js';
import { MSGPACK, type OwnInfo } from '../../core/methods/method-info.js';
import type { HealthReport } from '../../core/plugin.js';
import type { UnknownRecord } from '../../core/records.js';
import { pause } from '../../core/timing.js';
import { MULTIPLEX, readHealth, readInfo } from '../../wire/descriptions.js';
import { faultOfReply, readErrorReply } from '../../wire/error-reply.js';
import { HELLO_VARIABLE, isHello } from '../../wire/messages/negotiation.js';
import { STDIO_KEYS } from '../../wire/messages/parts.js';
import { messageWith } from '../../wire/messages/write.js';
import { offersMsgpack } from '../../wire/values/format.js';
import { type LineFormat, LineCalls } from '../lines/line-calls.js';
import { type Encode, LineChannel } from '../lines/line-channel.js';
import { NO_HEALTH_ROUTE, type TransportContext } from '../transport.js';
import type { Child } from './child.js';
import { ContextJson } from './context-json.js';
import { HelloWait } from './hello-wait.js';
import type { Protocol, Session, SessionListener } from './protocol.js';

/** With no greeting, staying alive for this long is the only sign of a good start. */
const SETTLE_MS = 250;

export const linesProtocol: Protocol = (context) => ({
  expected:
    'it must answer the first line on stdin with a line on stdout, and flush it, as serve() does; if it cannot, set health_check.enabled: false',
  prepare: () => ({
    variables: {
      AGILIRA_PLUGIN_MAGIC_COOKIE: 'agilira-go-plugins-v1',
      PLUGIN_PROTOCOL_VERSION: '1',
      PLUGIN_NAME: context.config.name,
      ...(!mayBeAsked(context) && { [HELLO_VARIABLE]: MSGPACK }),
    },
    attach: (child, listener) => new LinesSession(child, context, listener),
  }),
});

/** A plugin whose health checks are off may run a probe as work, unless it is known to be the SDK. */
function mayBeAsked({ config }: TransportContext): boolean {
  return config.health_check.enabled || config.module !== undefined;
}

function callFormat(context: ContextJson): LineFormat {
  return {
    write: (id, payload, rest, exchange) =>
      messageWith(
        `{"id":"${id}","method":"execute"`,
        'payload',
        payload,
        context.of(exchange) + rest,
      ),
    settle(exchange, reply) {
      const error = readErrorReply(reply);
      if (error) exchange.reject(faultOfReply(error));
      else exchange.resolve(reply.result);
    },
  };
}

class LinesSession implements Session {
  readonly #child: Child;
  readonly #context: TransportContext;
  readonly #channel: LineChannel;
  readonly #calls: LineCalls;
  readonly #hello: HelloWait;
  readonly #format = callFormat(new ContextJson(() => this.#calls.peer === 'msgpack'));
  #info: OwnInfo | undefined;
  #greeted = false;
  /** Each ends a probe that is under way, oldest first. */
  readonly #probeEnds = new Set<() => void>();

  constructor(child: Child, context: TransportContext, listener: SessionListener) {
    const { stdin, stdout } = child.process;
    this.#child = child;
    this.#context = context;
    this.#channel = new LineChannel({
      output: stdin,
      keys: STDIO_KEYS,
      maxBytes: context.config.connection.max_message_bytes,
      code: ErrorCode.ExecTransport,
      onStray: (_fault, text, reply) => this.#stray(text, reply),
      onRoom: () => context.roomChanged(),
      onLateReply: (id) => listener.answeredLate(id),
      takesCallbacks: () => true,
      // A plugin that was not asked for its info has shown by its hello that it reads `method`.
      takesCancel: ({ wantsStream = false }) =>
        this.#info?.capabilities?.includes(MULTIPLEX) === true ||
        (wantsStream && !this.#greeted && this.#calls.peer === 'msgpack'),
      onAbandoned: (id, exchange) => {
        if (!exchange.isProbe) listener.abandoned(exchange.timeoutMs, id);
      },
    });
    this.#calls = new LineCalls(this.#channel, context);
    this.#hello = new HelloWait(mayBeAsked(context) ? undefined : context.config.start_timeout);
    stdout.on('data', (chunk: Buffer) => {
      this.#channel.receive(chunk);
      // A hello comes before any reply.
      if (this.#channel.heard > 0) this.#hello.end();
    });
    stdout.on('end', () => this.#channel.receiveEnd());
    child.killIfPipesClose();
  }

  get room(): number {
    return this.#channel.hasRoom ? Infinity : 0;
  }

  get pending(): number {
    return this.#channel.calls + this.#hello.size;
  }

  get streams(): number {
    return Math.max(0, this.#channel.pending - this.#channel.calls - this.#probeEnds.size);
  }

  get served(): number {
    return this.#channel.served;
  }

  get heard(): number {
    return this.#channel.heard;
  }

  async greet(signal: AbortSignal): Promise<void> {
    if (!mayBeAsked(this.#context)) return pause(SETTLE_MS, signal);
    const reply = await this.#ask('info', signal);
    this.#info = readInfo(reply.result);
    this.#calls.learn(offersMsgpack(this.#info));
    this.#greeted = true;
  }

  /** `info` is the better question, as a plugin's own health check may be slow. */
  ping(signal: AbortSignal): Promise<unknown> {
    return this.#ask(this.#greeted ? 'info' : 'health', signal);
  }

  send(request: unknown, exchange: Exchange): void {
    if (this.#hello.isOpen && this.#calls.dependsOnPeer(request))
      this.#sendOrHold(request, exchange);
    else this.#calls.send(request, exchange, this.#format);
    this.#channel.flushSoon();
  }

  async health(signal: AbortSignal): Promise<HealthReport> {
    const reply = await this.#ask('health', signal);
    return readErrorReply(reply) ? NO_HEALTH_ROUTE : readHealth(reply.result);
  }

  describe() {
    return Promise.resolve(this.#info);
  }

  askToStop(): void {
    this.#channel.flush();
    this.#child.process.stdin.end();
  }

  end(fault: Fault): void {
    this.#hello.end(notSent(fault.message, { broken: true, resend: true }));
    this.#channel.failAll(fault, true);
  }

  /** What JSON can carry at all goes at once, since a plugin of another kind never says hello. */
  #sendOrHold(request: unknown, exchange: Exchange): void {
    const hold = () => this.#hello.add(exchange, () => this.send(request, exchange));
    const unpackable = this.#calls.packingFault(request);
    try {
      if (unpackable?.code === ErrorCode.MessageTooLarge) hold();
      else this.#calls.send(request, exchange, this.#format);
    } catch {
      // No hello would help a request that neither encoding can carry.
      if (unpackable) throw unpackable;
      hold();
    }
  }

  async #ask(method: 'info' | 'health', signal: AbortSignal): Promise<UnknownRecord> {
    let end: () => void = () => undefined;
    const reply = probe(signal, (exchange) => {
      const encode: Encode = (id) => `{"id":"${id}","method":"${method}","payload":{}}\n`;
      this.#channel.request(exchange, encode, (_, reply) => exchange.resolve(reply));
      this.#channel.flushSoon();
      end = () => {
        this.#probeEnds.delete(end);
        exchange.onCancel?.(undefined);
        exchange.resolve({ error: 'unknown method' });
      };
      this.#probeEnds.add(end);
    });
    return (await reply.finally(() => this.#probeEnds.delete(end))) as UnknownRecord;
  }

  #stray(text: string | undefined, reply: UnknownRecord | undefined): void {
    if (reply && this.#calls.peer === 'unknown' && isHello(reply)) {
      this.#calls.learn(offersMsgpack(readInfo(reply)));
      this.#hello.end();
      return;
    }
    const { output } = this.#child;
    const isReply = reply
      ? 'id' in reply || 'result' in reply
      : /^\s*\{\s*"(id|result)"/.test(text ?? '');
    // Some plugins answer a method that they do not know with an error and no id.
    const [endOldestProbe] = this.#probeEnds;
    if (reply && !reply.id && readErrorReply(reply)) endOldestProbe?.();
    // A reply may hold a payload, so only its being dropped is logged.
    if (text === undefined) output.line('stdout', '[WARN] dropped a line over max_message_bytes');
    else output.line('stdout', isReply ? '[WARN] dropped a reply that matches no call' : text);
  }
}
