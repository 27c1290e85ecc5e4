export interface Tracked {
  /** Belongs to `InFlight`; -1 while it is not tracked. */
  flightIndex: number;
}

/** Work that is under way, and can be waited for. Each item knows its place, so no hashing. */
export class InFlight<Item extends Tracked> {
  readonly #items: Item[] = [];
  #emptied: Promise<void> | undefined;
  #onEmpty: (() => void) | undefined;

  get size(): number {
    return this.#items.length;
  }

  add(item: Item): void {
    item.flightIndex = this.#items.push(item) - 1;
  }

  remove(item: Item): void {
    const index = item.flightIndex;
    if (index === -1) return;
    const last = this.#items.pop() as Item;
    if (last !== item) {
      this.#items[index] = last;
      last.flightIndex = index;
    }
    item.flightIndex = -1;
    if (this.#onEmpty && this.#items.length === 0) this.#onEmpty();
  }

  list(): Item[] {
    return [...this.#items];
  }

  async emptied(): Promise<void> {
    if (this.#items.length === 0) return;
    await (this.#emptied ??= new Promise((resolve) => {
      this.#onEmpty = () => {
        this.#emptied = this.#onEmpty = undefined;
        resolve();
      };
    }));
  }
}
