import type { UnknownRecord } from '../../core/records.js';
import { parseObject } from '../json.js';
import { LineFramer } from '../line-framer.js';
import { free, giveBack } from '../spare-buffers.js';
import { LENGTH_KEY } from './frame.js';
import { FrameBody } from './frame-body.js';

/** The most that Node reads at once. A chunk of lines is worth freeing only under a load that fills it. */
const FULL_READ_BYTES = 64 * 1024;

interface MessageHandler {
  /** A line that is a JSON object. */
  message(fields: UnknownRecord, text: string): void;
  /** A frame. `body` lasts only for this call, but a value unpacked from it lasts for good. */
  frame(header: UnknownRecord, body: Buffer): void;
  /** A frame that is skipped. Later messages are still read. */
  badFrame(header: UnknownRecord, problem: 'too-large' | 'damaged'): void;
  /** A line that is neither blank nor a JSON object. */
  other(text: string): void;
  /** A line has passed the limit. Only its start is given; the rest is skipped. */
  overflow(head: string): void;
  overflowEnd(tail: string): void;
}

/** Reads a stream of JSON lines and frames, in either direction. */
export class MessageReader {
  /** Off for a peer that is known to write only JSON, whose lines may have any fields. */
  readsFrames = true;
  readonly #idKey: string;
  readonly #maxBytes: number;
  readonly #handler: MessageHandler;
  readonly #lines: LineFramer;
  #frame: FrameBody | undefined;
  /** Set from a bad frame to the next message. What comes between is payload, and is never shown. */
  #skipping = false;

  constructor(idKey: string, maxBytes: number, handler: MessageHandler) {
    this.#idKey = idKey;
    this.#maxBytes = maxBytes;
    this.#handler = handler;
    this.#lines = new LineFramer(maxBytes, {
      line: (text) => this.#readLine(text),
      overflow: (head) => {
        this.#skipping &&= !startsMessage(head);
        if (!this.#skipping) handler.overflow(head);
      },
      overflowEnd: (tail) => {
        if (!this.#skipping) handler.overflowEnd(tail);
      },
    });
  }

  /** As `push`, for a chunk that nothing else will look at: it may be left empty. */
  consume(chunk: Buffer): void {
    const use = this.push(chunk);
    if (use === 'copied' || (!use && chunk.length >= FULL_READ_BYTES)) free(chunk);
  }

  /**
   * The reader may write to `chunk`. Says what became of the bytes of frames in it: all were
   * `copied`, or a value may `share` some. Gives `undefined` for a chunk that has only lines.
   */
  push(chunk: Buffer): 'copied' | 'shared' | undefined {
    const chunks = [chunk];
    let use: 'copied' | 'shared' | undefined;
    for (let rest; (rest = chunks.pop());) {
      const frame = this.#frame;
      const used = frame ? Math.min(frame.missing, rest.length) : this.#lines.push(rest);
      if (used < rest.length) chunks.push(rest.subarray(used));
      const outcome = frame?.add(rest.subarray(0, used));
      if (frame) use ??= 'copied';
      if (!frame || !outcome) continue;
      this.#frame = undefined;
      if ('body' in outcome) {
        this.#handler.frame(frame.header, outcome.body);
        if (outcome.isBorrowed) giveBack(outcome.body);
        else use = 'shared';
      } else {
        this.#skip(frame.header, 'damaged');
        chunks.push(outcome.unread);
      }
    }
    return use;
  }

  /** The stream has ended. A last line may lack its newline; an unfinished frame is dropped. */
  end(): void {
    this.#lines.flush();
    this.#frame = undefined;
  }

  #readLine(text: string): void {
    if (this.#skipping && !startsMessage(text)) return;
    const fields = parseObject(text);
    if (this.#skipping && fields?.[this.#idKey] === undefined) return;
    this.#skipping = false;
    if (!fields) {
      if (text.trim() !== '') this.#handler.other(text);
      return;
    }
    const length = fields[LENGTH_KEY];
    if (length === undefined || !this.readsFrames) this.#handler.message(fields, text);
    else if (typeof length !== 'number' || !Number.isInteger(length) || length < 0)
      this.#skip(fields, 'damaged');
    else if (length > this.#maxBytes) this.#skip(fields, 'too-large');
    else {
      this.#frame = new FrameBody(fields, length);
      this.#lines.stop();
    }
  }

  #skip(header: UnknownRecord, problem: 'too-large' | 'damaged'): void {
    this.#skipping = true;
    this.#handler.badFrame(header, problem);
  }
}

function startsMessage(text: string): boolean {
  return text.startsWith('{"') && text[2] !== '\0';
}
