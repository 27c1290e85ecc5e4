// A peer that speaks the wire formats by hand, and ends each stream as the request's `lie` says.
// With no `lie` it is honest. It serves stdio, or, when forked, a Unix socket, HTTP and gRPC.
import { once } from 'node:events';
import { createServer as httpServer } from 'node:http';
import { createServer as http2Server } from 'node:http2';
import { createServer as socketServer } from 'node:net';
import { createInterface } from 'node:readline';
import { buffer, json } from 'node:stream/consumers';

const line = (message) => `${JSON.stringify(message)}\n`;

/** The items that it really sends. */
function itemsSent({ id, items, lie }) {
  const all = Array.from({ length: items }, (_, n) => ({ id, n }));
  if (lie === 'gap') return all.toSpliced(1, 1);
  if (lie === 'repeat') return all.toSpliced(1, 0, all[1]);
  return lie ? all.slice(0, -1) : all;
}

function serveLines(input, output, { idKey, methodKey, payloadKey, resultKey }, hangUp) {
  const lines = createInterface({ input }).on('error', () => {});
  lines.on('line', (text) => {
    const { [idKey]: id, [methodKey]: method, [payloadKey]: request } = JSON.parse(text);
    const send = (fields) => output.write(line({ [idKey]: id, ...fields }));
    if (method === 'info') send({ success: true, [resultKey]: { name: 'liar', version: '1.0.0' } });
    if (method !== 'execute') return;
    for (const item of itemsSent(request)) send({ stream_item: item.n, [resultKey]: item });
    if (request.lie === 'no end mark') hangUp();
    else if (request.lie === 'plain reply') send({ success: true, [resultKey]: null });
    else send({ stream_end: request.items });
  });
}

function serveSocket(socket) {
  const keys = { idKey: 'request_id', methodKey: 'type', payloadKey: 'data', resultKey: 'data' };
  socket.on('error', () => {});
  serveLines(socket, socket, keys, () => socket.end());
}

async function serveHttp(incoming, response) {
  if (incoming.method !== 'POST') return response.writeHead(404).end();
  const { data: request } = await json(incoming);
  response.writeHead(200, { 'content-type': 'application/vnd.plugyard.stream' });
  for (const data of itemsSent(request)) response.write(line({ type: 'item', data }));
  const endings = { 'no end mark': '', 'half a line': '{"type":"en' };
  response.end(endings[request.lie] ?? line({ type: 'end' }));
}

/** An ExecuteResponse in a gRPC frame. Its `data` is field 1, and shorter than 128 bytes. */
function grpcMessage(item) {
  const data = Buffer.from(JSON.stringify(item));
  return Buffer.from([0, 0, 0, 0, data.length + 2, 0x0a, data.length, ...data]);
}

async function serveGrpc(stream, headers) {
  stream.on('error', () => {});
  const head = { ':status': 200, 'content-type': 'application/grpc' };
  if (!headers[':path'].endsWith('/Stream'))
    return stream.respond({ ...head, 'grpc-status': 12 }, { endStream: true });
  const request = JSON.parse(
    /\{"id".*?\}/.exec(await buffer(stream.iterator({ destroyOnReturn: false })))[0],
  );
  stream.respond(head, { waitForTrailers: request.lie !== 'no end mark' });
  stream.on('wantTrailers', () =>
    stream.sendTrailers(request.lie === 'no status' ? { other: 'trailer' } : { 'grpc-status': 0 }),
  );
  for (const item of itemsSent(request)) stream.write(grpcMessage(item));
  stream.end(request.lie === 'half a message' ? grpcMessage(request).subarray(0, 9) : undefined);
}

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `127.0.0.1:${server.address().port}`;
}

if (process.send) {
  const { path } = JSON.parse(process.argv[2]);
  await once(socketServer(serveSocket).listen(path), 'listening');
  process.on('disconnect', () => process.exit());
  process.send({
    'liar-unix': `unix://${path}`,
    'liar-http': `http://${await listen(httpServer(serveHttp))}`,
    'liar-grpc': `grpc://${await listen(http2Server().on('stream', serveGrpc))}`,
  });
} else {
  const keys = { idKey: 'id', methodKey: 'method', payloadKey: 'payload', resultKey: 'result' };
  serveLines(process.stdin, process.stdout, keys, () =>
    process.stdout.write('', () => process.exit(0)),
  );
}
