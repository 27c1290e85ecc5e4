import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

const script = (name) => fileURLToPath(new URL(name, import.meta.url));

/** From spawning to the first line on stdout, which for a plugin is its reply to `info`. */
async function timeToAnswer(path) {
  const start = performance.now();
  // No environment, as for a plugin: NODE_EXTRA_CA_CERTS alone would double both times.
  const child = spawn(process.execPath, [path], { env: {} });
  const exited = once(child, 'exit');
  child.stdin.on('error', () => {}).write('{"id":"1","method":"info","payload":{}}\n');
  await once(child.stdout, 'data');
  const tookMs = performance.now() - start;
  child.stdin.end();
  await exited;
  return tookMs;
}

export async function measureStartup(rounds) {
  const times = { ours: [], empty: [] };
  for (let i = 0; i < rounds; i++) {
    times.ours.push(await timeToAnswer(script('server.js')));
    times.empty.push(await timeToAnswer(script('empty.js')));
  }
  return times;
}
