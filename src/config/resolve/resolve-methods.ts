import { mapValues } from '../../core/records.js';
import type { Report } from '../findings.js';
import { transportOf } from '../kinds/index.js';
import { usesKey } from '../kinds/used-keys.js';
import { withAbsolutePaths } from '../paths.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedMethod } from '../types/resolved-types.js';
import { isOneShortLine, MAX_NAME_LENGTH } from './check-plugin.js';

const SAFE_VERB = /^\s*(GET|HEAD)\s/i;

/** Makes the paths of each method absolute, and takes a GET or HEAD route for idempotent. */
export function resolveMethods(
  plugin: PluginConfig,
  baseDir: string,
  report: Report,
): Record<string, ResolvedMethod> {
  const { methods = {}, idempotent, protocol } = plugin;
  const transport = transportOf(plugin);
  // An overridden plugin has no address left, and keeps the policy that its routes imply.
  const hasRoutes = !transport || usesKey({ transport, protocol }, 'http');
  return mapValues(methods, (method, name) => {
    if (name === '' || !isOneShortLine(name))
      report('methods', `must have names of one line, with 1 to ${MAX_NAME_LENGTH} characters`);
    const isSafe = hasRoutes && idempotent === undefined && SAFE_VERB.test(method.http ?? '');
    const filled = { ...(isSafe && { idempotent: true }), ...method } as ResolvedMethod;
    return withAbsolutePaths(baseDir, filled, ['request_schema', 'response_schema']);
  });
}
