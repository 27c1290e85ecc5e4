import { isDeepStrictEqual } from 'node:util';
import { outcomeOf } from './checks/errors.js';
import { DEADLINE_MS } from './limits.js';
import { itemOf } from './plugins/content.js';

const fromMcp = ({ progress, result }) =>
  result?.structuredContent ?? { id: Number(progress.message), n: progress.progress - 1 };

/** Reads streams, and checks that none has a gap, a repeat or a false end. */
export class Streams {
  made = 0;
  open = 0;
  items = 0;
  complete = 0;
  /** Streams that threw after their first item. */
  cut = 0;
  /** How the wait for the first item ended, by outcome. */
  starts = {};

  constructor({ manager, clock, problems, standings }) {
    Object.assign(this, { manager, clock, problems, standings });
  }

  /** Gives `{ read, failure }`: how many items came, and what the stream threw. */
  async read(name, { items, pauseMs, lie, leaveAfter, timeout = DEADLINE_MS, signal, onOpen }) {
    const { clock, problems } = this;
    const id = ++this.made;
    const standing = this.standings[name];
    const calm = standing?.calm;
    const { lostMs } = clock;
    const options = { method: 'count', idempotent: id % 2 === 0, timeout, signal };
    let outcome = 'success';
    let read = 0;
    let failure;
    this.open++;
    try {
      for await (const item of this.manager.stream(name, { id, items, pauseMs, lie }, options)) {
        this.#checkItem(name, name === 'mcp' ? fromMcp(item) : item, id, read);
        if (++read === 1) onOpen?.();
        if (read === leaveAfter) break;
      }
      if (read !== leaveAfter) this.complete++;
      if (read !== leaveAfter && read !== items) {
        const how = lie ? ` (${lie})` : '';
        problems.add(
          `a stream from ${name} had a false end, after ${read} of ${items} items${how}`,
        );
      }
    } catch (error) {
      const ending = outcomeOf(error, { name, signal, problems });
      failure = `${error.code} ${error.message}`;
      if (read === 0) outcome = ending;
      else this.cut++;
    }
    this.open--;
    this.items += read;
    this.starts[outcome] = (this.starts[outcome] ?? 0) + 1;
    const isExcused = failure && clock.excuses(lostMs);
    if (standing && standing.calm === calm && !isExcused)
      standing.streams.add(failure && `${failure} (last fault: ${standing.lastFault})`);
    return { read, failure };
  }

  #checkItem(name, item, id, n) {
    if (item?.id !== id) this.problems.add(`a stream from ${name} had an item of another`);
    else if (item.n !== n)
      this.problems.add(`a stream from ${name} had a ${item.n > n ? 'gap' : 'repeat'}`);
    // MCP's progress reports and the liars' items have no bytes.
    else if (name !== 'mcp' && !name.startsWith('liar') && !isDeepStrictEqual(item, itemOf(id, n)))
      this.problems.add(`an item from ${name} was changed on the way`);
  }
}
