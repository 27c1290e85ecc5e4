import { ITEM_KEY, ITEMS_KEY } from '../../wire/messages/parts.js';
import { type Encoded, type Message, messageWith } from '../../wire/messages/write.js';

/** Long enough to spread a line's cost, and short enough that the host reads while we write. */
const LINE_LENGTH = 16 * 1024;
/** A UTF-16 unit takes at most this many bytes on the wire. */
const BYTES_A_UNIT = 3;
/** Room for the rest of a line: the first item's number, the list's key and the brackets. */
const ENVELOPE_LENGTH = 32;

interface ItemLinesOptions {
  /** The opening brace and the request's id. */
  start: string;
  resultKey: string;
  /** The host's `max_message_bytes`, or `undefined` if it has not said. */
  maxBytes: number | undefined;
  write: (message: Message) => void;
}

/** Numbers the items of one stream, and joins the small items of one tick into few lines. */
export class ItemLines {
  /** How many items have been added. */
  count = 0;
  readonly #start: string;
  readonly #resultKey: string;
  readonly #write: ItemLinesOptions['write'];
  /** The most that the values of one line may take, so that no host refuses the line for its size. */
  readonly #maxLength: number;
  #values = '';
  #held = 0;

  constructor({ start, resultKey, maxBytes = 0, write }: ItemLinesOptions) {
    this.#start = `${start},"${ITEM_KEY}":`;
    this.#resultKey = resultKey;
    this.#write = write;
    const room = maxBytes / BYTES_A_UNIT - this.#start.length - ENVELOPE_LENGTH;
    this.#maxLength = Math.min(LINE_LENGTH, room);
  }

  add(item: Encoded | undefined): void {
    const isJson = typeof item === 'string';
    if (!isJson || this.#values.length + item.length >= this.#maxLength) this.flush();
    this.count++;
    if (!isJson) this.#write(messageWith(`${this.#start}${this.count - 1}`, this.#resultKey, item));
    else if (this.#held++ > 0) this.#values += `,${item}`;
    else {
      this.#values = item;
      process.nextTick(this.flush);
    }
  }

  readonly flush = (): void => {
    const [values, held] = [this.#values, this.#held];
    if (held === 0) return;
    this.#values = '';
    this.#held = 0;
    const start = `${this.#start}${this.count - held}`;
    this.#write(
      held === 1
        ? messageWith(start, this.#resultKey, values)
        : messageWith(start, ITEMS_KEY, `[${values}]`),
    );
  };
}
