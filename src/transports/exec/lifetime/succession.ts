import { ErrorCode } from '../../../core/error-code.js';
import { asFault, Fault, messageOf, notSent } from '../../../core/fault.js';
import { isDown } from '../../../core/plugin.js';
import { pause, withTimeLimit } from '../../../core/timing.js';
import type { TransportContext } from '../../transport.js';
import { commandOf } from '../command.js';
import type { Protocol } from '../protocol.js';
import { STDERR_FOLLOWS, Worker } from '../worker.js';

// The steps by which one worker takes over from another that still works.

const POLL_MS = 20;
/** How programs say that another process has their port or lock. A name in a path does not count. */
const TAKEN =
  /EADDRINUSE|EEXIST|EWOULDBLOCK|already (in use|running)|(?<![\w/.-])lock(ed|file)?(?![\w/-]|\.\w)/i;

/** Starts a worker beside the one that serves. Rejects with a `Fault` unless it is healthy. */
export async function startSuccessor(
  protocol: ReturnType<Protocol>,
  context: TransportContext,
  signal: AbortSignal,
): Promise<Worker> {
  const worker = await Worker.start(protocol, context, signal);
  const { enabled, timeout } = context.config.health_check;
  if (!enabled) return worker;
  try {
    const limit = { ms: timeout, signal, expired: () => new Error('no answer') };
    const { status, message } = await withTimeLimit(limit, (limited) =>
      worker.session.health(limited),
    );
    if (isDown(status)) throw new Error(message ?? 'it is unhealthy');
    return worker;
  } catch (error) {
    await worker.stop('term');
    throw new Fault(
      ErrorCode.HealthCheckFailed,
      'not_sent',
      `it failed its health check: ${messageOf(error)}`,
    );
  }
}

/** Whether a start failed for a port or lock that the old worker may hold, by its words on stderr. */
export function foundPlaceTaken(error: unknown): boolean {
  const [, stderr = ''] = asFault(error).message.split(STDERR_FOLLOWS);
  return TAKEN.test(stderr);
}

/** Rejects with a `Fault` if the plugin's files show that it could not start. It runs nothing. */
export async function checkFiles({ config }: TransportContext): Promise<void> {
  await commandOf(config).catch((error: unknown) => {
    throw notSent(`cannot start: ${messageOf(error)}`, { broken: true });
  });
}

/** Waits until a worker's streams have ended, or `until`, on the clock of `performance.now()`. */
export function streamsEnded(worker: Worker, until: number, signal: AbortSignal): Promise<void> {
  return waitWhile(() => worker.session.streams > 0 && performance.now() < until, worker, signal);
}

/** Stops a worker that gets no more calls. Its calls have their deadlines, and its streams `until`. */
export async function retire(worker: Worker, until: number, signal: AbortSignal): Promise<void> {
  const { session } = worker;
  const hasWork = () => session.pending > 0 || (session.streams > 0 && performance.now() < until);
  await waitWhile(hasWork, worker, signal);
  if (session.streams === 0 && !signal.aborted) return worker.stop('ask');
  const message =
    'the worker was replaced for its memory, and the stream outlasted reload.drain_timeout';
  session.end(new Fault(ErrorCode.Timeout, 'failed', message, { blameless: true }));
  return worker.stop('term');
}

async function waitWhile(
  holds: () => boolean,
  { child }: Worker,
  signal: AbortSignal,
): Promise<void> {
  do await pause(POLL_MS, signal);
  while (child.running && !signal.aborted && holds());
}
