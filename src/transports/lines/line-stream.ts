import type { ErrorCode } from '../../core/error-code.js';
import type { Exchange } from '../../core/exchange.js';
import { Fault } from '../../core/fault.js';
import type { UnknownRecord } from '../../core/records.js';
import { Inbox, WINDOW_BYTES } from '../../core/streams/inbox.js';
import { faultOfReply, readErrorReply, UNREAD_STREAM } from '../../wire/error-reply.js';

/** The two sides need not count bytes alike, so a plugin is stopped only well past its window. */
const MAX_UNREAD_BYTES = 4 * WINDOW_BYTES;

const UNASKED_STREAM = faultOfReply(UNREAD_STREAM);

/** One stream on a line channel. It checks that every item arrives, and that the window is kept. */
export class LineStream {
  /** Whether the plugin has shown that it knows streams, and so knows `cancel`. */
  isUnderstood = false;
  readonly #exchange: Exchange;
  readonly #code: ErrorCode;
  readonly #inbox: Inbox;
  #count = 0;

  /** `code` is the transport's. */
  constructor(exchange: Exchange, code: ErrorCode, acknowledge: (count: number) => void) {
    this.#exchange = exchange;
    this.#code = code;
    this.#inbox = new Inbox(exchange, acknowledge);
  }

  /** With a `fault`, the item's value could not be read. */
  item(number: unknown, value: unknown, bytes: number, fault: Fault | undefined): void {
    this.isUnderstood = true;
    if (!this.#exchange.wantsStream) this.abort(UNASKED_STREAM);
    else if (fault) this.abort(fault);
    else if (number !== this.#count) this.abort(this.#gap());
    else if (this.#inbox.unreadBytes > MAX_UNREAD_BYTES)
      this.abort(this.#fault('it sent far more than stream_window; it must wait for acks'));
    else {
      this.#count++;
      this.#inbox.push(value, bytes);
    }
  }

  /** A line with several items, of which the first has the number `first`. */
  items(first: unknown, values: unknown, bytes: number): void {
    if (!Array.isArray(values) || values.length === 0) {
      this.item(first, undefined, 0, this.#fault('items must be a list of one or more values'));
      return;
    }
    const share = Math.ceil(bytes / values.length);
    for (let i = 0; i < values.length && !this.#inbox.ending; i++)
      this.item(i === 0 ? first : this.#count, values[i], share, undefined);
  }

  /** The plugin's last message, which is an error or has the `count` of its items. */
  end(count: unknown, reply: UnknownRecord): void {
    const error = readErrorReply(reply);
    if (error) this.fail(faultOfReply(error));
    else if (!this.#exchange.wantsStream) this.fail(UNASKED_STREAM);
    else if (count === this.#count) this.#inbox.end();
    else if (typeof count === 'number') this.fail(this.#gap());
    else this.fail(this.#fault('the stream ended with no count of its items in stream_end'));
  }

  fail(fault: Fault): void {
    this.#inbox.fail(fault);
  }

  /** Fails a stream that the plugin is still sending, and cancels it there. */
  abort(fault: Fault): void {
    this.#inbox.abort(fault);
  }

  #gap(): Fault {
    return this.#fault(
      `the stream lost its order after ${this.#count} items; number them from 0, and keep other output out of their lines`,
    );
  }

  #fault(message: string): Fault {
    return new Fault(this.#code, 'failed', message);
  }
}
