import { ErrorCode } from '../core/error-code.js';
import { ConfigError } from '../core/errors.js';
import { isRecord, mapValues, type UnknownRecord } from '../core/records.js';

export const MAX_FILE_BYTES = 10 * 1024 * 1024;
export const MAX_DEPTH = 64;
export const TOO_DEEP = `it is nested more than ${MAX_DEPTH} levels deep; flatten it`;

export type Path = readonly (string | number)[];

/** A scalar that a parser gave a type. The text is kept, because `token: 007` means "007". */
export class Literal {
  readonly value: number | boolean | null;
  /** Absent where the parser does not tell: TOML's `1.10` comes as 1.1. */
  readonly text: string | undefined;

  constructor(value: number | boolean | null, text: string | undefined) {
    this.value = value;
    this.text = text;
  }
}

/** The line of each key or item, by the object or list that holds it. */
export class Lines {
  readonly #byContainer = new Map<object, Map<string | number, number>>();

  set(container: object, key: string | number, line: number | undefined): void {
    if (line === undefined) return;
    const lines = this.#byContainer.get(container);
    if (lines) lines.set(key, line);
    else this.#byContainer.set(container, new Map<string | number, number>().set(key, line));
  }

  get(container: object, key: string | number): number | undefined {
    return this.#byContainer.get(container)?.get(key);
  }
}

/** The parsed form of each entry of a YAML file's `plugins` list, by the entry's text. */
export type KnownEntries = ReadonlyMap<string, string>;

export interface Parsed {
  value: unknown;
  /** Absent for a config object, which has no line numbers. */
  lines?: Lines;
  /** Lets the next read of the file skip the entries that have not changed. */
  entries?: KnownEntries | undefined;
}

/** A config as it was written, in any format. */
export interface ConfigDocument extends Parsed {
  /** The document's name in messages. Never holds a secret. */
  label: string;
  /** The folder at which relative paths start. */
  baseDir: string;
  text?: string;
  /** Whether `${file:PATH}` may read this machine's files. Only a config's source sets it. */
  mayReadFiles?: boolean;
}

/** Thrown by a parser. Its message never quotes the file, which may hold secrets. */
export class SyntaxProblem extends Error {
  readonly line: number | undefined;
  readonly key: string;

  constructor(message: string, line?: number, key = '') {
    super(message);
    this.line = line;
    this.key = key;
  }

  toConfigError(label: string): ConfigError {
    const { message, line, key } = this;
    return new ConfigError([{ code: ErrorCode.InvalidConfig, path: key, line, message }], label);
  }
}

export function duplicateKey(path: Path, line?: number, firstLine?: number): SyntaxProblem {
  const first = firstLine === undefined ? '' : ` (first on line ${firstLine})`;
  return new SyntaxProblem(`duplicate key${first}; keep one of them`, line, formatPath(path));
}

export function formatPath(path: Path): string {
  const step = (key: string | number) => (typeof key === 'number' ? `[${key}]` : `.${key}`);
  return path.map(step).join('').replace(/^\./, '');
}

/** Known keys and enum values match whatever their case and `_` or `-`. */
export function fold(word: string): string {
  return word.toLowerCase().replace(/[-_]/g, '');
}

export function isPlainObject(value: unknown): value is UnknownRecord {
  if (!isRecord(value)) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // Not compared with Object.prototype, which differs between realms such as Jest's.
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/** The spelling that `section` has for a known key, if it has the key. */
export function writtenKeyOf(section: object, key: string): string | undefined {
  return Object.keys(section).find((written) => fold(written) === fold(key));
}

/** Whether a value is absent or null. */
export function isNull(raw: unknown): boolean {
  return raw === undefined || raw === null || (raw instanceof Literal && raw.value === null);
}

/** Whether a value leaves its key unset. */
export function isUnset(raw: unknown): boolean {
  return raw === '' || isNull(raw);
}

/** The line of `path`, or else of its nearest ancestor that is in the file. */
export function lineOf({ value, lines }: Parsed, path: Path): number | undefined {
  if (!lines) return undefined;
  let line = 1;
  let container = value;
  for (const step of path) {
    if (typeof container !== 'object' || container === null) break;
    const key = Object.hasOwn(container, step) ? step : writtenKeyOf(container, String(step));
    if (key === undefined) break;
    line = lines.get(container, key) ?? line;
    container = (container as Record<string | number, unknown>)[key];
  }
  return line;
}

/** Copies objects and lists, and passes everything else through `leaf`. */
export function mapLeaves(value: unknown, leaf: (value: unknown) => unknown, depth = 1): unknown {
  if (!Array.isArray(value) && !isPlainObject(value)) return leaf(value);
  if (depth > MAX_DEPTH) throw new SyntaxProblem(TOO_DEEP);
  const child = (item: unknown) => mapLeaves(item, leaf, depth + 1);
  return Array.isArray(value) ? value.map(child) : mapValues(value, child);
}

/** The value as a plain parser would have given it. */
export function plainValue(value: unknown): unknown {
  return mapLeaves(value, (leaf) => (leaf instanceof Literal ? leaf.value : leaf));
}
