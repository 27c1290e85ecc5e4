import type { Socket } from 'node:net';
import { Alarm } from '../../core/alarm.js';
import { clusterWorkerId } from '../../observability/metrics/cluster-worker.js';
import { type Commands, failureOf } from './commands.js';
import {
  invalidRequest,
  type Outcome,
  PROTOCOL_VERSION,
  readRequest,
  type Reply,
} from './protocol.js';

const MAX_REQUEST_BYTES = 4096;
/** The time that a client gets to send its request, and again to read the reply. */
const PATIENCE_MS = 5000;

/** Reads one request, answers it and closes. It never rejects, and never keeps the process alive. */
export async function serveConnection(socket: Socket, commands: Commands): Promise<void> {
  try {
    const line = await requestLine(socket);
    reply(socket, await commands.run(readRequest(line)));
  } catch (error) {
    reply(socket, { error: failureOf(error) });
  }
}

function requestLine(socket: Socket): Promise<string> {
  return new Promise((resolve, reject) => {
    let bytes = Buffer.alloc(0);
    const stop = () => {
      alarm.clear();
      socket.off('data', take).off('end', cutShort).off('close', cutShort).pause();
    };
    const refuse = (message: string) => {
      stop();
      reject(invalidRequest(message));
    };
    const take = (chunk: Buffer) => {
      bytes = Buffer.concat([bytes, chunk]);
      const end = bytes.subarray(0, MAX_REQUEST_BYTES).indexOf('\n');
      if (end >= 0) {
        stop();
        resolve(bytes.toString('utf8', 0, end));
      } else if (bytes.length >= MAX_REQUEST_BYTES)
        refuse(`the request is over the limit of ${MAX_REQUEST_BYTES} bytes; shorten it`);
    };
    const cutShort = () => refuse('no whole request came; send one line, with its line break');
    const alarm = new Alarm(PATIENCE_MS, cutShort).unref();
    socket.on('data', take).on('end', cutShort).on('close', cutShort);
  });
}

function reply(socket: Socket, outcome: Outcome): void {
  if (socket.destroyed) return;
  const message: Reply = {
    pid: process.pid,
    clusterWorker: clusterWorkerId(),
    ok: !outcome.error,
    ...outcome,
  };
  const line = `${JSON.stringify({ version: PROTOCOL_VERSION, ...message })}\n`;
  const timer = setTimeout(() => socket.destroy(), PATIENCE_MS).unref();
  socket.once('close', () => clearTimeout(timer)).end(line, () => socket.destroy());
}
