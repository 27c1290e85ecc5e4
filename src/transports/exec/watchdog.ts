import { type ChildProcess, spawn } from 'node:child_process';
import { existsSync } from 'node:fs';
import type { Socket } from 'node:net';
import { settlesWithin } from '../../core/timing.js';

// The watchdog reads lines, each the whole list of process groups. The pipe closes when the host
// dies, however it dies, and then the groups on the last line get SIGTERM and, a second later,
// SIGKILL. A shell takes a thirtieth of the memory; node is for images that have none.
const IN_SHELL = `
trap '' HUP INT TERM
while read -r line; do groups=$line; done
[ -z "$groups" ] && exit
for group in $groups; do kill -s TERM -- "-$group"; done
sleep 1
for group in $groups; do kill -s KILL -- "-$group"; done`;

const IN_NODE = `
let groups = [];
const send = (signal) => groups.forEach((id) => { try { process.kill(-id, signal); } catch {} });
for (const signal of ['SIGHUP', 'SIGINT', 'SIGTERM']) process.on(signal, () => {});
require('readline').createInterface({ input: process.stdin })
  .on('line', (line) => { groups = line.split(' ').filter(Boolean); })
  .on('close', () => { send('SIGTERM'); if (groups.length) setTimeout(send, 1000, 'SIGKILL'); });`;

export const WATCHDOG_COMMANDS = {
  shell: ['/bin/sh', '-c', IN_SHELL, 'plugyard-watchdog'],
  node: [process.execPath, '-e', IN_NODE, 'plugyard-watchdog'],
} as const;

const RESPAWN_MS = 1000;

const groups = new Set<number>();
let watchdog: { process: ChildProcess; ended: Promise<void> } | undefined;

/** Sees to it that a process group does not outlive this process. */
export function guardGroup(id: number): void {
  if (process.platform === 'win32') return;
  groups.add(id);
  tell();
}

/** The group is gone. With the last one, the watchdog goes too. */
export async function releaseGroup(id: number): Promise<void> {
  if (!groups.delete(id)) return;
  tell();
  if (groups.size > 0 || !watchdog) return;
  const leaving = watchdog;
  watchdog = undefined;
  leaving.process.stdin?.end();
  if (!(await settlesWithin(RESPAWN_MS, leaving.ended))) leaving.process.kill('SIGKILL');
}

function tell(): void {
  try {
    if (groups.size > 0) watchdog ??= start();
  } catch {
    // As when memory is short, which is also when a watchdog gets killed.
    setTimeout(tell, RESPAWN_MS).unref();
  }
  watchdog?.process.stdin?.write(`${[...groups].join(' ')}\n`);
}

function start(): typeof watchdog {
  const [command, ...args] = WATCHDOG_COMMANDS[existsSync('/bin/sh') ? 'shell' : 'node'];
  const child = spawn(command, args, {
    cwd: '/',
    env: { PATH: `${process.env.PATH ?? ''}:/usr/bin:/bin` },
    detached: true,
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  const ended = new Promise<void>((resolve) => {
    const end = () => {
      resolve();
      if (watchdog?.process !== child) return;
      watchdog = undefined;
      setTimeout(tell, RESPAWN_MS).unref();
    };
    child.on('exit', end).on('error', end);
  });
  child.unref();
  // With no descriptors left, a child has no pipes.
  (child.stdin as Socket | undefined)?.on('error', () => undefined).unref();
  return { process: child, ended };
}
