import { setOwn, type UnknownRecord } from '../../core/records.js';
import {
  duplicateKey,
  isPlainObject,
  Lines,
  Literal,
  MAX_DEPTH,
  type Path,
  SyntaxProblem,
  TOO_DEEP,
} from '../document.js';
import { QUOTE_IT, UNEXPECTED } from './yaml-messages.js';
import { unpack } from './yaml-packing.js';
import type { TreeNode, TreePair } from './yaml-tree.js';

/** The most that aliases may expand to: the length of each scalar, plus NODE_SIZE for each node. */
const MAX_ALIASED_SIZE = 32 * 1024 * 1024;
const NODE_SIZE = 16;

/** Turns nodes into plain values. An anchor's value is shared, but counted at every use. */
export class Converter {
  readonly lines = new Lines();
  readonly #anchors = new Map<string, { value: unknown; size: number; height: number }>();
  #size = 0;
  #aliasedSize = 0;
  #deepest = 0;

  convert(node: TreeNode | null, path: Path): unknown {
    if (node === null) return new Literal(null, '');
    if (node.kind === 'alias') return this.#alias(node, path);
    if (!node.anchor) return this.#content(node, path);
    const [sizeBefore, deepestBefore] = [this.#size, this.#deepest];
    this.#deepest = path.length;
    const value = this.#content(node, path);
    const height = this.#deepest - path.length;
    this.#anchors.set(node.anchor, { value, size: this.#size - sizeBefore, height });
    this.#deepest = Math.max(this.#deepest, deepestBefore);
    return value;
  }

  #alias(node: TreeNode & { kind: 'alias' }, path: Path): unknown {
    const anchor = this.#anchors.get(node.source);
    if (!anchor) {
      const message = `a value that starts with "*" is an alias, and no finished anchor above has its name; define it first, or ${QUOTE_IT}`;
      throw new SyntaxProblem(message, node.line);
    }
    this.#reach(path.length + anchor.height, node);
    this.#size += anchor.size;
    this.#aliasedSize += anchor.size;
    if (this.#aliasedSize > MAX_ALIASED_SIZE) {
      const message = 'its aliases expand to more than 32 MiB; use fewer, or default_* sections';
      throw new SyntaxProblem(message, node.line);
    }
    return anchor.value;
  }

  #content(node: Exclude<TreeNode, { kind: 'alias' }>, path: Path): unknown {
    this.#size += NODE_SIZE;
    if (node.kind === 'scalar') {
      const { typed, source } = node;
      this.#size += source.length;
      return typed === undefined ? source : new Literal(typed, source);
    }
    this.#reach(path.length + 1, node);
    if (node.kind === 'map') return this.#map(node.items, path);
    if (node.kind !== 'list') throw new SyntaxProblem(UNEXPECTED, node.line);
    const list: unknown[] = [];
    // The list is emptied as it is read, so that the whole tree and all values are never both held.
    node.items.reverse();
    for (let next = node.items.pop(); next; next = node.items.pop()) {
      const item = next.kind === 'packed' ? unpack(next.packed, next.line) : next;
      this.lines.set(list, list.length, item.line);
      list.push(this.convert(item, [...path, list.length]));
    }
    return list;
  }

  #map(pairs: TreePair[], path: Path): UnknownRecord {
    const map: UnknownRecord = {};
    const merged: UnknownRecord[] = [];
    for (const pair of pairs) {
      const line = pair.key.line;
      if (pair.key.kind !== 'scalar') {
        throw new SyntaxProblem(`a key must be plain text; ${QUOTE_IT}`, line);
      }
      const key = pair.key.source;
      const value = this.convert(pair.value, [...path, key]);
      if (key === '<<' && pair.key.plain) {
        const sources = [value].flat();
        if (!sources.every(isPlainObject)) {
          throw new SyntaxProblem('"<<" merges sections only; give it the alias of one', line);
        }
        merged.push(...sources);
        continue;
      }
      if (Object.hasOwn(map, key)) {
        throw duplicateKey([...path, key], line, this.lines.get(map, key));
      }
      setOwn(map, key, value);
      this.lines.set(map, key, line);
    }
    for (const source of merged) {
      for (const [key, value] of Object.entries(source)) {
        if (Object.hasOwn(map, key)) continue;
        setOwn(map, key, value);
        this.lines.set(map, key, this.lines.get(source, key));
      }
    }
    return map;
  }

  #reach(depth: number, node: TreeNode): void {
    if (depth > MAX_DEPTH) throw new SyntaxProblem(TOO_DEEP, node.line);
    this.#deepest = Math.max(this.#deepest, depth);
  }
}
