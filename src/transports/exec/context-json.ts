import type { Exchange } from '../../core/exchange.js';
import { NO_TEXT } from '../../core/plugin.js';
import { methodField, textMapJson } from '../../wire/json.js';

/**
 * Writes the `context` field of the calls to one subprocess. Most calls differ from the one before
 * only in their request id, and joining the rest anew is a twentieth of a small call's cost.
 */
export class ContextJson {
  readonly #mayOmitEmpty: () => boolean;
  #timeoutMs = 0;
  #maxRetries = 0;
  #method: string | undefined;
  /** The fields after the request id, for the three values above and a plain first attempt. */
  #latest = '';

  /** `mayOmitEmpty` says whether the plugin is known to need no empty `headers` or `metadata`. */
  constructor(mayOmitEmpty: () => boolean) {
    this.#mayOmitEmpty = mayOmitEmpty;
  }

  of(exchange: Exchange): string {
    const { requestId } = exchange;
    return exchange.hasGeneratedId
      ? `,"context":{"request_id":"${requestId}"${this.#rest(exchange)}`
      : `,"context":{"request_id":${JSON.stringify(requestId)}${this.#rest(exchange)}`;
  }

  #rest(exchange: Exchange): string {
    const { maxRetries, headers, metadata, attempt, method } = exchange;
    const timeoutMs = Math.ceil(exchange.timeoutMs) || 1;
    const isEmpty = headers === NO_TEXT && metadata === NO_TEXT;
    const isPlain = isEmpty && attempt <= 1;
    const isSame =
      timeoutMs === this.#timeoutMs && maxRetries === this.#maxRetries && method === this.#method;
    if (isPlain && isSame) return this.#latest;
    // `join` gives a flat string, where `+` would give a tree that each write has to walk again.
    const json = [
      `,"timeout":${timeoutMs}000000,"max_retries":${maxRetries}`,
      isEmpty && this.#mayOmitEmpty()
        ? ''
        : `,"headers":${textMapJson(headers)},"metadata":${textMapJson(metadata)}`,
      `${attempt > 1 ? `,"attempt":${attempt}` : ''}${methodField(method)}}`,
    ].join('');
    if (isPlain) {
      this.#timeoutMs = timeoutMs;
      this.#maxRetries = maxRetries;
      this.#method = method;
      this.#latest = json;
    }
    return json;
  }
}
