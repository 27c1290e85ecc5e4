import { mapValues, setOwn, type UnknownRecord } from '../../core/records.js';
import { fold, isNull, isPlainObject, Literal, mapLeaves, type Path } from '../document.js';
import type { Findings } from '../findings.js';
import { Expander } from './expander.js';
import { isGoZeroSection } from './go-sections.js';
import { coerceScalar, textOf } from './scalars.js';
import { type SchemaNode, typesOf } from '../schema.js';
import { FREE_TOP_KEY, hintForKey } from './unknown-key.js';
import { ValueProblem } from './variables.js';

const keysCache = new WeakMap<object, Map<string, string>>();

/**
 * Rewrites a document as the schema expects: variables expanded, keys canonical, scalars typed,
 * unset values removed. A value with a problem is reported and dropped.
 */
export class Normaliser {
  readonly #findings: Findings;
  readonly #inFile: boolean;
  readonly #expander: Expander;

  constructor(findings: Findings, inFile: boolean, expander = new Expander(findings)) {
    this.#findings = findings;
    this.#inFile = inFile;
    this.#expander = expander;
  }

  value(raw: unknown, node: SchemaNode, path: Path): unknown {
    return this.#reporting(path, () => {
      if (isNull(raw)) return undefined;
      const types = typesOf(node);
      if (Array.isArray(raw) && node.items) return this.#list(raw, node.items, path);
      if (isPlainObject(raw) && types.includes('object')) {
        if (node.properties) return this.#section(raw, node, path);
        const entry = node.additionalProperties as SchemaNode;
        if (entry.properties) return this.#sectionMap(raw, entry, path);
        return entry.type
          ? this.#textMap(raw, path)
          : mapLeaves(raw, (leaf) => this.#freeValue(leaf, path));
      }
      if (types.length === 0 || types.some((type) => type !== 'object' && type !== 'array')) {
        return coerceScalar(raw, node, this.#inFile, (text) => this.#expander.expand(text, path));
      }
      if (raw === '') return undefined;
      throw new ValueProblem(
        types.includes('object')
          ? 'must be a section of "key: value" pairs'
          : 'must be a list; write [a, b], or one "- item" a line',
      );
    });
  }

  #list(raw: unknown[], item: SchemaNode, path: Path): unknown[] {
    return raw.map((entry, index) =>
      item.type === 'string' && !item.enum
        ? this.#text(entry, [...path, index])
        : this.value(entry, item, [...path, index]),
    );
  }

  /** A section under each name. The names stay as typed, and one with no value has an empty section. */
  #sectionMap(raw: UnknownRecord, section: SchemaNode, path: Path): UnknownRecord {
    return mapValues(raw, (entry, name) => this.value(entry, section, [...path, name]) ?? {});
  }

  #textMap(raw: UnknownRecord, path: Path): UnknownRecord {
    const map: UnknownRecord = {};
    for (const [key, entry] of Object.entries(raw)) {
      if (entry === undefined) continue;
      const text = this.#text(entry ?? '', [...path, key]);
      if (text !== undefined) setOwn<unknown>(map, key, text);
    }
    return map;
  }

  #text(raw: unknown, path: Path): unknown {
    return this.#reporting(path, () => textOf(raw, (text) => this.#expander.expand(text, path)));
  }

  #freeValue(leaf: unknown, path: Path): unknown {
    if (leaf instanceof Literal) return leaf.value;
    if (typeof leaf !== 'string') return leaf;
    return this.#reporting(path, () => this.#expander.expand(leaf, path));
  }

  #section(raw: UnknownRecord, node: SchemaNode, path: Path): unknown {
    const { properties = {}, additionalProperties } = node;
    if (path.at(-2) !== 'methods' && isGoZeroSection(String(path.at(-1)), raw)) return undefined;
    const section: UnknownRecord = {};
    const keys = knownKeys(properties);
    const seen = new Set<string>();
    for (const [written, entry] of Object.entries(raw)) {
      const key = keys.get(written) ?? keys.get(fold(written));
      if (key === undefined) {
        const isFree =
          additionalProperties === true || (path.length === 0 && FREE_TOP_KEY.test(written));
        if (!isFree) this.#unknownKey(written, properties, path);
      } else if (seen.has(key)) {
        this.#findings.problem([...path, written], `duplicate key: it is ${key} again; keep one`);
      } else {
        seen.add(key);
        const value = this.value(entry, properties[key] ?? {}, [...path, key]);
        if (value !== undefined) section[key] = value;
      }
    }
    return section;
  }

  #unknownKey(written: string, properties: Record<string, SchemaNode>, path: Path): void {
    const hint = hintForKey(written, properties);
    const fix = hint ?? `use one of: ${Object.keys(properties).join(', ')}`;
    // A typo such as `{ token:abc }` or `{ token: a,b }` turns a secret into a key.
    const safeToShow = /^[\w-]{1,40}$/.test(written) && (hint || path.at(-1) !== 'auth');
    this.#findings.problem([...path, safeToShow ? written : '?'], `unknown key; ${fix}`);
  }

  #reporting(path: Path, read: () => unknown): unknown {
    try {
      return read();
    } catch (error) {
      if (!(error instanceof ValueProblem)) throw error;
      this.#findings.problem(path, error.message);
      return undefined;
    }
  }
}

function knownKeys(properties: Record<string, SchemaNode>): Map<string, string> {
  let keys = keysCache.get(properties);
  if (!keys) {
    keys = new Map(Object.keys(properties).map((key) => [fold(key), key]));
    for (const [key, { alias }] of Object.entries(properties))
      if (alias) keys.set(fold(alias), key);
    // Most keys are written as the schema has them, and need no folding.
    for (const key of Object.keys(properties)) keys.set(key, keys.get(fold(key)) ?? key);
    keysCache.set(properties, keys);
  }
  return keys;
}
