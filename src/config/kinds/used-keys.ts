import { isRecord } from '../../core/records.js';
import type { ResolvedPluginConfig } from '../types/resolved-types.js';
import { kindOf } from './index.js';
import { KIND_KEYS } from './keys.js';

const KIND_SPECIFIC = new Set<string>(KIND_KEYS);
const KEY_PATHS = KIND_KEYS.map((key) => ({ key, steps: key.split('.') }));

/** Whether a key, or `section.key`, has any effect on this plugin's kind. */
export function usesKey(plugin: Parameters<typeof kindOf>[0], key: string): boolean {
  return !KIND_SPECIFIC.has(key) || kindOf(plugin).keys.some((used) => used === key);
}

/** What a warning about an unused key calls the plugin's kind. */
export function labelOf(plugin: ResolvedPluginConfig): string {
  return kindOf(plugin).label ?? plugin.transport;
}

/** The keys that are set in `written` and have no effect on this plugin's kind. */
export function unusedKeys(plugin: ResolvedPluginConfig, written: object): string[] {
  const unused = KEY_PATHS.filter(({ key, steps }) => {
    let value: unknown = written;
    for (const step of steps) value = isRecord(value) ? value[step] : undefined;
    if (value === undefined || usesKey(plugin, key)) return false;
    return typeof value !== 'object' || value === null || Object.keys(value).length > 0;
  });
  return unused.map(({ key }) => key);
}

/** The plugin's config without the keys that have no effect on its kind. */
export function usedConfig(plugin: ResolvedPluginConfig): Record<string, unknown> {
  const keep = (section: object, prefix: string) =>
    Object.fromEntries(Object.entries(section).filter(([key]) => usesKey(plugin, prefix + key)));
  return {
    ...keep(plugin, ''),
    health_check: keep(plugin.health_check, 'health_check.'),
    connection: keep(plugin.connection, 'connection.'),
  };
}
