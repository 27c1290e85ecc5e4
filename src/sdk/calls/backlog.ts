import { type Linked, LinkedList } from '../../core/linked-list.js';

/** Roughly the memory that a waiting call holds besides its request. */
const OVERHEAD_BYTES = 2048;

/** One item's place in a backlog. */
export class Place<Item> implements Linked<Place<Item>> {
  readonly item: Item;
  readonly bytes: number;
  previous: Place<Item> | undefined;
  next: Place<Item> | undefined;

  constructor(item: Item, bytes: number) {
    this.item = item;
    this.bytes = bytes;
  }
}

/** A first-in, first-out queue that knows its weight. Any item can leave it in constant time. */
export class Backlog<Item> {
  readonly #places = new LinkedList<Place<Item>>();
  #bytes = 0;

  get bytes(): number {
    return this.#bytes;
  }

  push(item: Item, bytes: number): Place<Item> {
    const place = new Place(item, bytes + OVERHEAD_BYTES);
    this.#places.push(place);
    this.#bytes += place.bytes;
    return place;
  }

  shift(): Item | undefined {
    const { first } = this.#places;
    if (first) this.remove(first);
    return first?.item;
  }

  /** Says whether the item was still waiting. */
  remove(place: Place<Item>): boolean {
    if (!this.#places.remove(place)) return false;
    this.#bytes -= place.bytes;
    return true;
  }
}
