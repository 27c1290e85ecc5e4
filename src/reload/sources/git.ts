import { createHash, randomUUID } from 'node:crypto';
import { mkdir, mkdtemp, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { homedir, tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { type ConfigDocument, SyntaxProblem } from '../../config/document.js';
import { parseDocument } from '../../config/read/read.js';
import { messageOf } from '../../core/fault.js';
import type { Log } from '../../observability/logs/log.js';
import { fetchFile } from './git-fetch.js';
import { type GitUrl, parseGitUrl } from './git-url.js';
import { runGit } from './run-git.js';
import type { ReadOptions, Source } from './source.js';

const DEFAULT_POLL_MS = 30_000;
const FETCH_WITHIN_MS = 30_000;
/** A shorter limit for when a cached copy exists, so that a slow remote does not delay the start. */
const FETCH_WITH_CACHE_MS = 5000;

/** A config in a git repository. Each fetch uses a scratch repository, so hosts share no locks. */
export class GitSource implements Source {
  readonly polling: NonNullable<Source['polling']>;
  readonly #url: GitUrl;
  readonly #log: Log;
  readonly #cacheFile: string;
  /** The last fetched content, and the remote's refs at that fetch. */
  #latest: { bytes: Buffer; refs: string | undefined } | undefined;
  /**
   * The content that polls compare against. Kept apart from `#latest`, so that a dry run's fetch
   * cannot hide a change from the next poll.
   */
  #lastReported: Buffer | undefined;
  #lastPollProblem: string | undefined;

  constructor(text: string, log: Log) {
    const url = parseGitUrl(text);
    const key = createHash('sha256').update(`${url.label}\n${url.ref}`).digest('hex');
    this.#url = url;
    this.#log = log;
    this.#cacheFile = join(
      process.env.XDG_CACHE_HOME || join(homedir(), '.cache'),
      'plugyard',
      key,
    );
    this.polling = {
      intervalMs: url.pollMs ?? DEFAULT_POLL_MS,
      requested: url.pollMs !== undefined,
      changed: (signal) => this.#poll(signal),
    };
  }

  async read({ signal, watching, known }: ReadOptions): Promise<ConfigDocument> {
    const { label, path } = this.#url;
    const bytes = watching && this.#latest ? this.#latest.bytes : await this.#fetchOrCached(signal);
    this.#lastReported ??= bytes;
    return parseDocument(bytes, path, { label, baseDir: process.cwd() }, known);
  }

  async accepted({ text = '' }: ConfigDocument): Promise<void> {
    const staged = `${this.#cacheFile}.${randomUUID()}`;
    try {
      await mkdir(dirname(staged), { recursive: true, mode: 0o700 });
      await writeFile(staged, text, { mode: 0o600, flush: true });
      await rename(staged, this.#cacheFile);
    } catch (error) {
      await rm(staged, { force: true }).catch(() => undefined);
      this.#log.write(
        'warn',
        `the config cannot be cached (${messageOf(error)}); set XDG_CACHE_HOME to a writable folder`,
      );
    }
  }

  async #fetchOrCached(signal: AbortSignal): Promise<Buffer> {
    const { label } = this.#url;
    const cached = this.#latest
      ? undefined
      : await readFile(this.#cacheFile).catch(() => undefined);
    try {
      return await this.#fetch(signal, cached ? FETCH_WITH_CACHE_MS : FETCH_WITHIN_MS);
    } catch (error) {
      const problem = `cannot be fetched (${messageOf(error)})`;
      if (!cached) {
        throw new SyntaxProblem(
          `${problem}; check the URL, ref, path and credentials`,
        ).toConfigError(label);
      }
      this.#log.write('warn', `${label} ${problem}, so its last good copy is used`);
      this.#latest = { bytes: cached, refs: undefined };
      return cached;
    }
  }

  async #poll(signal: AbortSignal): Promise<boolean> {
    try {
      const bytes = await this.#fetch(signal, FETCH_WITHIN_MS);
      const shouldReport =
        this.#lastPollProblem !== undefined || !this.#lastReported?.equals(bytes);
      this.#lastPollProblem = undefined;
      this.#lastReported = bytes;
      return shouldReport;
    } catch (error) {
      const problem = messageOf(error);
      const shouldReport = problem !== this.#lastPollProblem && !signal.aborted;
      this.#lastPollProblem = problem;
      if (!shouldReport) return false;
      throw new SyntaxProblem(`cannot be fetched (${problem}); polling goes on`).toConfigError(
        this.#url.label,
      );
    }
  }

  async #fetch(outer: AbortSignal, limitMs: number): Promise<Buffer> {
    const { remote, ref } = this.#url;
    const controller = new AbortController();
    const abort = () => controller.abort();
    const timer = setTimeout(abort, outer.aborted ? 0 : limitMs);
    outer.addEventListener('abort', abort);
    let scratch: string | undefined;
    try {
      const folder = (scratch = await mkdtemp(join(tmpdir(), 'plugyard-git-')));
      const git = (...args: string[]) => runGit(args, this.#url, folder, controller.signal);
      const refs = (await git('ls-remote', '--', remote, ref)).toString();
      if (this.#latest?.refs === refs) return this.#latest.bytes;

      this.#latest = { bytes: await fetchFile(git, this.#url, refs), refs };
      return this.#latest.bytes;
    } finally {
      clearTimeout(timer);
      outer.removeEventListener('abort', abort);
      if (scratch) await rm(scratch, { recursive: true, force: true, maxRetries: 3 });
    }
  }
}
