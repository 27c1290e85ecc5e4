import { STATUS_CODES } from 'node:http';
import { ErrorCode } from '../../core/error-code.js';
import type { Exchange } from '../../core/exchange.js';
import { Fault } from '../../core/fault.js';
import { isRecord, textOrUndefined } from '../../core/records.js';
import { type ErrorKind, faultOfReply, readErrorReply } from '../../wire/error-reply.js';
import { NOT_JSON, parseJson } from '../../wire/json.js';
import { headerOf, type HttpReply } from './round-trip.js';

export function settleEnvelope(exchange: Exchange, reply: HttpReply): void {
  if (reply.status >= 300) exchange.reject(faultOfStatus(reply));
  else if (reply.status === 204) exchange.resolve(undefined);
  else {
    const envelope = parseJson(reply.body);
    if (!isRecord(envelope)) {
      exchange.reject(
        unreadable('a JSON object; for an ordinary service, set http.envelope: false'),
      );
      return;
    }
    const error = readErrorReply(envelope);
    if (error) exchange.reject(faultOfReply(error, { retryAfterMs: retryAfterOf(reply) }));
    else exchange.resolve(envelope.data);
  }
}

export function settleBare(exchange: Exchange, reply: HttpReply): void {
  const value = reply.status >= 300 || reply.body === '' ? undefined : parseJson(reply.body);
  if (reply.status >= 300) exchange.reject(faultOfStatus(reply));
  else if (value === NOT_JSON) exchange.reject(unreadable('JSON'));
  else exchange.resolve(value);
}

export function statusLine(status: number): string {
  return `HTTP ${status} ${STATUS_CODES[status] ?? ''}`.trimEnd();
}

function unreadable(wanted: string): Fault {
  return new Fault(ErrorCode.HttpTransport, 'failed', `the reply is not ${wanted}`);
}

function faultOfStatus(reply: HttpReply): Fault {
  const { status, body, headers } = reply;
  const json = parseJson(body);
  const error = isRecord(json) ? readErrorReply(json) : undefined;
  const plainText = headerOf(headers, 'content-type')?.startsWith('text/plain');
  const said =
    error?.message ??
    (isRecord(json) ? textOrUndefined(json.message ?? json.detail) : undefined) ??
    (plainText ? textOrUndefined(body.trim()) : undefined) ??
    (status < 400 ? 'redirects are not followed; set endpoint to the new address' : undefined);
  return faultOfReply(
    {
      message: said === undefined ? statusLine(status) : `${said} (HTTP ${status})`,
      code: error?.code,
      kind: error?.kind ?? kindOfStatus(status),
    },
    { retryAfterMs: retryAfterOf(reply), blameless: status === 429 },
  );
}

function kindOfStatus(status: number): ErrorKind {
  if (status === 429 || status === 503) return 'unavailable';
  return status >= 500 ? 'failed' : 'refused';
}

function retryAfterOf({ headers }: HttpReply): number | undefined {
  const value = headerOf(headers, 'retry-after') ?? '';
  const ms = /^\s*\d+(\.\d+)?\s*$/.test(value)
    ? Number(value) * 1000
    : Date.parse(value) - Date.now();
  return ms > 0 ? ms : undefined;
}
