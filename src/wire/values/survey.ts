import type { UnknownRecord } from '../../core/records.js';
import { MAX_DEPTH } from './format.js';

/**
 * - `json`: JSON carries the value as packing would, and is as fast.
 * - `large`: JSON carries it as packing would, but its long texts pack faster.
 * - `rich`: it must be packed. That includes a value which packing will refuse.
 */
type Shape = 'json' | 'large' | 'rich';

const LONG_TEXT = 2048;
/** Packing spends as much on one more item as it saves on this many characters. */
const CHARACTERS_AN_ITEM = 128;

/** Tells how a value should travel. It copies nothing, never throws, and needs no codec. */
export function shapeOf(value: unknown, maxBytes: number): Shape {
  const survey = new Survey(maxBytes);
  try {
    if (!survey.isPlain(value, 0)) return 'rich';
  } catch {
    return 'rich';
  }
  return survey.longText > survey.items * CHARACTERS_AN_ITEM ? 'large' : 'json';
}

class Survey {
  items = 0;
  longText = 0;
  #room: number;

  constructor(maxBytes: number) {
    this.#room = maxBytes;
  }

  isPlain(value: unknown, depth: number): boolean {
    this.items++;
    if (typeof value === 'string') {
      if (value.length >= LONG_TEXT) this.longText += value.length;
      return (this.#room -= value.length) >= 0;
    }
    if (typeof value !== 'object')
      return typeof value === 'number' || typeof value === 'boolean' || value === undefined;
    if (value === null) return true;
    if (depth >= MAX_DEPTH || typeof (value as UnknownRecord).toJSON === 'function') return false;
    if (Array.isArray(value)) return this.#isPlainList(value as unknown[], depth + 1);
    const prototype: unknown = Object.getPrototypeOf(value);
    if (prototype !== Object.prototype && prototype !== null) return false;
    for (const key in value) {
      if (--this.#room < 0 || !this.isPlain((value as UnknownRecord)[key], depth + 1)) return false;
    }
    return true;
  }

  #isPlainList(list: unknown[], depth: number): boolean {
    if ((this.#room -= list.length) < 0) return false;
    for (const item of list) if (!this.isPlain(item, depth)) return false;
    return true;
  }
}
