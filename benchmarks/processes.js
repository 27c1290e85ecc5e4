import { fork } from 'node:child_process';
import { once } from 'node:events';

export function nextMessage(child) {
  return new Promise((resolve, reject) => {
    const ended = (code) => reject(new Error(`${child.spawnargs.join(' ')} ended with ${code}`));
    child.once('exit', ended).once('message', (message) => {
      child.off('exit', ended);
      resolve(message);
    });
  });
}

/** Starts a script of this folder with one JSON argument, and waits for its first message. */
export async function start(script, argument, execArgv = []) {
  const child = fork(new URL(script, import.meta.url), [JSON.stringify(argument)], { execArgv });
  return { child, message: await nextMessage(child) };
}

export async function stop({ child }) {
  if (child.exitCode !== null) return;
  const exited = once(child, 'exit');
  if (child.connected) child.disconnect();
  await exited;
}
