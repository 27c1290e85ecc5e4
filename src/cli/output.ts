import { ErrorCode } from '../core/error-code.js';
import { ConfigError, PluginError } from '../core/errors.js';
import { messageOf } from '../core/fault.js';
import { oneLine } from '../observability/logs/log.js';
import { jsonText } from './json-text.js';

export interface Invocation {
  args: string[];
  config: string;
  json: boolean;
  method?: string;
  timeout?: string;
  stream?: boolean;
}

/** A command's result, both as JSON and as lines of text. */
export interface Output {
  json: unknown;
  lines: string[];
}

export class UsageError extends Error {}

export function print({ json, lines }: Output, asJson: boolean): void {
  const text = asJson ? jsonText(json) : lines.map(oneLine).join('\n');
  process.stdout.write(`${text}\n`);
}

export function printFailure(error: unknown, asJson: boolean): void {
  const message = messageOf(error);
  if (asJson) console.error(JSON.stringify({ error: errorJson(error) }, null, 2));
  else {
    const code =
      error instanceof PluginError && !(error instanceof ConfigError) ? ` [${error.code}]` : '';
    console.error('%s', `error: ${message}${code}`.split('\n').map(oneLine).join('\n'));
  }
}

export function errorJson(error: unknown): object {
  const message = messageOf(error);
  if (error instanceof ConfigError) return { code: error.code, message, problems: error.problems };
  // What is left is wrong usage, or a file that the command cannot write.
  if (!(error instanceof PluginError)) return { code: ErrorCode.InvalidConfig, message };
  const { code, failureClass, plugin, pluginCode, attempts } = error;
  return { code, message, failureClass, plugin, pluginCode, attempts };
}

/** Lines whose cells are padded into columns. */
export function columns(rows: string[][]): string[] {
  const widths = rows.reduce<number[]>(
    (most, row) => row.map((cell, i) => Math.max(cell.length, most[i] ?? 0)),
    [],
  );
  return rows.map((row) =>
    row
      .map((cell, i) => cell.padEnd(widths[i] ?? 0))
      .join('  ')
      .trimEnd(),
  );
}
