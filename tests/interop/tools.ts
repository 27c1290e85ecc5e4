import { spawn } from 'node:child_process';
import { onTestFinished } from 'vitest';
import { kill, run } from '../support/system.js';

/** Fails, with the command that installs it, unless the probe runs. These tests never skip. */
export async function need(packages, program, ...args) {
  if ((await run(program, args)).code === 0) return;
  throw new Error(`${[program, ...args].join(' ')} failed; run: apt-get install ${packages}`);
}

/** Starts a program, and waits until it has printed something that matches. */
export function startProgram(program, args, ready) {
  const child = spawn(program, args, { stdio: ['ignore', 'pipe', 'pipe'] });
  onTestFinished(() => kill(child));
  return new Promise((resolve, reject) => {
    let output = '';
    for (const stream of [child.stdout, child.stderr]) {
      stream.on('data', (chunk) => {
        const match = ready.exec((output += chunk));
        if (match) resolve({ child, match });
      });
    }
    child.on('error', reject).on('close', () => reject(new Error(`${program} ended: ${output}`)));
  });
}
