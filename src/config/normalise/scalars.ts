import { parseSize } from '../../core/sizes.js';
import { parseDuration } from '../../core/timing.js';
import { fold, Literal } from '../document.js';
import { type SchemaNode, typesOf } from '../schema.js';
import { suggestion } from '../suggestion.js';
import { detached, expandVariables, ValueProblem } from './variables.js';

const SMALLEST_NANOSECONDS = 100_000_000;
/** No process fits in less, so a smaller size has the wrong unit, or none. */
const SMALLEST_BYTES = 1_000_000;
const BOOLEANS = new Map([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);

/** A scalar as the user typed it, with variables expanded. */
export function textOf(raw: unknown, expand = expandVariables): string {
  if (raw instanceof Literal) {
    if (raw.text === undefined) throw new ValueProblem('must be text; put it in quotes');
    return detached(raw.text);
  }
  if (typeof raw === 'string') return expand(raw);
  if (typeof raw === 'number' || typeof raw === 'boolean') return String(raw);
  throw new ValueProblem('must be a single value, such as text or a number');
}

/** Converts a scalar to the type in its key's schema. Gives `undefined` for an unset value. */
export function coerceScalar(
  raw: unknown,
  node: SchemaNode,
  inFile: boolean,
  expand = expandVariables,
): unknown {
  const types = typesOf(node);
  const text =
    raw instanceof Literal && !types.includes('string')
      ? (raw.text ?? String(raw.value))
      : textOf(raw, expand);
  if (text === '' && node.minLength !== 0) return undefined;
  const numbered = node.numbered?.[asNumber(raw, text) ?? -1];
  if (node.enum) return numbered ?? enumValue(text, node.enum);
  if (node.words && asNumber(raw, text) === undefined)
    return enumValue(text, node.words, ', or a number');
  if (types.includes('string') && !node.words) return text;
  if (types.includes('boolean')) return booleanOf(text);
  if (node.size) return sizeOf(raw, text);
  const number = node.duration ? durationOf(raw, text, inFile) : numberOf(raw, text);
  const cannotBeZero = (node.minimum ?? 0) > 0 || node.exclusiveMinimum === 0;
  return number === 0 && cannotBeZero ? undefined : number;
}

function enumValue(text: string, values: string[], orElse = ''): string {
  const value = values.find((known) => fold(known) === fold(text.trim()));
  if (value !== undefined) return value;
  const near = suggestion(text, values);
  const hint = near ? `did you mean "${near}"? Use` : 'use';
  throw new ValueProblem(`unknown value; ${hint} one of: ${values.join(', ')}${orElse}`);
}

function booleanOf(text: string): boolean {
  const value = BOOLEANS.get(text.trim().toLowerCase());
  if (value === undefined) throw new ValueProblem('must be true or false');
  return value;
}

function asNumber(raw: unknown, text: string): number | undefined {
  const value = raw instanceof Literal ? raw.value : raw;
  if (typeof value === 'number') return Number.isFinite(value) ? value : undefined;
  return /^[-+]?(\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?$/i.test(text.trim()) ? Number(text) : undefined;
}

function numberOf(raw: unknown, text: string): number {
  const number = asNumber(raw, text);
  if (number === undefined) throw new ValueProblem('must be a number, such as 10 or 0.5');
  return number;
}

/** Zero leaves a size unset. */
function sizeOf(raw: unknown, text: string): number | undefined {
  const number = asNumber(raw, text);
  const bytes = number ?? (text.length <= 64 ? parseSize(text) : undefined);
  if (bytes === undefined || bytes < 0 || !Number.isFinite(bytes))
    throw new ValueProblem('must be a size such as 512MiB, 512Mi or 2GB');
  if (bytes === 0) return undefined;
  if (bytes >= SMALLEST_BYTES) return Math.round(bytes);
  throw new ValueProblem(
    number === undefined
      ? 'must be at least 1MB; check the unit'
      : `the size has no unit; write ${number}MiB or ${number}GiB`,
  );
}

function durationOf(raw: unknown, text: string, inFile: boolean): number {
  const number = asNumber(raw, text);
  if (number === undefined) {
    const ms = text.length <= 64 ? parseDuration(text) : undefined;
    if (ms === undefined) throw new ValueProblem('must be a duration such as 250ms, 30s or 1m30s');
    return ms;
  }
  if (number <= 0 || (!inFile && typeof raw === 'number')) return number;
  if (inFile && number >= SMALLEST_NANOSECONDS) return number / 1e6;
  throw new ValueProblem(`the duration has no unit; write ${number}s or ${number}ms`);
}
