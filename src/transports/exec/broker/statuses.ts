import { Metadata, status, type StatusObject } from '@grpc/grpc-js';
import { ErrorCode } from '../../../core/error-code.js';
import { PluginError } from '../../../core/errors.js';
import { messageOf } from '../../../core/fault.js';
import { encodeTrailer, statusDetails } from '../../../wire/grpc-trailers.js';

const STATUS_OF_CODE: Partial<Record<ErrorCode, status>> = {
  [ErrorCode.Timeout]: status.DEADLINE_EXCEEDED,
  [ErrorCode.MessageTooLarge]: status.RESOURCE_EXHAUSTED,
  [ErrorCode.RateLimited]: status.RESOURCE_EXHAUSTED,
  [ErrorCode.TooManyInFlight]: status.RESOURCE_EXHAUSTED,
  [ErrorCode.Overloaded]: status.RESOURCE_EXHAUSTED,
  [ErrorCode.CallNotAllowed]: status.PERMISSION_DENIED,
  [ErrorCode.NotWhitelisted]: status.PERMISSION_DENIED,
};

const ERROR_STATUSES = new Map<string | undefined, status>(
  Object.entries(status).flatMap(([name, code]) =>
    typeof code === 'string' || code === status.OK ? [] : [[name, code]],
  ),
);

/** The status that tells a plugin why its callback failed. */
export function statusOf(error: unknown): StatusObject {
  const metadata = new Metadata();
  const details = statusDetails(messageOf(error));
  if (!(error instanceof PluginError)) return { code: status.INTERNAL, details, metadata };
  encodeTrailer(metadata, 'x-error-code', error.pluginCode ?? error.code);
  return { code: codeOf(error), details, metadata };
}

function codeOf({ code, failureClass, grpcStatus, pluginCode }: PluginError): status {
  const known = STATUS_OF_CODE[code];
  if (known !== undefined) return known;
  if (code === ErrorCode.SchemaMismatch) {
    return failureClass === 'stopped' ? status.INVALID_ARGUMENT : status.INTERNAL;
  }
  // UNAVAILABLE invites a retry, so it is kept for calls that did no work.
  if (failureClass !== 'refused') {
    return failureClass === 'failed' ? status.INTERNAL : status.UNAVAILABLE;
  }
  // The target's own status is passed on, whether it came as a number or as a refusal's code.
  const name = grpcStatus === undefined ? pluginCode : status[grpcStatus];
  return ERROR_STATUSES.get(name) ?? status.FAILED_PRECONDITION;
}
