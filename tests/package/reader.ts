import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { read } from '../support/markdown.js';
import { freePort, isAlive, run, write } from '../support/system.js';
import { env as baseEnv } from './projects.js';
import { Terminal } from './terminal.js';

const TARBALL = `/path/to/plugyard-${JSON.parse(read('package.json')).version}.tgz`;
const STEP = /^```(?<language>\w+)\n(?<body>[^]*?)^```|<(?<link>http:\/\/127\.0\.0\.1.*?)>/gm;
const PID = /(?<="pid": ?)\d+/g;

const INSTALL_ENV = {
  ...baseEnv,
  FORCE_COLOR: '0',
  npm_config_audit: 'false',
  npm_config_fund: 'false',
  npm_config_prefer_offline: 'true',
  npm_config_update_notifier: 'false',
};
// After the install, npx may fetch nothing, and curl may use no proxy.
const OFFLINE_ENV = { ...INSTALL_ENV, npm_config_offline: 'true', no_proxy: '*' };

/**
 * Does what the README says, in a project. `tarball` is empty if a folder above has plugyard.
 * The commands for a clone are left out: `.ci/run` and the examples' tests run them.
 */
export function followReadme(cwd, tarball) {
  write(join(cwd, 'package.json'), {});
  return follow(read('README.md').replace(/^```sh\n.*npm run demo[^]*?^```/m, ''), cwd, tarball);
}

/** Does what the guide says, in an empty folder, on free ports. */
export async function followGuide(cwd, tarball) {
  const page = read('docs/guide.md');
  const ports = new Map();
  for (const port of new Set(page.match(/(?<=127\.0\.0\.1:)\d+/g)))
    ports.set(port, String(await freePort()));
  const withFreePorts = page.replace(/\d+/g, (number) => ports.get(number) ?? number);
  return follow(withFreePorts, cwd, tarball);
}

/** Takes each code block and each link to a local server in turn. No kind of block is skipped. */
async function follow(page, cwd, tarball) {
  const reader = new Reader(cwd);
  for (const { groups } of page.replaceAll(TARBALL, tarball).matchAll(STEP)) {
    const { language, body, link } = groups;
    if (link) await reader.open(link);
    else if (language === 'sh') await reader.install(body);
    else if (language === 'console') await reader.type(body);
    else if (language === 'diff') reader.edit(body);
    else reader.save(body);
  }
  await expect.poll(() => reader.leftRunning()).toEqual([]);
}

class Reader {
  #terminals = new Map();
  /** The process ids that replies have shown, oldest first. */
  #pids = [];

  constructor(readonly cwd) {}

  /** Runs commands that must succeed, and whose output the page does not show. */
  async install(script) {
    const result = await run('sh', ['-ec', script], { cwd: this.cwd, env: INSTALL_ENV });
    expect(result.code, script + result.stderr).toBe(0);
  }

  save(listing) {
    write(this.#fileOf(listing), listing);
  }

  edit(diff) {
    const lines = diff.split(/^/m).slice(1);
    const without = (sign) =>
      lines.flatMap((line) => (line.startsWith(sign) ? [] : line.slice(1))).join('');
    const path = this.#fileOf(diff);
    const around = readFileSync(path, 'utf8').split(without('+'));
    expect(around, `one place must match\n${diff}`).toHaveLength(2);
    write(path, around.join(without('-')));
  }

  /** Types each `$` line, and compares what it prints. A named terminal keeps its program running. */
  async type(session) {
    const [heading] = /^# Terminal \d\n/.exec(session) ?? [];
    if (heading) return this.#typeInTerminal(heading, session.slice(heading.length));
    for (const exchange of session.split(/^(?=\$ )/m)) {
      const [, command, shown] = /^\$ (.*)\n([^]*)/.exec(exchange);
      const script = `exec 2>&1; ${command.replace('PID', this.#pids.at(-1) ?? 'PID')}`;
      const { code, stdout } = await run('sh', ['-c', script], { cwd: this.cwd, env: OFFLINE_ENV });
      expect(stdout, command).toMatch(new RegExp(`^${patternOf(shown)}$`));
      expect(code !== 0, `whether ${command} failed`).toBe(/\berror\b/.test(shown));
      this.#pids.push(...(stdout.match(PID) ?? []));
    }
  }

  async open(link) {
    const response = await fetch(link);
    expect([response.status, await response.text()]).toEqual([
      200,
      expect.stringContaining('<title>plugyard'),
    ]);
  }

  leftRunning = () => [...this.#terminals.keys(), ...this.#pids.filter(isAlive)];

  async #typeInTerminal(name, session) {
    for (const line of session.split(/^/m)) {
      if (line.startsWith('$ ')) {
        this.#terminals.set(name, new Terminal(line.slice(2), { cwd: this.cwd, env: OFFLINE_ENV }));
      } else if (line === '^C\n') {
        await this.#terminals.get(name).interrupt();
        this.#terminals.delete(name);
      } else await this.#terminals.get(name).waitFor(new RegExp(`^${patternOf(line)}`, 'm'));
    }
  }

  #fileOf(listing) {
    const [, name] = /^(?:\/\/|#) ([\w.]+)\n/.exec(listing) ?? [];
    expect(name, `the first line must name a file\n${listing}`).toBeDefined();
    return join(this.cwd, name);
  }
}

/** Output as the page shows it, where `…` is any part of a line and a process id is any number. */
const patternOf = (shown) =>
  shown
    .replace(/[\\^$.*+?()[\]{}|]/g, '\\$&')
    .replaceAll('…', '.*')
    .replace(PID, '\\d+');
