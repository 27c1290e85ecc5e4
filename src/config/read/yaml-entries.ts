import type { KnownEntries } from '../document.js';
import { pack } from './yaml-packing.js';
import type { TreeNode } from './yaml-tree.js';

// Parsing is the slowest part of a reload, and an edit leaves most plugins as they were. So the
// tree of each entry under `plugins:` is kept, and only new entries go through the parser again.
// The entries are found by their indentation, and the parser's result must confirm each of them.

/** Gives a text's tree. `lineInFile` turns the text's line numbers into those of the whole file. */
type ParseTree = (text: string, lineInFile?: (line: number) => number) => Promise<TreeNode | null>;

interface ParsedTree {
  tree: TreeNode | null;
  entries?: KnownEntries;
}

/** An item of the list, with the comments and blank lines after it. */
interface Entry {
  text: string;
  line: number;
  lineCount: number;
  /** Set if an earlier parse has seen the same text. */
  packed: string | undefined;
}

/** A file, cut into the entries of its `plugins` list and the text around them. */
interface Outline {
  head: string;
  entries: Entry[];
  tail: string;
  /** The line of the `plugins` key. */
  keyLine: number;
  /** The indentation of each entry's dash. */
  indent: string;
}

/** One item of the list that the parser sees: a new entry, or a run of known entries. */
type Run = [Entry, ...Entry[]];

const LIST_KEY = /(?<=^|\n)plugins: *(?: #[^\n]*)?\n/i;

/** Gives the tree that `parse` gives for the whole text, without parsing the `known` entries. */
export async function parseReusing(
  text: string,
  known: KnownEntries | undefined,
  parse: ParseTree,
): Promise<ParsedTree> {
  const outline = outlineOf(text, known);
  if (!outline) return { tree: await parse(text) };
  if (outline.entries.some(({ packed }) => packed !== undefined)) {
    const runs = runsOf(outline.entries);
    const { shortText, lineInFile } = shorten(outline, runs);
    // An error is reported from the whole text, as its message may depend on the lines near it.
    const tree = await parse(shortText, lineInFile).catch(() => null);
    const entries = fillIn(tree, outline, runs);
    if (entries) return { tree, entries };
  }
  const tree = await parse(text);
  const runs = outline.entries.map((entry): Run => [{ ...entry, packed: undefined }]);
  const entries = fillIn(tree, outline, runs);
  return entries ? { tree, entries } : { tree };
}

/** Gives `undefined` unless the file has a plain `plugins` list with a dash for each entry. */
function outlineOf(text: string, known: KnownEntries | undefined): Outline | undefined {
  const key = LIST_KEY.exec(text);
  // A directive, such as %YAML 1.1, changes what the same entry means.
  if (!key || /^\ufeff?%/m.test(text.slice(0, key.index))) return undefined;
  const listStart = key.index + key[0].length;
  const firstContent = /(?<=\n) *[^ #\n]/g;
  firstContent.lastIndex = listStart;
  const first = firstContent.exec(text);
  if (!first?.[0].endsWith('-')) return undefined;
  const indent = first[0].slice(0, -1);
  const dash = new RegExp(`${indent}-[ \\n]`, 'y');
  const entryEnd = new RegExp(`\\n {0,${indent.length}}[^ #\\n]`, 'g');

  const head = text.slice(0, first.index);
  const entries: Entry[] = [];
  let line = countLines(head) + 1;
  let start = first.index;
  for (dash.lastIndex = start; dash.test(text); dash.lastIndex = start) {
    entryEnd.lastIndex = start;
    const end = (entryEnd.exec(text)?.index ?? text.length - 1) + 1;
    const entry = text.slice(start, end);
    const lineCount = countLines(entry);
    entries.push({ text: entry, line, lineCount, packed: known?.get(entry) });
    line += lineCount;
    start = end;
  }
  const tail = text.slice(start);
  // Anything but a top-level key, such as a closing bracket, may still belong to the last entry.
  if (!/^([\w$"']|(---|\.\.\.)(\n|$)|$)/.test(tail)) return undefined;
  return { head, entries, tail, indent, keyLine: countLines(text.slice(0, listStart)) };
}

function countLines(text: string): number {
  let count = text === '' || text.endsWith('\n') ? 0 : 1;
  for (let at = text.indexOf('\n'); at >= 0; at = text.indexOf('\n', at + 1)) count++;
  return count;
}

function runsOf(entries: Entry[]): Run[] {
  const runs: Run[] = [];
  for (const entry of entries) {
    const last = runs.at(-1);
    if (entry.packed !== undefined && last?.[0].packed !== undefined) last.push(entry);
    else runs.push([entry]);
  }
  return runs;
}

/** The file with a one-line placeholder for each run of known entries. */
function shorten({ head, entries, tail, indent }: Outline, runs: Run[]) {
  const parts: string[] = [];
  const fileLines: number[] = [];
  const add = (part: string, line: number) => {
    parts.push(part);
    for (let left = countLines(part); left > 0; left--) fileLines.push(line++);
  };
  add(head, 1);
  for (const [{ text, line, packed }] of runs)
    add(packed === undefined ? text : `${indent}- known: entries\n`, line);
  const last = entries.at(-1) as Entry;
  const tailLine = last.line + last.lineCount;
  add(tail, tailLine);
  const lineAtEnd = tailLine + countLines(tail);
  return {
    shortText: parts.join(''),
    lineInFile: (line: number) => fileLines[line - 1] ?? lineAtEnd,
  };
}

/**
 * Puts the known entries in the place of their placeholders, and gives all entries for the next
 * parse. Changes nothing, and gives `undefined`, if the parser did not find one item for each run.
 */
function fillIn(tree: TreeNode | null, outline: Outline, runs: Run[]): KnownEntries | undefined {
  const pairs = tree?.kind === 'map' ? tree.items : [];
  const list = pairs.find(({ key }) => key.line === outline.keyLine)?.value;
  if (list?.kind !== 'list' || list.items.length !== runs.length) return undefined;
  const items: TreeNode[] = [];
  const entries = new Map<string, string>();
  for (const [index, run] of runs.entries()) {
    const item = list.items[index] as TreeNode;
    if (item.line < run[0].line || item.line >= run[0].line + run[0].lineCount) return undefined;
    for (const { text, line, packed } of run) {
      items.push(packed === undefined ? item : { kind: 'packed', line, anchor: undefined, packed });
      entries.set(text, packed ?? pack(item, line));
    }
  }
  list.items = items;
  return entries;
}
