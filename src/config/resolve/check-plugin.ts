import { brokersOf } from '../brokers.js';
import type { Report } from '../findings.js';
import { kindOf } from '../kinds/index.js';
import { isMcp } from '../kinds/mcp.js';
import { usesKey } from '../kinds/used-keys.js';
import type { PluginConfig } from '../types/plugin-types.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { isRange } from '../versions.js';
import { checkRoutes } from './check-routes.js';

export const MAX_NAME_LENGTH = 256;

/** Whether a plugin's or method's name is short enough, and has no control characters. */
export function isOneShortLine(name: string): boolean {
  return name.length <= MAX_NAME_LENGTH && !/\p{Cc}/u.test(name);
}

export function checkName(name: unknown, report: Report): void {
  if (typeof name !== 'string' || name.trim() === '') report('name', 'is missing; add it');
  else if (!isOneShortLine(name)) {
    report('name', `must be one line of at most ${MAX_NAME_LENGTH} characters`);
  }
}

export function checkRange(key: string, range: string | undefined, report: Report): void {
  if (range !== undefined && !isRange(range)) {
    report(key, 'must be a semver range, such as ^1.2.0 or ">=1.0.0 <2.0.0"');
  }
}

/** Checks the rules between a plugin's keys that the schema cannot state. */
export function checkPlugin(
  plugin: ResolvedPluginConfig,
  report: Report,
  warn: Report,
  written?: PluginConfig,
): void {
  checkRange('version_constraint', plugin.version_constraint, report);
  kindOf(plugin).check?.(plugin, report, warn);
  checkRoutes(plugin, written, { report, warn });
  if (usesKey(plugin, 'handshake')) return;
  for (const name of Object.keys(brokersOf(plugin))) {
    warn(
      `methods.${name}.broker`,
      `has no effect without protocol: hashicorp; ${isMcp(plugin) ? 'remove it' : 'use can_call instead'}`,
    );
  }
}
