import { once } from 'node:events';
import { createServer } from 'node:net';

// Below the range that the system hands out, so nothing takes a port while its server is away.
const [FIRST_PORT, BLOCKS, BLOCK_SIZE] = [23_000, 48, 200];

/** A server that listens on the port, or nothing if the port is taken. */
function tryToListen(port) {
  const server = createServer((socket) => socket.destroy());
  return once(server.listen(port, '127.0.0.1'), 'listening').then(
    () => server,
    () => undefined,
  );
}

/** Holding a block's first port keeps out all other workers, those of other checkouts too. */
async function claimBlock() {
  for (let i = 0; i < BLOCKS; i++) {
    const start = FIRST_PORT + ((process.pid + i) % BLOCKS) * BLOCK_SIZE;
    if ((await tryToListen(start))?.unref()) return start;
  }
  throw new Error(`all ${BLOCKS} blocks of test ports are held; let another test run end first`);
}

// Claimed before any test, since some tests count descriptors.
const block = await claimBlock();
let handedOut = 0;

/** A port on which nothing listens, and which no other worker is given. */
export async function freePort() {
  for (let i = 0; i < BLOCK_SIZE; i++) {
    const port = block + 1 + (handedOut++ % (BLOCK_SIZE - 1));
    const server = await tryToListen(port);
    if (!server) continue;
    await once(server.close(), 'close');
    return port;
  }
  throw new Error(`all test ports after ${block} are taken; a test leaves its servers open`);
}
