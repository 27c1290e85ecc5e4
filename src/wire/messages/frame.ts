import { borrow, giveBack } from '../spare-buffers.js';

/**
 * A packed value travels as a frame: a line of JSON that gives its length, the bytes, and an end
 * mark. The bytes never look like the start of a line of JSON, so after a frame that was cut short,
 * or that a stray print has spoiled, a reader finds the next message as it does among plain lines.
 */
export class Frame {
  readonly header: string;
  /** As it goes on the wire: see `escapeBody`. */
  readonly body: Buffer;

  constructor(header: string, body: Buffer) {
    this.header = header;
    this.body = body;
  }

  get length(): number {
    return this.header.length + this.body.length;
  }
}

/** The field of a header that gives the length of the body. */
export const LENGTH_KEY = 'msgpack_bytes';
export const END_MARK = Buffer.from('\nend\n');
/** In a body, a NUL follows these bytes. In a line of JSON it never does. */
export const LINE_START = Buffer.from('\n{"');

/** Puts a NUL after each `LINE_START`. If that takes a copy, `packed` is given back. */
export function escapeBody(packed: Buffer): Buffer {
  const cuts: number[] = [];
  for (let at = 0; (at = packed.indexOf(LINE_START, at)) !== -1;)
    cuts.push((at += LINE_START.length));
  if (cuts.length === 0) return packed;
  const length = packed.length + cuts.length;
  const body = borrow(length).subarray(0, length);
  let from = 0;
  for (const [added, to] of [...cuts, packed.length].entries()) {
    packed.copy(body, from + added, from, to);
    if (added < cuts.length) body[to + added] = 0;
    from = to;
  }
  giveBack(packed);
  return body;
}

/** Removes the NULs at the given places, in place. */
export function unescapeBody(body: Buffer, escapes: readonly number[]): Buffer {
  for (const [removed, at] of escapes.entries())
    body.copyWithin(at - removed, at + 1, escapes[removed + 1] ?? body.length);
  return body.subarray(0, body.length - escapes.length);
}
