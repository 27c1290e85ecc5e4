import { ErrorCode } from '../../core/error-code.js';
import { Fault } from '../../core/fault.js';
import { isRecord, textOrUndefined, type UnknownRecord } from '../../core/records.js';
import { KEPT_LENGTH } from '../../core/excerpt.js';
import type { RpcMessage } from './carrier.js';

/** The JSON-RPC error codes that the host tells apart. */
export const RpcCode = {
  InvalidRequest: -32600,
  MethodNotFound: -32601,
  InvalidParams: -32602,
  Internal: -32603,
  NotFound: -32002,
  HeaderMismatch: -32020,
  MissingCapability: -32021,
  UnsupportedVersion: -32022,
  UrlElicitation: -32042,
} as const;

const TOOLS_ONLY = 'the host gives no sampling, roots or user input';
/** Codes in JSON-RPC's range for server errors that speak of the request, not of the server. */
const ABOUT_THE_REQUEST: unknown[] = [
  RpcCode.NotFound,
  RpcCode.MissingCapability,
  RpcCode.UrlElicitation,
];

/** The `code` of an error that the client made from a server's error reply. */
export function rpcCodeOf(error: unknown): number | undefined {
  return isRecord(error) && typeof error.code === 'number' ? error.code : undefined;
}

/** Why the reply to a tool call is no success, if it is not. `code` is for one that is malformed. */
export function faultOfToolReply(
  { result, error }: RpcMessage,
  code: ErrorCode,
): Fault | undefined {
  if (isRecord(error)) return faultOfError(error);
  if (!isRecord(result))
    return new Fault(code, 'failed', 'its reply has neither a result object nor an error object');
  const { resultType = 'complete', isError } = result;
  if (resultType === 'input_required')
    return refusal(`the tool asks for input, and ${TOOLS_ONLY}`, result, 'INPUT_REQUIRED');
  if (resultType !== 'complete') {
    const message = 'its result has a resultType that the host does not know';
    return new Fault(code, 'failed', message, { permanent: true, body: result });
  }
  return isError === true
    ? refusal(textOf(result) || 'the tool gave no reason', result)
    : undefined;
}

function refusal(message: string, body: UnknownRecord, pluginCode?: string): Fault {
  const kept = message.slice(0, KEPT_LENGTH);
  return new Fault(ErrorCode.ExecutionFailed, 'refused', kept, { body, pluginCode });
}

function textOf({ content }: UnknownRecord): string {
  const blocks: unknown[] = Array.isArray(content) ? content : [];
  return blocks
    .flatMap((block) => (isRecord(block) && textOrUndefined(block.text)) || [])
    .join('\n');
}

function faultOfError(error: UnknownRecord): Fault {
  const code = rpcCodeOf(error);
  const said = (textOrUndefined(error.message) ?? 'no reason was given').slice(0, KEPT_LENGTH);
  const details = { body: error, pluginCode: code?.toString() };
  // The server checks these before it runs a tool, so another attempt is safe.
  if (code === RpcCode.HeaderMismatch || code === RpcCode.UnsupportedVersion)
    return new Fault(ErrorCode.ExecutionFailed, 'unavailable', said, details);
  const needsInput = code === RpcCode.MissingCapability || code === RpcCode.UrlElicitation;
  return new Fault(
    ErrorCode.ExecutionFailed,
    isServersFault(code) ? 'failed' : 'refused',
    needsInput ? `${said}; ${TOOLS_ONLY}` : said,
    details,
  );
}

function isServersFault(code: number | undefined): boolean {
  if (code === undefined || code === RpcCode.Internal) return true;
  return code <= -32000 && code >= -32099 && !ABOUT_THE_REQUEST.includes(code);
}
