import { PluginError } from '../../core/errors.js';
import { excerpt } from '../../core/excerpt.js';
import type { Fault } from '../../core/fault.js';
import type { Trace } from '../../observability/trace.js';
import { isRepeatable } from '../../resilience/failure-policy.js';
import type { CallPlugin, CallRoute } from './contracts.js';

/** The most of a plugin's text that an error shows. */
export const MAX_MESSAGE_LENGTH = 4096;

export interface FailedCall {
  readonly route: CallRoute;
  readonly requestId: string;
  readonly method: string | undefined;
  readonly attempts: number;
  readonly idempotent: boolean;
  readonly trace: Trace | undefined;
  /** Runs `work` in the async context of the caller. */
  resume(work: () => void): void;
}

type ErrorArguments = ConstructorParameters<typeof PluginError>;

function withStack(...args: ErrorArguments): PluginError {
  return new PluginError(...args);
}

/** For calls that are shed under load: a stack trace would be three quarters of their cost. */
function withoutStack(...args: ErrorArguments): PluginError {
  const limit = Error.stackTraceLimit;
  // Unlike an assignment, this does not throw where Error is frozen.
  Reflect.set(Error, 'stackTraceLimit', 0);
  const error = new PluginError(...args);
  Reflect.set(Error, 'stackTraceLimit', limit);
  return error;
}

/** Counts and logs the fault that has ended a call or a stream, and gives what its caller sees. */
export function reportFailure(
  call: FailedCall,
  fault: Fault,
  plugin: CallPlugin | undefined,
): PluginError {
  const { calls, callLog } = call.route;
  const error = errorOfCall(call, fault, plugin);
  calls.recordError(error);
  call.resume(() => callLog.failed(error, call));
  return error;
}

/** Turns a call's last fault into what its caller sees, with the plugin's secrets taken out. */
function errorOfCall(call: FailedCall, fault: Fault, plugin: CallPlugin | undefined): PluginError {
  const { route, requestId, attempts, idempotent } = call;
  const { pluginCode, cause, httpStatus, grpcStatus, retryAfterMs, body } = fault.details;
  const redact = (text: string) => plugin?.secrets.redact(text) ?? text;
  const show = (text: string) => excerpt(text, { limit: MAX_MESSAGE_LENGTH, redact });
  const who =
    plugin && plugin.name !== route.name ? `${route.name} (member ${plugin.name})` : route.name;
  const retryable = isRepeatable(fault, idempotent);
  const make = retryable && fault.failureClass === 'stopped' ? withoutStack : withStack;
  return make(fault.code, `${who}: ${show(fault.message)}`, {
    plugin: route.name,
    requestId,
    attempts,
    failureClass: fault.failureClass,
    retryable,
    pluginCode: pluginCode && show(pluginCode),
    httpStatus,
    grpcStatus,
    retryAfterMs,
    details: body,
    cause: plugin ? plugin.secrets.safeCause(cause) : cause,
  });
}
