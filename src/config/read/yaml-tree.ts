import * as yaml from 'yaml';

/** What is kept of a YAML node. The library's own tokens and nodes take many times the memory. */
export type TreeNode = { line: number; anchor: string | undefined } & (
  | { kind: 'scalar'; source: string; typed: number | boolean | null | undefined; plain: boolean }
  | { kind: 'alias'; source: string }
  | { kind: 'list'; items: TreeNode[] }
  | { kind: 'map'; items: TreePair[] }
  | { kind: 'invalid' }
  /** An entry from an earlier parse, which starts at `line`. */
  | { kind: 'packed'; packed: string }
);

export interface TreePair {
  key: TreeNode;
  value: TreeNode | null;
}

type Collection = yaml.CST.BlockMap | yaml.CST.BlockSequence | yaml.CST.FlowCollection;

/** What has been taken out of a collection that the parser was still filling. */
interface Taken {
  items: (TreeNode | TreePair)[];
  /** How many items at the collection's start stay there, because they hold a problem to report. */
  kept: number;
  /** The worst problem so far: 0 for none, 1 for an unknown tag, 2 for an error. */
  severity: number;
}

/** The problem that a document is refused for, if it has any. */
export function problemOf({ errors, warnings }: yaml.Document): yaml.YAMLError | undefined {
  return errors[0] ?? warnings.find(({ code }) => code === 'TAG_RESOLVE_FAILED');
}

export function compose(tokens: yaml.CST.Token[], end: number): yaml.Document.Parsed[] {
  const composer = new yaml.Composer({
    // The library's check for duplicate keys takes quadratic time.
    uniqueKeys: false,
    prettyErrors: false,
    schema: 'core',
    keepSourceTokens: true,
  });
  return [...composer.compose(tokens, true, end)];
}

/**
 * Builds the tree while the file is being parsed. The library holds every token of a document
 * until its end, at some 70 times the file's size, so finished items are taken from it early.
 */
export class TreeBuilder {
  readonly #lineAt: (offset: number) => number;
  readonly #taken = new WeakMap<yaml.CST.Token, Taken>();

  constructor(lineAt: (offset: number) => number) {
    this.#lineAt = lineAt;
  }

  /** Moves the finished items of each collection on the parser's stack into the tree. */
  takeFinished(stack: yaml.CST.Token[], directives: yaml.CST.Token[]): void {
    for (const [depth, token] of stack.entries()) {
      // A tag such as !!set judges the collection as a whole.
      if (yaml.CST.isCollection(token) && !tagsItsChild(stack[depth - 1]))
        this.#take(token, directives);
    }
  }

  /** The tree of a composed node, with the items that were taken from it put back. */
  treeOf(node: yaml.ParsedNode): TreeNode {
    const line = this.#lineAt(node.range[0]);
    if (yaml.isAlias(node)) return { kind: 'alias', line, anchor: undefined, source: node.source };
    const { anchor } = node;
    if (yaml.isScalar(node)) {
      // The library joins double-quoted text a character at a time, and V8 keeps every joint.
      const source = node.type === 'QUOTE_DOUBLE' ? structuredClone(node.source) : node.source;
      const { value } = node;
      const isTyped = value === null || typeof value === 'number' || typeof value === 'boolean';
      const typed = isTyped ? value : undefined;
      return { kind: 'scalar', line, anchor, source, typed, plain: node.type === 'PLAIN' };
    }
    const taken = node.srcToken && this.#taken.get(node.srcToken);
    const isMap = yaml.isMap(node);
    if (taken?.severity || (!isMap && node.items.some(yaml.isPair)))
      return { kind: 'invalid', line, anchor };
    const items = (taken?.items ?? []).concat(this.#itemsOf(node));
    return isMap
      ? { kind: 'map', line, anchor, items: items as TreePair[] }
      : { kind: 'list', line, anchor, items: items as TreeNode[] };
  }

  #itemsOf(node: yaml.YAMLMap.Parsed | yaml.YAMLSeq.Parsed): (TreeNode | TreePair)[] {
    if (yaml.isSeq(node)) return node.items.map((item) => this.treeOf(item));
    return node.items.map(({ key, value }) => ({
      key: this.treeOf(key),
      value: value && this.treeOf(value),
    }));
  }

  #take(collection: Collection, directives: yaml.CST.Token[]): void {
    const items: yaml.CST.CollectionItem[] = collection.items;
    const taken = this.#taken.get(collection) ?? { items: [], kept: 0, severity: 0 };
    // The parser may still change the last two items.
    const last = items.findLastIndex(
      (item, index) => index < items.length - 2 && standsAlone(item),
    );
    if (last <= taken.kept) return;
    this.#taken.set(collection, taken);

    // The batch's last item is checked but stays, as the next item's errors are placed by its end.
    const batch = items.slice(Math.max(taken.kept - 1, 0), last + 1);
    if (taken.kept > 1) dropFirstComma(batch);
    const document = composeAlone({ ...collection, items: batch } as Collection, directives);
    const severity = document.errors.length > 0 ? 2 : Number(problemOf(document) !== undefined);
    if (severity > taken.severity) {
      Object.assign(taken, { severity, kept: last + 1 });
      return;
    }
    if (taken.severity === 0) {
      const finished = this.#itemsOf(document.contents as yaml.YAMLSeq.Parsed).slice(0, -1);
      for (const item of finished) taken.items.push(item);
    }
    items.splice(taken.kept, last - taken.kept);
    if (taken.kept === 0) dropFirstComma(items);
  }
}

/** False for a comment, and for a pair with no key, whose line depends on the item before it. */
function standsAlone({ start, key, sep, value }: yaml.CST.CollectionItem): boolean {
  return Boolean(sep ? key : value) || start.some(({ type }) => type === 'seq-item-ind');
}

function tagsItsChild(parent: yaml.CST.Token | undefined): boolean {
  const item = yaml.CST.isCollection(parent) ? parent.items.at(-1) : undefined;
  const before = parent?.type === 'document' ? parent.start : (item?.sep ?? item?.start ?? []);
  return before.some(({ type, source }) => type === 'tag' && !/^!!(map|seq)$/.test(source));
}

/** In brackets, every item but the first starts with a comma. */
function dropFirstComma(items: yaml.CST.CollectionItem[]): void {
  const [first] = items;
  if (first) items[0] = { ...first, start: first.start.filter(({ type }) => type !== 'comma') };
}

/** Composes a part of a collection as if it were a whole document. */
function composeAlone(part: Collection, directives: yaml.CST.Token[]): yaml.Document.Parsed {
  const { offset } = part;
  const token = (type: yaml.CST.SourceToken['type'], source: string) => ({
    type,
    source,
    offset,
    indent: 0,
  });
  if (part.type === 'flow-collection') {
    const isMap = part.start.source === '{';
    part.end = [isMap ? token('flow-map-end', '}') : token('flow-seq-end', ']')];
  }
  // The items of a list in brackets get their final shape only when a parser closes the list.
  const parser = new yaml.Parser();
  const start = [token('doc-start', '---'), token('newline', '\n')];
  parser.stack.push({ type: 'document', offset, start }, part);
  return compose([...directives, ...parser.end()], offset)[0] as yaml.Document.Parsed;
}
