import type { Exchange } from '../../core/exchange.js';
import { NO_TEXT } from '../../core/plugin.js';
import { methodField, textMapJson } from '../../wire/json.js';

/** The latest text for a first attempt with no headers or metadata, and what it was made from. */
const latest = { timeoutMs: 0, maxRetries: 0, method: undefined as string | undefined, json: '' };

/**
 * The fields of a call's `context` that follow its request id, and the closing brace. Most calls
 * have the same as the call before, and joining them anew is a twentieth of a small call's cost.
 */
export function contextEnd(exchange: Exchange): string {
  const { maxRetries, headers, metadata, attempt, method } = exchange;
  const timeoutMs = Math.ceil(exchange.timeoutMs) || 1;
  const isPlain = headers === NO_TEXT && metadata === NO_TEXT && attempt <= 1;
  const isSame =
    timeoutMs === latest.timeoutMs && maxRetries === latest.maxRetries && method === latest.method;
  if (isPlain && isSame) return latest.json;
  // `join` gives a flat string, where `+` would give a tree that each write has to walk again.
  const json = [
    `,"timeout":${timeoutMs}000000,"max_retries":${maxRetries}`,
    `,"headers":${textMapJson(headers)},"metadata":${textMapJson(metadata)}`,
    `${attempt > 1 ? `,"attempt":${attempt}` : ''}${methodField(method)}}`,
  ].join('');
  if (isPlain) Object.assign(latest, { timeoutMs, maxRetries, method, json });
  return json;
}
