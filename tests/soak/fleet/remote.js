import { fork } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

export const programOf = (name) => fileURLToPath(new URL(`../plugins/${name}.js`, import.meta.url));

// A frozen server would not notice that the soak has gone.
const running = new Set();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/** A server process that the soak starts, and the manager does not. */
export class Remote {
  #answers = new Map();
  #asked = 0;

  constructor(program, options) {
    Object.assign(this, { program, options });
  }

  /** Gives the first message of the process, which it sends once it listens. */
  async start() {
    // Linux shares the cores among sessions, so in the host's session it would starve with the host.
    const options = { execArgv: [], detached: true, stdio: ['ignore', 'ignore', 'pipe', 'ipc'] };
    const child = fork(programOf(this.program), [JSON.stringify(this.options)], options);
    running.add(child);
    let stderr = '';
    child.stderr.on('data', (text) => (stderr = `${stderr}${text}`.slice(-2000)));
    child.on('close', () => {
      running.delete(child);
      if (!child.killed) throw new Error(`the server ${this.program} ended by itself:\n${stderr}`);
    });
    const [ready] = await once(child, 'message');
    child.on('message', ({ asked, connections }) => this.#answers.get(asked)?.(connections));
    child.on('exit', () => this.#answers.forEach((answer) => answer(0)));
    this.child = child;
    return ready;
  }

  async kill() {
    const { child } = this;
    this.child = undefined;
    if (child) await Promise.all([once(child, 'exit'), child.kill('SIGKILL')]);
  }

  /** Has the front spoil its connections. Gives how many it had, once the fault is over. */
  async spoil(fault, ms) {
    if (!this.child) return 0;
    const asked = ++this.#asked;
    this.child.send({ asked, fault, ms }, () => {});
    const connections = await new Promise((resolve) => this.#answers.set(asked, resolve));
    this.#answers.delete(asked);
    return connections;
  }
}
