import { PluginError } from '../core/errors.js';
import type { Fault } from '../core/fault.js';
import { isRepeatable } from '../resilience/failure-policy.js';
import type { Call } from './call.js';
import type { PluginRoute } from './plugin-route.js';

/** Turns a call's last fault into what its caller sees, with the plugin's secrets taken out. */
export function errorOfCall(
  call: Call,
  fault: Fault,
  plugin: PluginRoute | undefined,
): PluginError {
  const { route, requestId, attempts, idempotent } = call;
  const { pluginCode, cause } = fault.details;
  const redact = (text: string) => plugin?.secrets.redact(text) ?? text;
  const who = plugin && plugin !== route ? `${route.name} (member ${plugin.name})` : route.name;
  return new PluginError(fault.code, `${who}: ${redact(fault.message)}`, {
    plugin: route.name,
    requestId,
    attempts,
    failureClass: fault.failureClass,
    retryable: isRepeatable(fault, idempotent),
    pluginCode: pluginCode && redact(pluginCode),
    cause: plugin ? plugin.secrets.safeCause(cause) : cause,
  });
}
