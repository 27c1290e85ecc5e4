import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import grpc from '@grpc/grpc-js';
import { onTestFinished } from 'vitest';
import { serve } from '../../src/sdk/index.js';
import { MessageReader } from '../../src/wire/messages/read.js';
import { testPki } from './certificates.js';
import { fixture, forkReady, freePort, kill, tempDir } from './system.js';

export const SUBJECT = fixture('subject.mjs');
export const HANDSHAKE = { magic_cookie_key: 'TEST_PLUGIN', magic_cookie_value: 'cookie-value' };

/** Listens, counts connections, and closes them all after the test. */
export async function listening(server, address) {
  const sockets = new Set();
  const state = { sockets, accepted: 0, peak: 0 };
  server.on('connection', (socket) => {
    state.accepted++;
    state.peak = Math.max(state.peak, sockets.add(socket).size);
    socket.on('close', () => sockets.delete(socket)).on('error', () => {});
  });
  await once(
    typeof address === 'string' ? server.listen(address) : server.listen(address ?? 0, '127.0.0.1'),
    'listening',
  );
  const close = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  onTestFinished(close);
  return Object.assign(state, { server, close, port: server.address().port });
}

/** A plain HTTP server. `answer` gets each POST; a GET is answered 404 unless `onGet` is given. */
export async function httpServer(
  answer,
  { onGet = (response) => response.writeHead(404).end(), port = 0 } = {},
) {
  const calls = [];
  const gets = [];
  const server = createHttpServer({ keepAliveTimeout: 60_000 }, (request, response) => {
    const chunks = [];
    request.on('data', (chunk) => chunks.push(chunk));
    request.on('end', () => {
      const { url, headers } = request;
      if (request.method === 'GET') {
        gets.push({ url, headers });
        return onGet(response, request);
      }
      const call = { url, headers, body: JSON.parse(Buffer.concat(chunks).toString()) };
      calls.push(call);
      const reply = answer(call, response);
      if (reply?.constructor === Object) response.end(JSON.stringify(reply));
    });
  });
  const state = await listening(server, port);
  return Object.assign(state, { calls, gets, endpoint: `http://127.0.0.1:${state.port}/api` });
}

/** A Unix-socket server in go-plugins' manner, which knows nothing of multiplexing. */
export async function unixServer(answer, path = join(tempDir(), 's.sock')) {
  const requests = [];
  const server = createServer((socket) => {
    createInterface({ input: socket })
      .on('error', () => {})
      .on('line', (line) => {
        const request = JSON.parse(line);
        const { type, request_id } = request;
        requests.push(request);
        const reply =
          answer(request, socket) ?? (type === 'execute' ? undefined : { success: true });
        if (reply?.constructor === Object)
          socket.write(`${JSON.stringify({ type, request_id, ...reply })}\n`);
      });
  });
  return Object.assign(await listening(server, path), {
    requests,
    path,
    endpoint: `unix://${path}`,
  });
}

/** A bare grpc-js server whose handlers take and give bytes. */
export async function grpcServer(handlers, port = 0) {
  const server = new grpc.Server();
  const asIs = (bytes) => bytes;
  for (const [path, handler] of Object.entries(handlers))
    server.register(path, handler, asIs, asIs, 'unary');
  const bound = await new Promise((resolve, reject) =>
    server.bindAsync(
      `127.0.0.1:${port}`,
      grpc.ServerCredentials.createInsecure(),
      (error, value) => (error ? reject(error) : resolve(value)),
    ),
  );
  onTestFinished(() => server.forceShutdown());
  return { endpoint: `grpc://127.0.0.1:${bound}`, close: () => server.forceShutdown() };
}

/** Serves a plugin with the SDK, in this process. */
export async function sdkServer(plugin, options) {
  const server = await serve(plugin, {
    ...(options.transport === 'unix' && { path: join(tempDir(), 's.sock') }),
    ...options,
  });
  onTestFinished(() => server.close());
  return server;
}

export const VARIANTS = [
  'http',
  'https',
  'grpc',
  'grpc-tls',
  'unix',
  'unix-pooled',
  'exec',
  'hashicorp',
];

/** The subject plugin behind one of the variants. A remote one can be killed and brought back. */
export async function subject(variant, script = SUBJECT) {
  if (variant === 'exec') return { config: { executable: script, args: ['{}'] } };
  if (variant === 'hashicorp') {
    const args = [JSON.stringify({ transport: 'hashicorp', handshake: HANDSHAKE })];
    return {
      config: {
        executable: script,
        args,
        protocol: 'hashicorp',
        handshake: { ...HANDSHAKE, auto_mtls: true },
      },
    };
  }
  const transport = variant.replace(/s$|-.*/, '');
  const pki = /https|tls/.test(variant) ? await testPki() : undefined;
  const place =
    transport === 'unix' ? { path: join(tempDir(), 's.sock') } : { port: await freePort() };
  const options = JSON.stringify({ transport, ...place, tls: pki?.server });
  let running = await forkReady(script, [options]);
  const endpoint = variant === 'unix-pooled' ? await oneAtATime(place.path) : running.message;
  return {
    config: { endpoint, ...(pki && { auth: { ca_file: pki.caFile } }) },
    kill: () => kill(running.child),
    revive: async () => void (running = await forkReady(script, [options])),
  };
}

/** Takes the chunks of a stream, and calls `counted` for each request or reply in them. */
function counter(counted) {
  const count = (fields) => fields.stream_item === undefined && fields.type !== 'ack' && counted();
  const handler = { message: count, frame: count, badFrame: count, other: count };
  const reader = new MessageReader('request_id', 2 ** 30, handler);
  return (chunk) => reader.push(Buffer.from(chunk));
}

/** A front that hides `multiplex`, and hangs up on a second request before the first one's reply. */
export async function oneAtATime(target) {
  const { connect } = await import('node:net');
  const path = `${target}.front`;
  const server = createServer((client) => {
    const upstream = connect(target).on('error', () => {});
    let unanswered = 0;
    const requests = counter(() => unanswered++);
    const replies = counter(() => unanswered--);
    client.on('data', (chunk) => {
      requests(chunk);
      if (unanswered > 1) client.destroy();
      else upstream.write(chunk);
    });
    upstream.on('data', (chunk) => {
      replies(chunk);
      client.write(chunk.toString('latin1').replace(/,?"multiplex"/, ''), 'latin1');
    });
    client.on('close', () => upstream.destroy());
    upstream.on('close', () => client.destroy());
  });
  await listening(server, path);
  return `unix://${path}`;
}
