import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const CLI = fileURLToPath(new URL('../../../dist/cli/main.js', import.meta.url));
const VERSIONS = ['1.0.0', '2.0.0'];

/** A store with two versions of the plugin `stored`, which the command line changes. */
export class Store {
  active = VERSIONS[1];
  #folder;
  #config;
  #canRollBack = true;

  constructor(folder) {
    this.#folder = folder;
    this.#config = join(folder, 'store-config.json');
    this.directory = join(folder, 'store');
  }

  async fill(journal) {
    const config = { store: { directory: this.directory }, plugins: [] };
    writeFileSync(this.#config, JSON.stringify(config));
    const program = join(this.#folder, 'stored.mjs');
    for (const version of VERSIONS) {
      const source = [
        `import { serve } from ${JSON.stringify(import.meta.resolve('plugyard/sdk'))};`,
        `import { soakPlugin } from ${JSON.stringify(import.meta.resolve('../plugins/plugin.js'))};`,
        `await serve(soakPlugin(${JSON.stringify({ journal, tag: version })}));`,
      ];
      writeFileSync(program, source.join('\n'));
      await this.#run('install', 'stored', program, '--as', version);
    }
  }

  /** Makes the other version active, by `rollback` and `use` in turn. */
  async switch() {
    const other = VERSIONS.find((version) => version !== this.active);
    await (this.#canRollBack ? this.#run('rollback', 'stored') : this.#run('use', 'stored', other));
    this.#canRollBack = !this.#canRollBack;
    this.active = other;
  }

  #run(...args) {
    return promisify(execFile)(process.execPath, [CLI, ...args, '--config', this.#config]);
  }
}
