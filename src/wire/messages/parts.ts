// Besides its request and its reply, a call may have parts: the items and the end of a stream, and
// callbacks. Each part has the call's id, and a number under one of these keys.
import type { UnknownRecord } from '../../core/records.js';

/** Numbers the items from 0, so that a lost item is noticed. */
export const ITEM_KEY = 'stream_item';
/** Holds several items in place of one. The line's number is that of the first. */
export const ITEMS_KEY = 'items';
/** Counts the items of a stream that is complete. */
export const END_KEY = 'stream_end';
/** The plugin's number for a callback. The host's reply repeats it. */
export const CALLBACK_KEY = 'callback_id';

/** The methods with which a host answers parts. */
export const ACK = 'ack';
export const CALLBACK_REPLY = 'callback_reply';

/** Tells a plugin that it may call back while it serves this request. */
export const CALLBACKS_FIELD = ',"callbacks":true';

/** The names that the stdio and Unix-socket formats give to the same fields. */
export interface LineKeys {
  idKey: 'id' | 'request_id';
  methodKey: 'method' | 'type';
  /** Holds the value of a request, a callback, or a callback's reply. */
  payloadKey: 'payload' | 'data';
  /** Holds the value of a reply or an item. */
  resultKey: 'result' | 'data';
}

export const STDIO_KEYS: LineKeys = {
  idKey: 'id',
  methodKey: 'method',
  payloadKey: 'payload',
  resultKey: 'result',
};

export const UNIX_KEYS: LineKeys = {
  idKey: 'request_id',
  methodKey: 'type',
  payloadKey: 'data',
  resultKey: 'data',
};

/** Asks for a stream, of which the plugin may send this many bytes ahead of the acknowledgements. */
export function windowField(bytes: number): string {
  return `,"stream_window":${bytes}`;
}

/** Gives `undefined` for a request that wants one reply. */
export function windowOf({ stream_window: bytes }: UnknownRecord): number | undefined {
  return typeof bytes === 'number' && bytes >= 1 ? bytes : undefined;
}

/** Some languages write `null` for a field that is not set. */
export function isSet(field: unknown): boolean {
  return field !== undefined && field !== null;
}

export function isCount(field: unknown): field is number {
  return Number.isSafeInteger(field) && (field as number) >= 0;
}
