import { ErrorCode } from '../core/error-code.js';
import { ConfigError, type ConfigProblem } from '../core/errors.js';
import { type ConfigDocument, formatPath, lineOf, type Path } from './document.js';
import type { Redact } from './redactor.js';

/** Reports a problem at a key of the plugin, such as `auth.token`. */
export type Report = (key: string, message: string, code?: ErrorCode) => void;

/** Collects what is wrong with one document, so that all of it is reported at once. */
export class Findings {
  readonly warnings: string[] = [];
  readonly #document: ConfigDocument;
  readonly #problems = new Map<string, ConfigProblem>();
  #redact: Redact = (text) => text;
  #asWritten = (at: Path) => at;

  constructor(document: ConfigDocument) {
    this.#document = document;
  }

  /** Masks secrets in all later messages, some of which quote a name or a path. */
  redactWith(redact: Redact): void {
    this.#redact = redact;
  }

  /** For a document that has been rewritten: `asWritten` gives the place that the user wrote. */
  relocateWith(asWritten: (at: Path) => Path): void {
    this.#asWritten = asWritten;
  }

  /** Keeps only a key's first problem: the bad value is dropped, which causes any later problems. */
  problem(found: Path, message: string, code: ErrorCode = codeFor(found)): void {
    const at = this.#asWritten(found);
    if (at.some((_, index) => this.has(at.slice(0, index + 1)))) return;
    const path = formatPath(at);
    const line = lineOf(this.#document, at);
    this.#problems.set(path, { code, path, line, message: this.#redact(message) });
  }

  /** Takes out the problems at `paths`, so that they do not fail the document. */
  withdraw(paths: Path[]): ConfigProblem[] {
    return paths.flatMap((at) => {
      const path = formatPath(this.#asWritten(at));
      const problem = this.#problems.get(path);
      this.#problems.delete(path);
      return problem ?? [];
    });
  }

  has(at: Path): boolean {
    return this.#problems.size > 0 && this.#problems.has(formatPath(this.#asWritten(at)));
  }

  warn(found: Path, message: string): void {
    const at = this.#asWritten(found);
    const { label } = this.#document;
    const line = lineOf(this.#document, at);
    const place = line ? `${label}:${line}` : label;
    this.warnings.push(`${place}: ${formatPath(at)}: ${this.#redact(message)}`);
  }

  throwIfAny(): void {
    if (this.#problems.size === 0) return;
    const problems = [...this.#problems.values()].sort((a, b) => (a.line ?? 0) - (b.line ?? 0));
    throw new ConfigError(problems, this.#document.label);
  }
}

function codeFor(path: Path): ErrorCode {
  const [parent, key] = [path.at(-2), path.at(-1)];
  if (key === 'name' && path.length <= 3) return ErrorCode.InvalidName;
  if (key === 'transport') return ErrorCode.UnsupportedTransport;
  if (parent === 'auth' && key === 'method') return ErrorCode.UnsupportedAuthMethod;
  return ErrorCode.InvalidConfig;
}
