import { readFile, stat } from 'node:fs/promises';
import { dirname, extname, resolve } from 'node:path';
import { messageOf, systemCodeOf } from '../../core/fault.js';
import { lazyModule } from '../../wire/lazy-module.js';
import {
  type ConfigDocument,
  type KnownEntries,
  mapLeaves,
  MAX_FILE_BYTES,
  type Parsed,
  SyntaxProblem,
} from '../document.js';
import { decode, TOO_LARGE } from './decode.js';

const loadToml = lazyModule(() => import('./toml.js'));
const loadJson = lazyModule(() => import('./json.js'));
const loadYaml = lazyModule(() => import('./yaml.js'));

/** Called just before each file is read, so that a watcher can detect any later change. */
export type NoteFile = (path: string) => Promise<unknown>;

/** Reads a YAML, JSON or TOML file. Rejects with a `ConfigError`. */
export function readDocument(path: string, known?: KnownEntries): Promise<ConfigDocument> {
  return reporting(path, async () => {
    const bytes = await readBytes(path);
    return parseDocument(bytes, path, { label: path, baseDir: dirname(resolve(path)) }, known);
  });
}

/** Parses bytes in the format that `fileName` implies. Rejects with a `ConfigError`. */
export function parseDocument(
  bytes: Buffer,
  fileName: string,
  origin: Pick<ConfigDocument, 'label' | 'baseDir'>,
  known?: KnownEntries,
): Promise<ConfigDocument> {
  return reporting(origin.label, async () => {
    const text = decode(bytes);
    return { ...origin, text, ...(await parseText(text, extname(fileName).toLowerCase(), known)) };
  });
}

/** Copies a config object, so that the caller's later changes to the object have no effect. */
export function documentOfObject(object: unknown, label = 'config'): Promise<ConfigDocument> {
  const baseDir = process.cwd();
  return reporting(label, () => ({ label, baseDir, value: mapLeaves(object, (leaf) => leaf) }));
}

async function parseText(text: string, extension: string, known?: KnownEntries): Promise<Parsed> {
  if (extension === '.toml') return (await loadToml()).parseToml(text);
  if (/^\.jsonc?$/.test(extension)) return (await loadJson()).parseJsonc(text);
  return (await loadYaml()).parseYaml(text, undefined, known);
}

async function readBytes(path: string): Promise<Buffer> {
  try {
    // Checked first, since reading a pipe or a device might never end.
    const stats = await stat(path);
    if (!stats.isFile()) throw new SyntaxProblem('this is not a regular file; name a file');
    if (stats.size > MAX_FILE_BYTES) throw new SyntaxProblem(TOO_LARGE);
    return await readFile(path);
  } catch (error) {
    if (error instanceof SyntaxProblem) throw error;
    throw new SyntaxProblem(
      systemCodeOf(error) === 'ENOENT'
        ? 'the file does not exist; create it, or correct the path'
        : `the file cannot be read (${messageOf(error)}); check its path and permissions`,
    );
  }
}

async function reporting<Result>(label: string, read: () => Result | Promise<Result>) {
  try {
    return await read();
  } catch (error) {
    throw error instanceof SyntaxProblem ? error.toConfigError(label) : error;
  }
}
