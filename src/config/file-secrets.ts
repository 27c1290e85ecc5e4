import { MASK, type Redact, redactorOf } from './redactor.js';

/** The secrets that `${file:PATH}` put into one plugin or a whole config, and an MCP server's inline secrets. */
export class FileSecrets {
  readonly contents = new Set<string>();
  readonly #maskedByValue = new Map<string, string>();
  #redact: Redact | undefined;

  /** Records a value, given as its parts in order. */
  add(parts: { text: string; from: string }[]): void {
    const masked = parts.map(({ text, from }) => (from === 'file' && text ? MASK : text));
    this.#maskedByValue.set(parts.map(({ text }) => text).join(''), masked.join(''));
    for (const { text, from } of parts) if (from === 'file') this.contents.add(text);
    this.#redact = undefined;
  }

  /** Records a secret that was written in the config itself. */
  addInline(secret: string): void {
    this.contents.add(secret);
    this.#redact = undefined;
  }

  /** Masks the files' content in any text. In a whole value, even a short content is masked. */
  readonly mask: Redact = (text) => {
    if (this.contents.size === 0) return text;
    this.#redact ??= redactorOf([...this.contents]);
    return this.#maskedByValue.get(text) ?? this.#redact(text);
  };
}

const NONE = new FileSecrets();

/** Kept beside the resolved objects, which custom factories see and reloads compare. */
const byConfig = new WeakMap<object, FileSecrets>();

export function setFileSecrets(resolved: object, secrets: FileSecrets): void {
  if (secrets.contents.size > 0) byConfig.set(resolved, secrets);
}

/** The secrets from files in a resolved plugin, or in a whole resolved config. */
export function fileSecretsOf(resolved: object): FileSecrets {
  return byConfig.get(resolved) ?? NONE;
}
