import { type ChildProcess, execFile, execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import {
  chmodSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { onTestFinished } from 'vitest';

export { freePort } from './ports.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const fixture = (name) => join(ROOT, 'tests/fixtures', name);

export function tempDir() {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), 'py-')));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Writes text as it is, and anything else as JSON. */
export function write(path, content, mode?) {
  mkdirSync(dirname(path), { recursive: true });
  const asIs = typeof content === 'string' || Buffer.isBuffer(content);
  writeFileSync(path, asIs ? content : JSON.stringify(content, null, 2));
  if (mode) chmodSync(path, mode);
  return path;
}

export const linesOf = (path) =>
  existsSync(path) ? readFileSync(path, 'utf8').split('\n').filter(Boolean) : [];

/** A zombie that nobody has reaped yet is not alive. */
export function isAlive(pid) {
  try {
    if (process.platform === 'linux')
      return !/\) [ZX] /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
    return !execFileSync('ps', ['-o', 'stat=', '-p', String(pid)], { encoding: 'utf8' }).includes(
      'Z',
    );
  } catch {
    return false;
  }
}

export function childrenOf(parent = process.pid) {
  if (process.platform !== 'linux') {
    const listed = execFileSync('ps', ['-A', '-o', 'pid=,ppid='], { encoding: 'utf8' })
      .trim()
      .split('\n');
    return listed
      .map((line) => line.trim().split(/\s+/).map(Number))
      .filter(([pid, ppid]) => ppid === parent && isAlive(pid))
      .map(([pid]) => pid);
  }
  const parentOf = (pid) => {
    try {
      return Number(
        readFileSync(`/proc/${pid}/stat`, 'utf8')
          .replace(/^.*\) /s, '')
          .split(' ')[1],
      );
    } catch {
      return undefined;
    }
  };
  return readdirSync('/proc')
    .map(Number)
    .filter((pid) => pid && parentOf(pid) === parent && isAlive(pid));
}

export const descriptors = () => readdirSync('/dev/fd').length;

export async function heapUsed() {
  for (let i = 0; i < 3; i++) {
    globalThis.gc();
    await new Promise((resolve) => setImmediate(resolve));
  }
  return process.memoryUsage().heapUsed;
}

export async function kill(child: ChildProcess) {
  if (child.exitCode !== null || child.signalCode !== null) return;
  child.kill('SIGKILL');
  await once(child, 'exit');
}

/** Starts a script, and waits for its first message. */
export async function forkReady(script, args, options = {}) {
  const child = fork(script, args, {
    execArgv: [],
    stdio: ['ignore', 'ignore', 'pipe', 'ipc'],
    ...options,
  });
  onTestFinished(() => kill(child));
  let stderr = '';
  child.stderr.on('data', (chunk) => (stderr += chunk));
  const message = await new Promise((resolve, reject) => {
    child
      .once('message', resolve)
      .once('close', () => reject(new Error(`${script} ended: ${stderr}`)));
  });
  return { child, message };
}

/** Runs a program to its end. It never rejects. */
export function run(program, args, { input = '', ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(
      program,
      args,
      { cwd: ROOT, timeout: 400_000, ...options },
      (error, stdout, stderr) =>
        resolve({ code: error ? (error.code ?? error.signal) : 0, stdout, stderr }),
    );
    child.stdin.on('error', () => {}).end(input);
  });
}

export const runModule = (code, options?) =>
  run(process.execPath, ['--input-type=module', '-e', code], { timeout: 60_000, ...options });

export const cli = (args, options?) =>
  run(process.execPath, [join(ROOT, 'dist/cli/main.js'), ...args], options);

export const runExample = (path) =>
  run(process.execPath, ['--import', 'tsx', join('examples', path)]);

/** Blocks this process, as a long synchronous task does. */
export const blockFor = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
