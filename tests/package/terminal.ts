import { spawn } from 'node:child_process';
import { expect, onTestFinished } from 'vitest';

/** A command that is left running, in a process group of its own, as in a terminal. */
export class Terminal {
  #pid;
  #unread = '';
  #ended = false;

  constructor(command, options) {
    const shell = spawn('sh', ['-c', `exec 2>&1; ${command}`], { ...options, detached: true });
    this.#pid = shell.pid;
    shell.stdout.setEncoding('utf8').on('data', (text) => (this.#unread += text));
    shell.on('close', () => (this.#ended = true));
    onTestFinished(() => void (this.#ended || process.kill(-shell.pid, 'SIGKILL')));
  }

  /** Waits for output that comes after the last match. Other lines may stand between the two. */
  async waitFor(pattern) {
    await expect.poll(() => this.#unread).toMatch(pattern);
    const { index, 0: match } = pattern.exec(this.#unread);
    this.#unread = this.#unread.slice(index + match.length);
  }

  /** Presses Ctrl-C, and waits until every process that writes to the terminal has ended. */
  async interrupt() {
    process.kill(-this.#pid, 'SIGINT');
    await expect.poll(() => this.#ended).toBe(true);
  }
}
