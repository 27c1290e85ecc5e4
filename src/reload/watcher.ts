import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import type { FSWatcher } from 'chokidar';
import { realPathOf } from '../config/paths.js';
import { messageOf } from '../core/fault.js';
import { pause, settlesWithin } from '../core/timing.js';
import type { Log } from '../observability/logs/log.js';
import { lazyModule } from '../wire/lazy-module.js';
import { SETTLE_MS, signatureOf } from './file-signatures.js';

const loadChokidar = lazyModule(() => import('chokidar'));

/** The longest wait for files to settle, so that a file in constant change cannot block reloads. */
const LONGEST_WAIT_MS = 5000;
/** Polling is the fallback for file systems that send no events. */
const POLL_MS = 2000;
const READY_WITHIN_MS = 2000;

/**
 * Calls `onChange` when files have changed and settled. File events only prompt a comparison of
 * signatures, which detects the renames and symlink swaps that events report badly. Folders are
 * watched, not files, because a watch on a file dies when the file is replaced.
 */
export class Watcher {
  readonly #onChange: () => void;
  readonly #log: Log;
  readonly #closed = new AbortController();
  #signatures = new Map<string, string>();
  #names = new Set<string>();
  #events: { watcher: FSWatcher; key: string } | undefined;
  #poll: NodeJS.Timeout | undefined;
  #checking: Promise<void> | undefined;
  #hints = 0;

  constructor(onChange: () => void, log: Log) {
    this.#onChange = onChange;
    this.#log = log;
  }

  /** The watched files, each with its last signature. */
  get files(): ReadonlyMap<string, string> {
    return this.#signatures;
  }

  /** Watches `files` for changes from the given signatures. Calls must not overlap. */
  async follow(files: Map<string, string>, keepAlive: boolean): Promise<void> {
    this.#signatures = files;
    clearInterval(this.#poll);
    if (files.size > 0 || keepAlive) this.#poll = setInterval(() => this.#checkFiles(), POLL_MS);
    if (!keepAlive) this.#poll?.unref();
    await this.#listen();
    this.#checkFiles();
  }

  async close(): Promise<void> {
    this.#closed.abort();
    clearInterval(this.#poll);
    await Promise.all([this.#events?.watcher.close(), this.#checking]);
  }

  async #listen(): Promise<void> {
    const folders = new Set<string>();
    this.#names = new Set();
    for (const [path, signature] of this.#signatures) {
      for (const location of [path, await realPathOf(path)]) {
        folders.add(dirname(location));
        this.#names.add(basename(location));
      }
      if (signature.startsWith('folder')) folders.add(path);
    }
    // A folder that is deleted and made again loses its watch, so the key includes the creation
    // time.
    const identify = async (path: string) => [
      path,
      (await stat(path).catch(() => undefined))?.birthtimeMs,
    ];
    const key = JSON.stringify(await Promise.all([...folders].map(identify)));
    if (key === this.#events?.key) return;
    await this.#events?.watcher.close();
    this.#events = undefined;
    if (folders.size === 0) return;

    const { watch } = await loadChokidar();
    const ignored = (path: string) => !folders.has(path);
    const watcher = watch([...folders], {
      depth: 0,
      ignoreInitial: true,
      persistent: false,
      ignored,
    });
    this.#events = { watcher, key };
    let warned = false;
    watcher.on('all', () => this.#checkFiles());
    watcher.on('raw', (_event, name, details) => this.#hint(name, details));
    watcher.on('error', (error) => {
      if (!warned)
        this.#log.write('warn', `file events fail, so changes show within 2s: ${messageOf(error)}`);
      warned = true;
    });
    await settlesWithin(
      READY_WITHIN_MS,
      new Promise<void>((resolve) => watcher.once('ready', resolve)),
    );
  }

  /** Ignores events for unwatched files, so that a busy log file beside the config costs nothing. */
  #hint(name: string | null, details: unknown): void {
    const { watchedPath = '' } = (details ?? {}) as { watchedPath?: string };
    const file = basename(name ?? '');
    // Kubernetes updates a mounted config by swapping a symlink named ..data, with no other event.
    if (
      file === '' ||
      file.startsWith('..') ||
      this.#names.has(file) ||
      this.#signatures.has(watchedPath)
    ) {
      this.#checkFiles();
    }
  }

  #checkFiles(): void {
    if (this.#closed.signal.aborted || this.#signatures.size === 0) return;
    this.#hints++;
    this.#checking ??= (async () => {
      for (let handled = 0; handled !== this.#hints && !this.#closed.signal.aborted;) {
        handled = this.#hints;
        await this.#compare();
      }
      this.#hints = 0;
      this.#checking = undefined;
    })();
  }

  async #compare(): Promise<void> {
    const { signal } = this.#closed;
    const giveUpAt = performance.now() + LONGEST_WAIT_MS;
    let changed = await this.#changedFrom(this.#signatures);
    const latest = new Map([...this.#signatures, ...changed]);
    if (changed.length === 0) return;
    do {
      await pause(SETTLE_MS, signal);
      changed = await this.#changedFrom(latest);
      for (const [path, signature] of changed) latest.set(path, signature);
    } while (
      changed.some(([, signature]) => !signature.startsWith('folder')) &&
      performance.now() < giveUpAt &&
      !signal.aborted
    );

    // A reload may have read the new content meanwhile.
    const unreported = [...latest].filter(
      ([path, signature]) => this.#signatures.has(path) && this.#signatures.get(path) !== signature,
    );
    for (const [path, signature] of unreported) this.#signatures.set(path, signature);
    if (unreported.length > 0 && !signal.aborted) this.#onChange();
  }

  async #changedFrom(before: Map<string, string>): Promise<[string, string][]> {
    const now = await Promise.all(
      [...before.keys()].map(async (path): Promise<[string, string]> => [
        path,
        await signatureOf(path),
      ]),
    );
    return now.filter(([path, signature]) => before.get(path) !== signature);
  }
}
