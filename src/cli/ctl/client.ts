import { connect } from 'node:net';
import { ErrorCode } from '../../core/error-code.js';
import { PluginError } from '../../core/errors.js';
import { messageOf, systemCodeOf } from '../../core/fault.js';
import { formatDuration } from '../../core/timing.js';
import { controlSocketsAt } from '../../manager/control/paths.js';
import {
  type ControlRequest,
  PROTOCOL_VERSION,
  readReply,
  type Reply,
} from '../../manager/control/protocol.js';
import { socketPathProblem } from '../../wire/addresses.js';

const MAX_REPLY_BYTES = 128 * 1024 * 1024;

/** What came of asking one manager. It has no `pid` if there was no reply. */
export type Answer = { socket: string; ok: boolean } & Partial<Reply>;

/** Asks every manager at `path` at once, and skips stale files. Rejects if there is none. */
export async function askAll(
  path: string,
  request: ControlRequest,
  timeoutMs: number,
): Promise<Answer[]> {
  const sockets = await controlSocketsAt(path).catch((error: unknown) => {
    const message = `cannot look for ${path} (${messageOf(error)}); check the path, and run as the service's user`;
    throw new PluginError(ErrorCode.ConnectionFailed, message);
  });
  const all = await Promise.all(sockets.map((socket) => ask(socket, request, timeoutMs)));
  const answers = all.filter((answer) => answer !== undefined);
  if (answers.length > 0) return answers.sort((one, other) => (one.pid ?? 0) - (other.pid ?? 0));
  throw new PluginError(
    ErrorCode.ConnectionFailed,
    `no service is listening on ${path}; start it, or if it runs with another control_socket, name that with --socket PATH`,
  );
}

function ask(
  path: string,
  request: ControlRequest,
  timeoutMs: number,
): Promise<Answer | undefined> {
  const failure = (code: ErrorCode, message: string) => ({
    socket: path,
    ok: false,
    error: { code, message },
  });
  const problem = socketPathProblem(path);
  if (problem) return Promise.resolve(failure(ErrorCode.InvalidConfig, problem));
  const doubt = request.command === 'status' ? '' : '; the action may still take effect';
  return new Promise((resolve) => {
    const socket = connect(path);
    const end = (answer: Answer | undefined) => {
      clearTimeout(timer);
      socket.destroy();
      resolve(answer);
    };
    const broken = (message: string) => end(failure(ErrorCode.ConnectionFailed, message));
    const timer = setTimeout(() => {
      const message = `no reply within ${formatDuration(timeoutMs)}${doubt}; check the process and its log`;
      end(failure(ErrorCode.Timeout, message));
    }, timeoutMs);
    const chunks: Buffer[] = [];
    socket.on('data', (chunk: Buffer) => {
      chunks.push(chunk);
      if (!chunk.includes('\n') && socket.bytesRead <= MAX_REPLY_BYTES) return;
      const reply = readReply(Buffer.concat(chunks).toString());
      if (reply) end({ ...reply, socket: path });
      else
        broken(
          `the reply is not in version ${PROTOCOL_VERSION} of the control protocol; check the path, and use the plugyard that the service runs`,
        );
    });
    socket.on('error', (error) => {
      const code = systemCodeOf(error);
      if (code === 'ECONNREFUSED' || code === 'ENOENT') end(undefined);
      else if (code === 'EACCES') broken("permission denied; run as the service's user");
      else if (code !== 'EPIPE' && code !== 'ECONNRESET')
        broken(`cannot connect: ${error.message}`);
    });
    socket.on('close', () =>
      broken(
        `it hung up with no reply, as it is ending or has too many clients${doubt}; try again`,
      ),
    );
    socket.write(`${JSON.stringify({ version: PROTOCOL_VERSION, ...request })}\n`);
  });
}
