import { ErrorCode } from '../../core/error-code.js';
import type { UnknownRecord } from '../../core/records.js';
import { isHopHeader } from '../../wire/headers.js';
import { fold, isPlainObject, isUnset, type Path, writtenKeyOf } from '../document.js';
import type { Findings } from '../findings.js';
import { coerceScalar } from '../normalise/scalars.js';
import { ValueProblem } from '../normalise/variables.js';
import { schemaAt, type SchemaNode } from '../schema.js';
import type { PluginOnlyKey } from '../types/mcp-types.js';
import { ignoredInEntry, isForeignAuth, shownKey } from './foreign-keys.js';

const PLUGIN_ONLY: Record<PluginOnlyKey, true> = {
  name: true,
  type: true,
  transport: true,
  protocol: true,
  endpoint: true,
  executable: true,
  work_dir: true,
  module: true,
  http: true,
  grpc: true,
  handshake: true,
};

/** The keys that mean the same in an entry and in a plugin. */
const SHARED = Object.fromEntries(
  Object.entries(schemaAt('plugins').properties ?? {}).filter(([key]) => !(key in PLUGIN_ONLY)),
);

/** Editors have several names for each of these two keys. If an entry has more than one, the first listed wins. */
const URL_KEYS = ['httpUrl', 'url', 'serverUrl'];
const TYPE_KEYS = ['type', 'transportType', 'transport'];

/** The keys whose values lose the spaces that pasting leaves around them. */
const PASTED = new Set(['command', ...URL_KEYS]);

const OWN_KEYS = ['command', 'cwd', 'headers', 'disabled', ...URL_KEYS, ...TYPE_KEYS];
const KNOWN = { ...Object.fromEntries(OWN_KEYS.map((key) => [key, {}])), ...SHARED };
const BY_FOLDED = new Map(Object.keys(KNOWN).map((key) => [fold(key), key]));

/** The key that each `type` needs. */
const ADDRESS_OF_TYPE = new Map([
  ['stdio', 'command'],
  ['local', 'command'],
  ['http', 'url'],
  ['streamablehttp', 'url'],
]);

const OLD_SSE =
  "the old SSE transport is not supported; set the type to http, and use the server's Streamable HTTP address, which often ends in /mcp in place of /sse";

/** A `command` that wrongly holds arguments: a launcher and a word, or any program and a flag. */
const COMMAND_LINE = /^(npx|uvx?|node|python3?|docker|bunx?|deno|pnpm|pipx|env)\s+\S|\s--?\w+\b/;

/** One entry of `mcpServers`, rewritten as a plugin. The normaliser then checks its values. */
export class ServerEntry {
  readonly plugin: UnknownRecord;
  /** The keys with problems that matter only if the server is to run. */
  readonly obstacles: Path[] = [];
  readonly #at: Path;
  readonly #findings: Findings;
  readonly #values = new Map<string, unknown>();
  #urlKey = 'url';

  /** `at` is the entry's path, which ends with its name. */
  constructor(written: UnknownRecord, at: Path, findings: Findings) {
    this.#at = at;
    this.#findings = findings;
    for (const [key, value] of Object.entries(written)) this.#take(key, value);
    this.plugin = {
      // A server's name is taken literally, so `${` is escaped from variable expansion.
      name: String(at.at(-1)).split('${').join('$${'),
      protocol: 'mcp',
      ...this.#address(),
      work_dir: this.#values.get('cwd'),
      ...Object.fromEntries([...this.#values].filter(([key]) => key in SHARED)),
      ...this.#auth(),
      ...(this.#scalar('disabled', { type: 'boolean' }) === true && { enabled: false }),
    };
  }

  /** Where the user wrote what is at `path` in the plugin. */
  writtenPath([key, ...rest]: Path): Path {
    if (key === undefined || key === 'name') return this.#at;
    if (key === 'auth' && this.#values.has('headers')) {
      if (rest[0] === 'headers') return [...this.#at, ...rest];
      if (!this.#values.has('auth')) return [...this.#at, 'headers'];
    }
    const renamed: UnknownRecord = {
      executable: 'command',
      work_dir: 'cwd',
      endpoint: this.#urlKey,
    };
    return [...this.#at, (renamed[key] as string | undefined) ?? key, ...rest];
  }

  #take(written: string, value: unknown): void {
    const key = BY_FOLDED.get(fold(written));
    const at = [...this.#at, shownKey(written)];
    if (key === undefined || (key === 'auth' && isForeignAuth(value))) {
      this.#findings.warn(at, ignoredInEntry(written, KNOWN));
    } else if (this.#values.has(key)) {
      this.#findings.problem(at, `duplicate key: it is ${key} again; keep one`);
    } else {
      const given = typeof value === 'string' && PASTED.has(key) ? value.trim() : value;
      if (!isUnset(given)) this.#values.set(key, given);
    }
  }

  #address(): UnknownRecord {
    this.#urlKey = this.#firstOf(URL_KEYS) ?? 'url';
    const [command, url] = [this.#values.get('command'), this.#values.get(this.#urlKey)];
    const needed = this.#neededByType();
    if (needed === undefined && command === undefined && url === undefined) {
      this.#obstruct('command', 'is missing; set it, or set url', ErrorCode.MissingExecutable);
    } else if (command !== undefined && url !== undefined) {
      const unused = needed === 'url' ? 'command' : this.#urlKey;
      if (needed) this.#findings.warn([...this.#at, unused], 'has no effect with this type');
      else this.#obstruct(unused, 'cannot stand beside command; remove one of them, or set type');
    }
    if (needed === 'url' || (needed === undefined && command === undefined && url !== undefined))
      return { transport: 'http', endpoint: url };
    if (typeof command !== 'string' || !isCommandLine(command))
      return { transport: 'exec', executable: command };
    this.#obstruct('command', 'holds arguments; name only the program, and list the rest in args');
    return { transport: 'exec' };
  }

  #neededByType(): string | undefined {
    const key = this.#firstOf(TYPE_KEYS);
    const type = key && (this.#scalar(key, { type: 'string' }) as string | undefined);
    if (!key || !type) return undefined;
    const word = fold(type.trim());
    const needed = ADDRESS_OF_TYPE.get(word);
    if (needed === undefined) {
      const message = word === 'sse' ? OLD_SSE : 'unknown value; use stdio or http';
      this.#obstruct(key, message, ErrorCode.UnsupportedTransport);
    }
    return needed;
  }

  #auth(): UnknownRecord | undefined {
    const [headers, auth = {}] = [this.#sendableHeaders(), this.#values.get('auth')];
    if (isPlainObject(headers) && Object.keys(headers).length === 0) this.#values.delete('headers');
    if (!this.#values.has('headers') || !isPlainObject(auth)) return undefined;
    if (writtenKeyOf(auth, 'headers') !== undefined) {
      this.#findings.problem(
        [...this.#at, 'headers'],
        'cannot stand beside auth.headers; keep one',
      );
      return undefined;
    }
    const method = writtenKeyOf(auth, 'method') === undefined && { method: 'custom' };
    return { auth: { ...method, ...auth, headers } };
  }

  /** Vendors' samples often set `Content-Type`, which is an error under a plugin's `auth`. */
  #sendableHeaders(): unknown {
    const headers = this.#values.get('headers');
    if (!isPlainObject(headers)) return headers;
    const sendable = Object.entries(headers).filter(([name]) => {
      if (!isHopHeader(name.toLowerCase())) return true;
      this.#findings.warn([...this.#at, 'headers', name], 'is ignored, as the transport sets it');
      return false;
    });
    return Object.fromEntries(sendable);
  }

  #firstOf(keys: string[]): string | undefined {
    const [first, ...others] = keys.filter((key) => this.#values.has(key));
    for (const other of others) {
      if (first === undefined || this.#values.get(other) === this.#values.get(first)) continue;
      this.#findings.warn([...this.#at, other], `is ignored, as ${first} is set; remove it`);
    }
    return first;
  }

  #scalar(key: string, node: SchemaNode): unknown {
    if (!this.#values.has(key)) return undefined;
    try {
      return coerceScalar(this.#values.get(key), node, true);
    } catch (error) {
      if (!(error instanceof ValueProblem)) throw error;
      this.#findings.problem([...this.#at, key], error.message, ErrorCode.InvalidConfig);
      return undefined;
    }
  }

  #obstruct(key: string, message: string, code?: ErrorCode): void {
    const at = [...this.#at, key];
    this.#findings.problem(at, message, code);
    this.obstacles.push(at);
  }
}

/** A path, such as `/opt/my -tools/server`, may hold spaces. So may a variable's message. */
function isCommandLine(command: string): boolean {
  return COMMAND_LINE.test(command) && !/^([./~$]|\w:)/.test(command);
}
