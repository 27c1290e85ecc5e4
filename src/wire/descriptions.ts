import {
  HEALTH_STATUSES,
  type HealthReport,
  NO_TEXT,
  type PluginInfo,
  type TextMap,
} from '../core/plugin.js';
import { isRecord, textOrUndefined } from '../core/records.js';

/** The capability of a plugin that takes many calls on one stream, and `cancel`. */
export const MULTIPLEX = 'multiplex';

/** Reads what a plugin says of itself, keeping only fields of the right type. */
export function readInfo(value: unknown): Partial<PluginInfo> | undefined {
  if (!isRecord(value)) return undefined;
  const { capabilities, metadata } = value;
  const info = {
    name: textOrUndefined(value.name),
    version: textOrUndefined(value.version),
    description: textOrUndefined(value.description),
    author: textOrUndefined(value.author),
    capabilities: Array.isArray(capabilities)
      ? capabilities.filter((entry) => typeof entry === 'string')
      : undefined,
    metadata: isRecord(metadata) ? readTextMap(metadata) : undefined,
  };
  return Object.fromEntries(Object.entries(info).filter(([, field]) => field !== undefined));
}

/** Reads a successful reply to a health check. One that names no status is healthy. */
export function readHealth(value: unknown): HealthReport {
  if (!isRecord(value)) return { status: 'healthy' };
  const status = HEALTH_STATUSES.find((known) => known === value.status) ?? 'healthy';
  return { status, message: textOrUndefined(value.message)?.slice(0, 1024) };
}

export function readTextMap(value: unknown): TextMap {
  if (!isRecord(value)) return NO_TEXT;
  const isText = (entry: [string, unknown]): entry is [string, string] =>
    typeof entry[1] === 'string';
  return Object.fromEntries(Object.entries(value).filter(isText));
}
