import { ErrorCode } from './error-code.js';
import type { FailureClass } from './errors.js';

export interface FaultDetails {
  pluginCode?: string;
  cause?: unknown;
  retryAfterMs?: number;
  /** It says nothing about the plugin's health, whatever its class. */
  blameless?: boolean;
  /** No other attempt, to any plugin, would go better. */
  permanent?: boolean;
  /** A process or connection went away, and may have taken other attempts with it. */
  broken?: boolean;
  /** Its worker died before it was sent, so it can start again as if it had only just come. */
  resend?: boolean;
}

/**
 * Why one attempt failed. It names no call, so one fault can end many attempts; the caller gets a
 * `PluginError`. The two are apart so that a `PluginError` which a plugin lets through from a call
 * of its own is never mistaken for proof that the plugin did no work.
 */
export class Fault extends Error {
  readonly code: ErrorCode;
  readonly failureClass: FailureClass;
  readonly details: FaultDetails;

  constructor(
    code: ErrorCode,
    failureClass: FailureClass,
    message: string,
    details: FaultDetails = {},
  ) {
    super(message);
    this.code = code;
    this.failureClass = failureClass;
    this.details = details;
  }
}

/** A request that no plugin could be sent. */
export function badRequest(message: string): Fault {
  return new Fault(ErrorCode.SchemaMismatch, 'stopped', message, { permanent: true });
}

export function notSent(message: string, details?: FaultDetails): Fault {
  return new Fault(ErrorCode.ConnectionFailed, 'not_sent', message, details);
}

export function asFault(thrown: unknown): Fault {
  if (thrown instanceof Fault) return thrown;
  return new Fault(ErrorCode.ExecutionFailed, 'failed', messageOf(thrown), { cause: thrown });
}

/** The text of anything that can be thrown. It never throws itself. */
export function messageOf(thrown: unknown): string {
  try {
    // A failure to connect to each address of a host has no message of its own.
    if (thrown instanceof AggregateError && thrown.message === '') {
      return thrown.errors.map(messageOf).join('; ');
    }
    const message: unknown = thrown instanceof Error ? thrown.message : thrown;
    return String(message);
  } catch {
    return 'a value that cannot be printed was thrown';
  }
}

/** The `code` of a system error, such as ENOENT. */
export function systemCodeOf(thrown: unknown): string | undefined {
  const code = (thrown as { code?: unknown } | null | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}
