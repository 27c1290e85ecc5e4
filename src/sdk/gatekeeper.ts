import { createHash, timingSafeEqual } from 'node:crypto';
import type { TextMap } from '../core/plugin.js';
import type { ErrorReply } from '../wire/error-reply.js';
import {
  authHeaders,
  CREDENTIAL_KEYS,
  type Credentials,
  isHopHeader,
  UNAUTHENTICATED,
} from '../wire/headers.js';
import { VALUES_HEADER, VALUES_METADATA } from '../wire/packed-calls.js';
import { invalidOption } from './failures.js';
import type { NetworkOptions } from './options.js';

const OWN_HEADERS = new Set(['x-request-id', 'x-attempt', VALUES_HEADER, VALUES_METADATA]);

const REFUSED: ErrorReply = {
  message: 'the credentials are missing or wrong',
  code: UNAUTHENTICATED,
  kind: 'refused',
};

/** Digests all have the same length, so comparing digests does not leak the secret's length. */
const digest = (text: string) => createHash('sha256').update(text).digest();

/** Checks callers' credentials in constant time, and hides the credentials from the plugin. */
export class Gatekeeper {
  readonly #expected: Map<string, Buffer>;

  constructor({ auth = { method: 'none' }, tls }: Pick<NetworkOptions, 'auth' | 'tls'>) {
    const credentials: Credentials = auth;
    if (!Object.hasOwn(CREDENTIAL_KEYS, auth.method)) {
      throw invalidOption(`auth.method must be one of: ${Object.keys(CREDENTIAL_KEYS).join(', ')}`);
    }
    const headers = Object.entries(authHeaders(credentials));
    // An unset variable must not leave the server open to anyone.
    const missing = CREDENTIAL_KEYS[auth.method].find(
      (key) => !credentials[key] || headers.length === 0,
    );
    if (missing) throw invalidOption(`auth.${missing} is missing or empty`);
    if (headers.some(([, value]) => !value)) throw invalidOption('auth.headers has an empty value');
    if (auth.method === 'mtls' && !tls?.ca)
      throw invalidOption('mtls needs tls: { cert, key, ca }');
    if (tls && (!tls.cert || !tls.key)) throw invalidOption('tls needs cert and key, as PEM');
    this.#expected = new Map(headers.map(([name, value]) => [name, digest(value)]));
  }

  /** Whether callers need no credential headers. */
  get open(): boolean {
    return this.#expected.size === 0;
  }

  /** Gives an error if the credentials are missing or wrong. Header names must be in lower case. */
  refuse(headers: Readonly<Record<string, unknown>>): ErrorReply | undefined {
    let matches = 0;
    for (const [name, expected] of this.#expected) {
      const shown = headers[name];
      matches += Number(timingSafeEqual(digest(typeof shown === 'string' ? shown : ''), expected));
    }
    return matches === this.#expected.size ? undefined : REFUSED;
  }

  /** The caller's own headers, without the credentials and the transport's headers. */
  callerHeaders(headers: Readonly<Record<string, unknown>>): TextMap {
    const own: Record<string, string> = {};
    for (const name of Object.keys(headers)) {
      const value = headers[name];
      const ours = OWN_HEADERS.has(name) || isHopHeader(name);
      if (typeof value === 'string' && !ours && !this.#expected.has(name)) own[name] = value;
    }
    return own;
  }
}
