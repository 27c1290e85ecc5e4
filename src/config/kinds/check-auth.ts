import { ErrorCode } from '../../core/error-code.js';
import { CREDENTIAL_KEYS, isHeaderName, isHeaderValue, isHopHeader } from '../../wire/headers.js';
import type { Report } from '../findings.js';
import type { ResolvedAuth, ResolvedPluginConfig } from '../types/resolved-types.js';

const CODE_IF_MISSING: Partial<Record<ResolvedAuth['method'], ErrorCode>> = {
  'api-key': ErrorCode.MissingApiKey,
  bearer: ErrorCode.MissingBearerToken,
  basic: ErrorCode.MissingBasicCredentials,
  mtls: ErrorCode.MissingMtlsFiles,
};

/** Checks that `auth` has what its method needs, and that the transport can send the credentials. */
export function checkAuth(
  { auth, transport }: ResolvedPluginConfig,
  { usesTls, report, warn }: { usesTls: boolean; report: Report; warn: Report },
): void {
  const keys: readonly (keyof ResolvedAuth)[] =
    auth.method === 'mtls' ? ['cert_file', 'key_file'] : CREDENTIAL_KEYS[auth.method];
  const code = CODE_IF_MISSING[auth.method] ?? ErrorCode.InvalidConfig;
  for (const key of keys) {
    if (!auth[key]) report(`auth.${key}`, `is missing or empty; ${auth.method} needs it`, code);
  }
  for (const key of ['api_key', 'token', 'username', 'password'] as const) {
    if (auth[key] === undefined) continue;
    if (!keys.includes(key)) warn(`auth.${key}`, `is not sent, as auth.method is ${auth.method}`);
    else if (auth.method !== 'basic') checkHeaderValue(`auth.${key}`, auth[key], report);
    else if (/[\r\n]$/.test(auth[key])) {
      warn(`auth.${key}`, 'ends with a line break, which is sent as part of it; remove the break');
    }
  }
  const headers = Object.entries(auth.headers ?? {});
  if (auth.method === 'none' && headers.length > 0) {
    warn('auth.headers', 'are not sent, as auth.method is none; set it to custom');
  }
  for (const [name, value] of headers) {
    if (!isHeaderName(name) || isHopHeader(name.toLowerCase())) {
      report('auth.headers', 'has a name that is not valid, or that the transport sets itself');
    } else checkHeaderValue(`auth.headers.${name}`, value, report);
  }
  if (!auth.cert_file !== !auth.key_file) {
    const missing = auth.cert_file ? 'auth.key_file' : 'auth.cert_file';
    report(missing, 'is missing; cert_file and key_file go together', ErrorCode.MissingMtlsFiles);
  }
  if ((auth.cert_file ?? auth.ca_file) && !usesTls) {
    report(
      auth.cert_file ? 'auth.cert_file' : 'auth.ca_file',
      `needs TLS, which ${transport} does not use; switch to https or grpc-tls`,
      ErrorCode.UnsupportedAuthMethod,
    );
  }
}

function checkHeaderValue(key: string, value: string, report: Report): void {
  if (!isHeaderValue(value) || /[\u0100-\uffff]/.test(value)) {
    report(key, 'holds a line break or another character that a header cannot; remove it');
  }
}
