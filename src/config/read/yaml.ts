import { setImmediate as nextTurn } from 'node:timers/promises';
import * as yaml from 'yaml';
import { type KnownEntries, MAX_DEPTH, type Parsed, SyntaxProblem, TOO_DEEP } from '../document.js';
import { parseReusing } from './yaml-entries.js';
import { MESSAGES, UNEXPECTED } from './yaml-messages.js';
import { compose, problemOf, TreeBuilder, type TreeNode } from './yaml-tree.js';
import { Converter } from './yaml-values.js';

const LEXEMES_A_TURN = 10_000;

/**
 * Reads YAML in turns of the event loop, without parsing the `known` entries of an earlier result
 * again. The result is the same for any `lexemesATurn` and any `known`.
 */
export async function parseYaml(
  text: string,
  lexemesATurn = LEXEMES_A_TURN,
  known?: KnownEntries,
): Promise<Parsed> {
  const { tree, entries } = await parseReusing(text, known, (part, lineInFile) =>
    parseTree(part, lexemesATurn, lineInFile),
  );
  const converter = new Converter();
  return { value: converter.convert(tree, []), lines: converter.lines, entries };
}

async function parseTree(
  text: string,
  lexemesATurn: number,
  lineInFile = (line: number) => line,
): Promise<TreeNode | null> {
  const counter = new yaml.LineCounter();
  const lineAt = (offset: number) => counter.linePos(offset).line;
  const parser = new yaml.Parser(counter.addNewLine);
  counter.addNewLine(0);
  const tokens: yaml.CST.Token[] = [];
  const directives: yaml.CST.Token[] = [];
  const builder = new TreeBuilder((offset) => lineInFile(lineAt(offset)));
  const seen = new Set<string>();
  let lexemes = 0;
  for (const lexeme of new yaml.Lexer().lex(text)) {
    for (const token of parser.next(lexeme)) {
      // One slip can make an error of every later token, and only the first is reported.
      if (token.type !== 'error' || !seen.has('error')) tokens.push(token);
      if (token.type === 'directive') directives.push(token);
      seen.add(token.type);
    }
    // Plus 2, because the parser's stack also holds the document and the current scalar.
    if (parser.stack.length > MAX_DEPTH + 2) {
      throw new SyntaxProblem(TOO_DEEP, lineAt(parser.offset));
    }
    if (++lexemes % lexemesATurn !== 0) continue;
    // Which directives hold for a later document is known only once all of them are composed.
    if (directives.length === 0 || !seen.has('document'))
      builder.takeFinished(parser.stack, directives);
    // Yield to the event loop: a large file takes seconds, and the host has calls to serve.
    await nextTurn();
  }
  tokens.push(...parser.end());

  const documents = compose(tokens, text.length);
  for (const document of documents) {
    const error = problemOf(document);
    if (!error) continue;
    const line = lineAt(error.pos[0]);
    const tabbed = [line, line + 1].find((near) => {
      const start = counter.lineStarts[near - 1];
      return start !== undefined && /^ *\t\s*[^\s#]/.test(text.slice(start, start + 200));
    });
    const message = MESSAGES[tabbed ? 'TAB_AS_INDENT' : error.code] ?? UNEXPECTED;
    throw new SyntaxProblem(message, tabbed ?? line);
  }
  const [first, second] = documents.filter(({ contents }) => !isEmpty(contents));
  if (second) {
    const message = 'a second YAML document starts here; remove the "---" and merge the two';
    throw new SyntaxProblem(message, lineAt(second.range[0]));
  }
  return first?.contents ? builder.treeOf(first.contents) : null;
}

function isEmpty(node: yaml.ParsedNode | null): boolean {
  return node === null || (yaml.isScalar(node) && node.value === null);
}
