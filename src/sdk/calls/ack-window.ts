import type { Encoded } from '../../wire/messages/write.js';
import type { ItemLines } from './item-lines.js';
import type { ItemSink } from './item-pump.js';

/** No caller can make a plugin hold more of one stream than this. */
const MAX_WINDOW_BYTES = 4 * 1024 * 1024;
/** What an item counts for besides its value, so that empty items fill the window too. */
const ITEM_OVERHEAD_BYTES = 40;

/** Sends one stream's items on a shared pipe, no more than a window ahead of the acknowledgements. */
export class AckWindow implements ItemSink<Encoded | undefined> {
  readonly #lines: ItemLines;
  /** The sizes of the unacknowledged items, oldest first. */
  readonly #sizes: number[] = [];
  #room: number;
  #onRoom: (() => void) | undefined;

  constructor(bytes: number, lines: ItemLines) {
    this.#room = Math.min(bytes, MAX_WINDOW_BYTES);
    this.#lines = lines;
  }

  send(item: Encoded | undefined): boolean {
    const size = (item?.length ?? 0) + ITEM_OVERHEAD_BYTES;
    this.#lines.add(item);
    this.#sizes.push(size);
    return (this.#room -= size) > 0;
  }

  /** Writes the items that are still held, and gives the number of all items. */
  finish(): number {
    this.#lines.flush();
    return this.#lines.count;
  }

  whenRoom(callback: () => void): void {
    this.#onRoom = callback;
  }

  /** The caller has read this many more items. */
  acknowledge(count: number): void {
    for (const size of this.#sizes.splice(0, count)) this.#room += size;
    if (this.#room <= 0) return;
    const onRoom = this.#onRoom;
    this.#onRoom = undefined;
    onRoom?.();
  }
}
