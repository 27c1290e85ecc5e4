import { mapLeaves } from '../config/document.js';
import type { ResolvedPluginConfig } from '../config/types/resolved-types.js';
import { ErrorCode } from '../core/error-code.js';
import type { Exchange } from '../core/exchange.js';
import { Fault, messageOf } from '../core/fault.js';
import { LazySignal } from '../core/lazy-signal.js';
import { definitionOf, ownInfoOf } from '../core/methods/definition.js';
import type { HostedContext } from '../core/methods/method-context.js';
import { setUp } from '../core/methods/setup.js';
import { type CallContext, type HealthReport, isPlugin, type Plugin } from '../core/plugin.js';
import type { Inbox } from '../core/streams/inbox.js';
import { isAsyncIterable } from '../core/streams/iterables.js';
import { isThenable } from '../core/thenable.js';
import { formatDuration, MAX_DURATION_MS, settlesWithin, withTimeLimit } from '../core/timing.js';
import { readInfo } from '../wire/descriptions.js';
import { faultOfReply, replyToThrown } from '../wire/error-reply.js';
import { feedFrom } from './in-process-stream.js';
import type { LateStarts } from './late-starts.js';
import type { OpenTransport, PluginFactory, Transport, TransportContext } from './transport.js';

/** What a plugin sees of an exchange. It has no base class, which would slow every call. */
class LocalContext implements HostedContext {
  readonly requestId: string;
  readonly attempt: number;
  readonly headers: CallContext['headers'];
  readonly metadata: CallContext['metadata'];
  readonly method: string | undefined;
  readonly #exchange: Exchange;
  #lazy: LazySignal | undefined;
  #inbox: Inbox | undefined;

  constructor(exchange: Exchange, usualMethod: string | undefined) {
    this.requestId = exchange.requestId;
    this.attempt = exchange.attempt;
    this.headers = exchange.headers;
    this.metadata = exchange.metadata;
    this.method = exchange.method ?? usualMethod;
    this.#exchange = exchange;
  }

  get signal(): AbortSignal {
    return (this.#lazy ??= new LazySignal()).signal;
  }

  get wantsStream(): boolean | undefined {
    return this.#exchange.wantsStream;
  }

  get call(): HostedContext['call'] {
    const { callbacks } = this.#exchange;
    return callbacks && ((name, request, options) => callbacks.call(name, request, options));
  }

  abort(reason: unknown): void {
    (this.#lazy ??= new LazySignal()).abort(reason);
  }

  get timeoutMs(): number {
    return this.#inbox?.flowing ? MAX_DURATION_MS : this.#exchange.timeoutMs;
  }

  /** Feeds the call's stream. From the first item on, the call has no deadline. */
  feed(items: AsyncIterable<unknown>): void {
    const isCancelled = this.#lazy?.wasAborted === true;
    this.#inbox = feedFrom(items, this.#exchange, { isCancelled, faultOf: faultOfThrown });
  }
}

interface InProcessOptions {
  /** For the plugin's `setup`. Default: the config's. */
  options?: unknown;
  /** The method for calls that name none. */
  usualMethod?: string | undefined;
  /** Asked once, as the transport closes or fails to open. False leaves the plugin open for others. */
  isLastUser?: () => boolean;
}

/** Serves a `Plugin` object: from `register()`, from a custom factory, or an override. */
class InProcessTransport implements Transport {
  readonly mayAnswerAtOnce = true;
  readonly sharesObjects: boolean;
  readonly #plugin: Plugin;
  readonly #context: TransportContext;
  readonly #usualMethod: string | undefined;
  readonly #isLastUser: InProcessOptions['isLastUser'];

  constructor(
    plugin: Plugin,
    context: TransportContext,
    { isLastUser, usualMethod }: InProcessOptions,
  ) {
    // A `definePlugin` meets its schemas in the same way on every transport.
    this.sharesObjects = !definitionOf(plugin);
    this.#plugin = plugin;
    this.#context = context;
    this.#usualMethod = usualMethod;
    this.#isLastUser = isLastUser;
  }

  /** @notInlined */
  send(request: unknown, exchange: Exchange): void {
    const context = new LocalContext(exchange, this.#usualMethod);
    exchange.sent = true;
    exchange.onCancel = (reason) => context.abort(reason);
    try {
      const result = this.#plugin.execute(request, context);
      if (exchange.wantsStream) void this.#stream(result, exchange, context);
      else if (!isThenable(result)) exchange.resolve(result);
      else {
        result.then(
          (value) => exchange.resolve(value),
          (thrown: unknown) => exchange.reject(faultOfThrown(thrown)),
        );
      }
    } catch (thrown) {
      exchange.reject(faultOfThrown(thrown));
    }
  }

  async #stream(result: unknown, exchange: Exchange, context: LocalContext): Promise<void> {
    try {
      const items = await result;
      if (!isAsyncIterable(items)) exchange.resolve(items);
      else context.feed(items);
    } catch (thrown) {
      exchange.reject(faultOfThrown(thrown));
    }
  }

  async health(signal: AbortSignal): Promise<HealthReport> {
    return (await this.#plugin.health?.(signal)) ?? { status: 'healthy' };
  }

  describe() {
    return Promise.resolve(readInfo(ownInfoOf(this.#plugin)));
  }

  async close(): Promise<void> {
    if (this.#isLastUser?.() === false) return;
    const { log, config } = this.#context;
    const closing = (async () => this.#plugin.close?.())().catch((error: unknown) => {
      log.write('warn', `close() failed: ${messageOf(error)}`);
    });
    if (await settlesWithin(config.stop_timeout, closing)) return;
    log.write('warn', `close() did not finish within ${formatDuration(config.stop_timeout)}`);
  }
}

/** Makes a plugin and runs its `setup`, both within `start_timeout`. */
export function openInProcess(
  make: PluginFactory,
  lateStarts: LateStarts,
  { options, ...serving }: InProcessOptions = {},
): OpenTransport {
  return async (context, loadSignal) => {
    const { start_timeout, stop_timeout } = context.config;
    let step = 'factory';
    const expired = () => {
      const message = `its ${step} did not finish within ${formatDuration(start_timeout)}; raise start_timeout`;
      return new Fault(ErrorCode.ConnectionFailed, 'not_sent', message);
    };
    const start = async (signal: AbortSignal) => {
      // A copy, since plugins share their defaults.
      const config = mapLeaves(context.config, (leaf) => leaf) as ResolvedPluginConfig;
      const plugin = await make(config, signal);
      if (!isPlugin(plugin)) throw new Error('its factory must return { info, execute }');
      const transport = new InProcessTransport(plugin, context, serving);
      step = 'setup';
      if (definitionOf(plugin)?.setup && !signal.aborted) {
        await setUp(plugin, options ?? config.options).catch((error: unknown) => {
          serving.isLastUser?.();
          throw error;
        });
      }
      if (signal.aborted) {
        const closing = transport.close();
        lateStarts.add(closing, stop_timeout);
        await closing;
      }
      return transport;
    };
    let starting: Promise<Transport> | undefined;
    try {
      return await withTimeLimit({ ms: start_timeout, expired, signal: loadSignal }, (signal) => {
        starting = start(signal);
        return starting;
      });
    } catch (error) {
      if (starting) lateStarts.add(starting, stop_timeout);
      throw error;
    }
  };
}

function faultOfThrown(thrown: unknown): Fault {
  return faultOfReply(replyToThrown(thrown), { cause: thrown });
}
