import { borrow, giveBack } from './spare-buffers.js';

const NEWLINE = 0x0a;
const EDGE_BYTES = 8192;

interface LineHandler {
  /** How much of a line's start `overflow` gets, at most the limit. Default: 8 KiB. */
  headBytes?: number;
  line(text: string): void;
  /** A line has passed the limit. Only its start is given; the rest is skipped. */
  overflow(head: string): void;
  /** The line that overflowed has ended, with these last characters. */
  overflowEnd?(tail: string): void;
}

/**
 * Cuts a byte stream into lines at 0x0A and nowhere else: `readline` also cuts at U+2028, which
 * JSON may hold. Time is linear in the input, and memory is bounded by the limit.
 */
export class LineFramer {
  readonly #maxBytes: number;
  readonly #handler: LineHandler;
  /** The unfinished line, in a single growing buffer so that tiny chunks add no overhead. */
  #held: Buffer | undefined;
  #heldBytes = 0;
  /** The last bytes of a line that is being skipped. */
  #tail: Buffer | undefined;
  #stopped = false;

  constructor(maxBytes: number, handler: LineHandler) {
    this.#maxBytes = maxBytes;
    this.#handler = handler;
  }

  /** Gives the number of bytes that it took: all, unless the handler has called `stop`. */
  push(chunk: Buffer): number {
    this.#stopped = false;
    let start = 0;
    for (let end; (end = chunk.indexOf(NEWLINE, start)) !== -1; start = end + 1) {
      if (this.#held || this.#tail || end - start > this.#maxBytes) {
        this.#hold(chunk.subarray(start, end));
        this.flush();
      } else if (end > start) {
        this.#handler.line(chunk.toString('utf8', start, end));
      }
      if (this.#isStopped()) return end + 1;
    }
    if (start < chunk.length) this.#hold(chunk.subarray(start));
    return chunk.length;
  }

  /** For the handler of a line: the bytes after that line are not lines. */
  stop(): void {
    this.#stopped = true;
  }

  /** Ends the unfinished line, as at the end of the stream. */
  flush(): void {
    const text = this.#held?.toString('utf8', 0, this.#heldBytes);
    const tail = this.#tail;
    if (this.#held) giveBack(this.#held);
    this.#held = this.#tail = undefined;
    this.#heldBytes = 0;
    if (tail) this.#handler.overflowEnd?.(tail.toString());
    else if (text) this.#handler.line(text);
  }

  #isStopped(): boolean {
    return this.#stopped;
  }

  #hold(piece: Buffer): void {
    if (this.#tail) {
      this.#tail = lastBytes(this.#tail, piece);
      return;
    }
    const held = this.#held?.subarray(0, this.#heldBytes) ?? Buffer.alloc(0);
    const total = held.length + piece.length;
    if (total > this.#maxBytes) {
      this.#held = undefined;
      this.#tail = lastBytes(held, piece);
      const headBytes = Math.min(this.#handler.headBytes ?? EDGE_BYTES, this.#maxBytes);
      this.#handler.overflow(Buffer.concat([held, piece], headBytes).toString());
      return;
    }
    if (!this.#held || total > this.#held.length) {
      this.#held = borrow(Math.min(this.#maxBytes, total * 2));
      held.copy(this.#held);
      giveBack(held);
    }
    piece.copy(this.#held, held.length);
    this.#heldBytes = total;
  }
}

function lastBytes(first: Buffer, second: Buffer): Buffer {
  const joined = Buffer.concat([first.subarray(-EDGE_BYTES), second.subarray(-EDGE_BYTES)]);
  return joined.subarray(-EDGE_BYTES);
}
