/** A value that cannot be used. Its message never quotes the value, which may be a secret. */
export class ValueProblem extends Error {}

/** A value that is written correctly, but whose variable or file is not available. */
export class MissingValue extends ValueProblem {}

/** A part of an expanded text, with the place that it came from. */
export interface Piece {
  text: string;
  from: 'config' | 'variable' | 'file';
}

/** Gives the content for `${file:PATH}`, or throws a `ValueProblem`. */
export type FileContent = (path: string) => string;

/** Each level scans its text again, so the limit keeps expanding linear. */
const MAX_NESTING = 16;

const MALFORMED =
  'a "${" starts no variable; write ${NAME} or ${NAME:-default}, or $${ for the characters themselves';

/** `${env:-a}` and `${file:?a}` are ordinary variables, so that a variable may have any name. */
const RESERVED = /^(file|env|input):(?![-?])/i;

/** The shell's `:+` and `:=` are refused, as go-plugins' `:default` would misread them. */
const VARIABLE = /^([A-Za-z_]\w*)(?:$|:-|:\?|:(?![+=]))/;

const noFiles: FileContent = () => {
  throw new ValueProblem(
    '${file:PATH} works only in a config, and from Git only with files=allow in the URL; use a variable here',
  );
};

/** The values of the variables that a text refers to. */
export function variablesIn(text: string): (string | undefined)[] {
  return Array.from(text.matchAll(/\$\{(?:env:)?(\w+)/gi), ([, name = '']) => valueOf(name));
}

/** Expands variables, once: what a variable holds is never expanded again. Reads no files. */
export function expandVariables(text: string): string {
  return text.includes('${') ? joinPieces(piecesOf(text)) : text;
}

/**
 * A copy of a text that holds on to nothing else. V8 keeps a whole file for the sake of one slice,
 * and a plugin keeps its values over many reloads.
 */
export function detached(text: string): string {
  return ` ${text}`.slice(1);
}

export function joinPieces(pieces: Piece[]): string {
  return pieces.map(({ text }) => text).join('');
}

/** Expands each `${…}` in a text. A default is expanded only if it is used. */
export function piecesOf(text: string, contentOf = noFiles, depth = 1): Piece[] {
  if (depth > MAX_NESTING) throw new ValueProblem('its defaults are nested too deep; flatten them');
  const closers = closingBraces(text);
  const pieces: Piece[][] = [];
  const written = (part: string) => pieces.push([{ text: part, from: 'config' }]);
  let done = 0;
  for (let start = text.indexOf('${'); start >= 0; start = text.indexOf('${', done)) {
    if (start > done && text[start - 1] === '$') {
      written(`${text.slice(done, start - 1)}\${`);
      done = start + 2;
      continue;
    }
    // A default with a lone "{" has no matching brace, and ends at the first "}".
    const end = closers.get(start + 1) ?? text.indexOf('}', start);
    const body = text.slice(start + 2, end);
    if (end < 0 || (!closers.has(start + 1) && body.includes('${'))) {
      throw new ValueProblem(MALFORMED);
    }
    written(text.slice(done, start));
    pieces.push(expandReference(body, contentOf, depth));
    done = end + 1;
  }
  written(text.slice(done));
  return pieces.flat();
}

/** The offset of the matching `}`, by the offset of each `{` that has one. */
function closingBraces(text: string): Map<number, number> {
  const closers = new Map<number, number>();
  const open: number[] = [];
  for (const { 0: brace, index } of text.matchAll(/[{}]/g)) {
    if (brace === '{') open.push(index);
    else if (open.length > 0) closers.set(open.pop() as number, index);
  }
  return closers;
}

function expandReference(body: string, contentOf: FileContent, depth: number): Piece[] {
  const [prefix = '', word = ''] = RESERVED.exec(body) ?? [];
  const rest = body.slice(prefix.length);
  const reserved = word.toLowerCase();
  if (reserved === 'input') {
    throw new MissingValue('${input:…} cannot prompt anyone here; use a variable, such as ${NAME}');
  }
  if (reserved === 'file') return [{ text: contentOf(filePath(rest, depth)), from: 'file' }];

  const [head, name] = VARIABLE.exec(rest) ?? [];
  if (head === undefined || name === undefined) throw new ValueProblem(MALFORMED);
  const [operator, operand] = [head.slice(name.length), rest.slice(head.length)];
  const value = valueOf(name);
  if (value || (value === '' && operator === '')) return [{ text: value, from: 'variable' }];
  if (operator === ':-' || operator === ':') return piecesOf(operand, contentOf, depth + 1);
  const state = value === undefined ? 'not set' : 'empty';
  const orDefault = operator === '' ? `, or give a default with \${${word || name}:-default}` : '';
  throw new MissingValue(`the variable ${name} is ${state}; ${operand || `set it${orDefault}`}`);
}

function filePath(written: string, depth: number): string {
  // Messages show the path, so the path must hold no secret.
  const refuse = () => {
    throw new ValueProblem(
      'the path in ${file:PATH} cannot come from another file; use a variable',
    );
  };
  const path = joinPieces(piecesOf(written, refuse, depth + 1));
  if (path === '') throw new ValueProblem('${file:PATH} names no file; add the path');
  return path;
}

function valueOf(name: string): string | undefined {
  return Object.hasOwn(process.env, name) ? process.env[name] : undefined;
}
