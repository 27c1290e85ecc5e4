import { isMcp } from '../../config/kinds/mcp.js';
import { ErrorCode } from '../../core/error-code.js';
import type { Exchange } from '../../core/exchange.js';
import { Fault, messageOf, notSent } from '../../core/fault.js';
import { formatDuration, settlesWithin, withTimeLimit } from '../../core/timing.js';
import { DEFAULT_MAX_MESSAGE_BYTES } from '../../wire/json.js';
import type { StartPermit, TransportContext, WorkerExit } from '../transport.js';
import { AbandonedCalls } from './abandoned-calls.js';
import { bootstrapFailure } from './bootstrap.js';
import { Child } from './child.js';
import { type Command, commandOf } from './command.js';
import type { Launch, Protocol, Session } from './protocol.js';
import { StuckWatch } from './stuck-watch.js';

/** In the message of a failed start, this stands before the process's own words. */
export const STDERR_FOLLOWS = 'Its last lines on stderr:';
const MODULE_EXPECTED =
  'its import and its setup must finish in that time, so shorten them or raise it';

/** The instances whose TypeScript has proved to be more than Node's type stripping can run. */
const needTsx = new WeakSet<TransportContext>();

/** A subprocess that has answered, and the conversation with it. */
export class Worker {
  readonly child: Child;
  readonly session: Session;
  readonly watch: StuckWatch;
  readonly #abandoned: AbandonedCalls;
  readonly #launch: Launch;
  readonly #context: TransportContext;
  #stopping: Promise<void> | undefined;
  #wasCalled = false;
  /** Until when it may be working on an abandoned call whose reply would not be seen. */
  #busyUntil = 0;

  /** Rejects with a `Fault`, and only once the process, if there was one, has been reaped. */
  static async start(
    protocol: ReturnType<Protocol>,
    context: TransportContext,
    signal: AbortSignal,
  ): Promise<Worker> {
    const { start_timeout, connection, module } = context.config;
    let command: Command | undefined;
    let launch: Launch | undefined;
    let permit: StartPermit | undefined;
    let worker: Worker | undefined;
    try {
      command = await commandOf(context.config, needTsx.has(context));
      launch = await protocol.prepare();
      // As late as can be, to leave the least time in which the file could change.
      permit = await context.authorize();
      signal.throwIfAborted();
      const limit = connection.max_message_bytes;
      const child = await Child.start(command, context, {
        ...launch.variables,
        ...(limit > DEFAULT_MAX_MESSAGE_BYTES && { PLUGIN_MAX_MESSAGE_BYTES: String(limit) }),
      });
      const { session } = (worker = new Worker(child, launch, context));
      const { typeScript } = command;
      void child.ended.then(() => {
        permit?.release();
        if (!typeScript?.tsxWouldHelp(child.output.tail)) return;
        needTsx.add(context);
        context.warnOnce("Node's type stripping could not run it, so it is started with tsx");
      });
      const expired = () =>
        new Error(
          `it was not ready within ${formatDuration(start_timeout)} (start_timeout); ${module ? MODULE_EXPECTED : protocol.expected}`,
        );
      await withTimeLimit({ ms: start_timeout, expired, signal }, (limited) =>
        Promise.race([session.greet(limited), child.ended]),
      );
      if (child.running) await permit.admit((limited) => session.describe(limited), signal);
      signal.throwIfAborted();
      if (!child.running) throw new Error('it has ended');
      return worker;
    } catch (error) {
      permit?.release();
      if (!worker) throw await abandonLaunch(launch, error);
      const fault = await worker.#abandon(error, command);
      const tsxWouldHelp = command?.typeScript?.tsxWouldHelp(worker.child.output.tail);
      if (!tsxWouldHelp || !needTsx.has(context) || signal.aborted) throw fault;
      return Worker.start(protocol, context, signal);
    }
  }

  private constructor(child: Child, launch: Launch, context: TransportContext) {
    this.child = child;
    this.#launch = launch;
    this.#context = context;
    this.#abandoned = new AbandonedCalls(
      () => {
        const { health_check, connection } = context.config;
        // With no health checks, its abandoned calls are the only sign that a worker is stuck.
        return Math.max(
          health_check.timeout,
          health_check.enabled ? 0 : connection.request_timeout,
        );
      },
      () => context.roomChanged(),
    );
    this.session = launch.attach(child, {
      abandoned: (timeLeftMs, id) => {
        if (id !== undefined) this.#abandoned.add(id);
        else this.#busyUntil = performance.now() + context.config.health_check.timeout;
        this.watch.callAbandoned(timeLeftMs);
        context.roomChanged();
      },
      answeredLate: (id) => {
        this.#abandoned.answered(id);
        context.roomChanged();
      },
    });
    this.watch = new StuckWatch(this.session, context, (reason) => child.kill(reason));
    void child.ended.then(({ message }) => {
      const text = `the process ${message} before it answered`;
      this.watch.stop();
      this.#abandoned.clear();
      this.session.end(
        new Fault(ErrorCode.ExecTransport, 'failed', text, { broken: true, crash: true }),
      );
    });
  }

  /** The calls that it may be working on. */
  get load(): number {
    return this.session.pending + this.#abandoned.size;
  }

  /** How many more calls it takes now. */
  get room(): number {
    if (this.watch.suspectSince !== undefined) return 0;
    return Math.max(0, Math.min(this.session.room, this.#limit - this.load));
  }

  /** Set while it is silent, or full of calls that were given up. A call within its deadline explains either. */
  get stuckSince(): number | undefined {
    if (this.session.pending > 0) return undefined;
    const isFull = this.#abandoned.size >= this.#limit;
    return this.watch.suspectSince ?? (isFull ? this.#abandoned.oldestAt : undefined);
  }

  /** Whether it has a call or a stream, or may still be working on a call that was given up. */
  get isBusy(): boolean {
    return this.load > 0 || this.session.streams > 0 || performance.now() < this.#busyUntil;
  }

  get isStopping(): boolean {
    return this.#stopping !== undefined;
  }

  get wasCalled(): boolean {
    return this.#wasCalled;
  }

  get #limit(): number {
    const limit = this.#context.config.connection.max_concurrency;
    return typeof limit === 'number' ? limit : Infinity;
  }

  send(request: unknown, exchange: Exchange): void {
    this.#wasCalled = true;
    this.session.send(request, exchange);
  }

  /** `ask` lets it leave by itself first; `term` begins at SIGTERM, and `kill` at SIGKILL. */
  stop(from: 'ask' | 'term' | 'kill'): Promise<void> {
    const { stop_timeout } = this.#context.config;
    this.watch.stop();
    this.#stopping ??= (async () => {
      const stopped = this.child.stop(
        from === 'ask' ? stop_timeout : 0,
        from === 'kill' ? 0 : stop_timeout,
      );
      if (from !== 'kill') this.session.askToStop();
      await stopped;
      await this.#launch.cleanUp?.().catch(() => undefined);
    })();
    return this.#stopping;
  }

  async #abandon(error: unknown, command: Command | undefined): Promise<Fault> {
    const { child } = this;
    if (error instanceof Fault && error.code === ErrorCode.RequirementUnmet && child.running) {
      await this.stop('term');
      return error;
    }
    const exitedByItself = !child.running || (await settlesWithin(20, child.ended));
    await this.stop('kill');
    const exit = exitedByItself ? await child.ended : undefined;
    const { tail } = child.output;
    const reason = exit ? this.#whyItLeft(exit, command) : messageOf(error);
    return notSent(`cannot start: ${reason}${tail && `. ${STDERR_FOLLOWS}\n${tail}`}`, {
      broken: true,
    });
  }

  #whyItLeft({ exitCode, message }: WorkerExit, command: Command | undefined): string {
    const { tail } = this.child.output;
    const known = this.#context.config.module ? bootstrapFailure(exitCode, tail) : undefined;
    const fix =
      exitCode === 0
        ? `it must keep running, so ${isMcp(this.#context.config) ? 'check that its args start a server on stdio' : 'check that it calls serve(), or name a file that exports a plugin as `module`'}`
        : (command?.typeScript?.fixFor(tail) ?? known?.fix);
    return `${known?.reason ?? `it ${message} before it was ready`}${fix ? `; ${fix}` : ''}`;
  }
}

async function abandonLaunch(launch: Launch | undefined, error: unknown): Promise<Fault> {
  await launch?.cleanUp?.().catch(() => undefined);
  if (error instanceof Fault) return error;
  return notSent(`cannot start: ${messageOf(error)}`, { broken: true });
}
