import { isDeepStrictEqual } from 'node:util';
import { outcomeOf } from './checks/errors.js';
import { MOST_CALLS, Told } from './checks/journal.js';
import { ATTEMPT_MS, DEADLINE_MS } from './limits.js';
import { bytesOf } from './plugins/content.js';

const UNSENT = new Set(['not_sent', 'unavailable', 'stopped']);

/** Makes calls, and checks how each one ends. */
export class Calls {
  made = 0;
  open = 0;
  outcomes = {};
  /** Successes, by method. */
  methods = { echo: 0, reverse: 0, relay: 0, slowDown: 0 };
  latestMs = 0;
  /** Failures that were not judged, as the host was starved or paused. */
  excused = 0;
  /** What each caller was told, by id. It is kept off the heap. */
  #told = new Uint8Array(MOST_CALLS);

  constructor({ manager, clock, problems, standings, random }) {
    Object.assign(this, { manager, clock, problems, standings, random });
  }

  get told() {
    return this.#told.subarray(0, this.made + 1);
  }

  /**
   * Gives `{ outcome, reply, failure }`. With `judged`, the call must succeed if `name` is well.
   * A call with `once` is not idempotent, and `bytes` is the length of the bytes for `reverse`.
   */
  async make(name, plan = {}) {
    const { method = 'echo', timeout = DEADLINE_MS, mood, delayMs, signal, isPaced } = plan;
    const { once = this.random.int(2) === 0 } = plan;
    const { clock, problems } = this;
    const id = ++this.made;
    const request = { id, once, mood, delayMs, bytes: plan.bytes && bytesOf(id, plan.bytes) };
    const standing = this.standings[name];
    const pacedNumber = isPaced ? standing.nextPaced() : undefined;
    // A group cannot repeat a non-idempotent call that a member has lost.
    const needed = plan.judged && (once ? [standing, ...standing.members] : [standing]);
    const isJudged = needed && needed.every((one) => one.isWell);
    if (isJudged) for (const one of needed) one.open++;
    const start = clock.now();
    const { lostMs } = clock;
    let outcome = 'success';
    let reply, failure;
    this.open++;
    try {
      const options = { method, idempotent: !once, timeout, signal };
      reply = await this.manager.execute(name, request, options);
      if (name === 'mcp') reply = reply?.structuredContent;
      this.#checkReply(name, method, request, reply);
      standing?.succeeded(pacedNumber);
    } catch (error) {
      outcome = outcomeOf(error, { name, signal, problems });
      failure = `${error.code} ${error.message}`;
    }
    this.open--;
    this.outcomes[outcome] = (this.outcomes[outcome] ?? 0) + 1;
    this.latestMs = Math.max(this.latestMs, clock.now() - start - timeout);
    // An attempt that times out before the host has seen the worker exit is no crash to the host.
    if (mood === 'crash') {
      const wallMs = clock.now() - start + clock.lostMs - lostMs;
      this.#told[id] = wallMs < ATTEMPT_MS ? Told.crashedWorkers : Told.crashedSlowly;
    } else if (once && !failure) this.#told[id] = Told.succeeded;
    else if (once) this.#told[id] = UNSENT.has(outcome) ? Told.didNotRun : Told.mayHaveRun;
    if (isJudged) {
      for (const one of needed) one.open--;
      if (failure && clock.excuses(lostMs)) this.excused++;
      else standing.judge(isPaced, failure);
    }
    return { outcome, reply, failure };
  }

  many(count, name, plan) {
    return Promise.all(Array.from({ length: count }, () => this.make(name, plan)));
  }

  #checkReply(name, method, { id, bytes }, reply) {
    this.methods[method]++;
    if (reply?.id !== id) this.problems.add(`a call to ${name} got a reply that was not its own`);
    else if (method === 'relay' && reply.relayed?.id !== id)
      this.problems.add(`a callback from ${name} got a reply that was not its own`);
    else if (bytes && !isDeepStrictEqual(reply.bytes, Buffer.from(bytes).reverse()))
      this.problems.add(`bytes to or from ${name} were changed on the way`);
  }
}
