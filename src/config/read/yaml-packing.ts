import type { TreeNode, TreePair } from './yaml-tree.js';

// A tree that is kept between reloads is held as JSON, which is far smaller than its nodes.

/** A node's kind, its line within the entry, its anchor or 0, and then its content. */
type Packed = [Kind, number, string | 0, ...Content];
type Content =
  [source: string, typedValue?: string] | [itemsOrKeysAndValues: (Packed | null)[]] | [];
/** Plain scalar, other scalar, alias, list, map, invalid. */
type Kind = 'p' | 's' | 'a' | 'l' | 'm' | 'i';

const WORDS = new Map([null, true, false].map((value) => [String(value), value]));

/** A tree as text, with its lines counted from `firstLine`, so that it can move in its file. */
export function pack(node: TreeNode, firstLine: number): string {
  return JSON.stringify(toPacked(node, firstLine));
}

/** The tree that was packed, for an entry that now starts at `firstLine`. */
export function unpack(packed: string, firstLine: number): TreeNode {
  return fromPacked(JSON.parse(packed) as Packed, firstLine);
}

function toPacked(node: TreeNode, firstLine: number): Packed {
  const [line, anchor] = [node.line - firstLine, node.anchor ?? (0 as const)];
  const child = (item: TreeNode | null) => item && toPacked(item, firstLine);
  if (node.kind === 'alias') return ['a', line, anchor, node.source];
  if (node.kind === 'list') return ['l', line, anchor, node.items.map(child)];
  if (node.kind === 'map')
    return ['m', line, anchor, node.items.flatMap(({ key, value }) => [child(key), child(value)])];
  if (node.kind !== 'scalar') return ['i', line, anchor];
  const { plain, source, typed } = node;
  const kind = plain ? 'p' : 's';
  if (typed === undefined) return [kind, line, anchor, source];
  // As text, since JSON has no -0, Infinity or NaN.
  return [kind, line, anchor, source, Object.is(typed, -0) ? '-0' : String(typed)];
}

function fromPacked(packed: Packed, firstLine: number): TreeNode {
  const kind = packed[0];
  const line = firstLine + packed[1];
  const anchor = packed[2] || undefined;
  const content = packed[3];
  if (content === undefined) return { kind: 'invalid', line, anchor };
  if (typeof content === 'string') {
    if (kind === 'a') return { kind: 'alias', line, anchor, source: content };
    const typed = typedValueOf(packed[4]);
    return { kind: 'scalar', line, anchor, source: content, typed, plain: kind === 'p' };
  }
  const children = content.map((child) => child && fromPacked(child, firstLine));
  if (kind === 'l') return { kind: 'list', line, anchor, items: children as TreeNode[] };
  const items: TreePair[] = [];
  for (let at = 0; at < children.length; at += 2)
    items.push({ key: children[at] as TreeNode, value: children[at + 1] ?? null });
  return { kind: 'map', line, anchor, items };
}

function typedValueOf(text: string | undefined): number | boolean | null | undefined {
  if (text === undefined) return undefined;
  return WORDS.has(text) ? WORDS.get(text) : Number(text);
}
