import { ErrorCode, PluginError } from 'plugyard';

/** How late a call may settle. The host shares its cores with plugins that keep being restarted. */
export const SLACK_MS = 500;

const CODES = new Set(Object.values(ErrorCode));
const MOODS = ['slow', 'slow', 'busy', 'refuse', 'throw'];
const [NOT_ONCE, SUCCEEDED, DID_NOT_RUN, MAY_HAVE_RUN] = [0, 1, 2, 3];

/** Makes calls, and checks how each one ends. */
export class Calls {
  made = 0;
  open = 0;
  outcomes = {};
  latestMs = 0;
  /** What the caller of each non-idempotent call was told, by id. It is kept off the heap. */
  #told = new Uint8Array(2 ** 27);

  constructor(manager, problems, random) {
    Object.assign(this, { manager, problems, random });
  }

  async make(
    name,
    { mood = this.random.int(100) === 0 ? this.random.pick(MOODS) : undefined, signal } = {},
  ) {
    const id = ++this.made;
    const once = id % 2 === 0;
    const timeout = this.random.pick([1000, 1000, 1000, 100]);
    const start = performance.now();
    let outcome = 'success';
    let told = SUCCEEDED;
    this.open++;
    try {
      const reply = await this.manager.execute(
        name,
        { id, once, mood },
        { idempotent: !once, timeout, signal },
      );
      if (reply?.id !== id) this.problems.add(`a call to ${name} got a reply that was not its own`);
    } catch (error) {
      const cancelled = signal?.aborted && error === signal.reason;
      if (!cancelled && !(error instanceof PluginError && CODES.has(error.code))) {
        this.problems.add(`a call to ${name} got an error with no code: ${error?.stack}`);
      }
      outcome = cancelled ? 'cancelled' : error.failureClass;
      told = ['not_sent', 'unavailable', 'stopped'].includes(outcome) ? DID_NOT_RUN : MAY_HAVE_RUN;
    }
    this.open--;
    this.#told[id] = once ? told : NOT_ONCE;
    this.outcomes[outcome] = (this.outcomes[outcome] ?? 0) + 1;
    this.latestMs = Math.max(this.latestMs, performance.now() - start - timeout);
    return outcome;
  }

  /** Lays what callers were told beside the plugins' own records. */
  checkAgainst(journalText) {
    const runs = new Uint8Array(this.made + 1);
    for (const [id] of journalText.matchAll(/\d+/g)) runs[id]++;
    const count = (test) =>
      runs.reduce((sum, times, id) => sum + Number(test(times, this.#told[id])), 0);
    const findings = {
      'ran twice': count((times) => times > 1),
      'succeeded without running': count((times, told) => told === SUCCEEDED && times === 0),
      'ran, though its caller was told that it had not': count(
        (times, told) => told === DID_NOT_RUN && times > 0,
      ),
    };
    for (const [what, calls] of Object.entries(findings)) {
      if (calls > 0) this.problems.add(`${calls} times, a non-idempotent call ${what}`);
    }
  }
}
