import type { TextMap } from '../core/plugin.js';
import { readHeaders } from './descriptions.js';

/** The credentials that travel as headers. */
export interface Credentials {
  method?: string | undefined;
  api_key?: string | undefined;
  token?: string | undefined;
  username?: string | undefined;
  password?: string | undefined;
  headers?: TextMap | undefined;
}

/** The keys of `auth` that each method sends as headers. mTLS sends none. */
export const CREDENTIAL_KEYS = {
  none: [],
  mtls: [],
  'api-key': ['api_key'],
  bearer: ['token'],
  basic: ['username', 'password'],
  custom: ['headers'],
} as const satisfies Record<string, readonly (keyof Credentials)[]>;

/** The SDK's error code for credentials that are missing or wrong. */
export const UNAUTHENTICATED = 'UNAUTHENTICATED';

/**
 * Hop-by-hop headers, which the transport sets. A caller's forwarded headers must not override
 * them.
 */
const HOP_HEADERS = new Set([
  'accept-encoding',
  'connection',
  'content-encoding',
  'content-length',
  'content-type',
  'expect',
  'host',
  'http2-settings',
  'keep-alive',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

export function isHopHeader(lowerCaseName: string): boolean {
  return HOP_HEADERS.has(lowerCaseName);
}

export function droppedHeadersWarning(names: string[]): string {
  return `these headers of a call are not sent, since the transport or the plugin's auth sets them: ${names.join(', ')}; leave them out of the call's headers`;
}

export function isHeaderName(name: string): boolean {
  return /^[\w!#$%&'*+.^`|~-]+$/.test(name);
}

/** Refuses control characters, such as line breaks, which could inject another header. */
export function isHeaderValue(value: unknown): value is string {
  return typeof value === 'string' && !/[^\t\x20-\x7e\x80-\uffff]/.test(value);
}

export function basicCredentials(username = '', password = ''): string {
  return Buffer.from(`${username}:${password}`).toString('base64');
}

/** The headers that carry `auth`, with names in lower case. Client and server share this. */
export function authHeaders(auth: Credentials): TextMap {
  const headers = { ...readHeaders(auth.method === 'none' ? undefined : auth.headers) };
  if (auth.method === 'api-key') headers['x-api-key'] = auth.api_key ?? '';
  if (auth.method === 'bearer') headers.authorization = `Bearer ${auth.token ?? ''}`;
  if (auth.method === 'basic') {
    headers.authorization = `Basic ${basicCredentials(auth.username, auth.password)}`;
  }
  return headers;
}
