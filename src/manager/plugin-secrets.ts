import { inspect } from 'node:util';
import type { ResolvedPluginConfig } from '../config/resolved-types.js';
import { type Redact, redactorOf, secretsOfPlugin } from '../config/secrets.js';

/**
 * Keeps one plugin's secrets out of what it says. It remembers the config before the present one
 * too, because an instance that is draining, or has failed its gate, still holds that one's.
 */
export class PluginSecrets {
  #generations: string[][] = [];
  #redact: Redact | undefined;

  readonly redact: Redact = (text) => this.#redact?.(text) ?? text;

  learn(config: ResolvedPluginConfig): void {
    const secrets = secretsOfPlugin(config).filter((secret): secret is string => Boolean(secret));
    if (secrets.length === 0) return;
    const others = this.#generations.filter((known) => known.join('\n') !== secrets.join('\n'));
    this.#generations = [secrets, ...others.slice(0, 2)];
    this.#redact = redactorOf(this.#generations.flat());
  }

  /** An error from elsewhere, unless printing it would show a secret. */
  safeCause(cause: unknown): unknown {
    if (!this.#redact || cause === undefined) return cause;
    try {
      const printed = inspect(cause, { depth: 8, breakLength: Infinity });
      return this.#redact(printed) === printed ? cause : undefined;
    } catch {
      return undefined;
    }
  }
}
