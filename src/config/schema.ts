import type { UnknownRecord } from '../core/records.js';
import { parseDuration } from '../core/timing.js';
import { schema } from '../generated/config-schema.js';

/** The part of JSON Schema that the generated schema uses. */
export interface SchemaNode {
  type?: string | string[];
  enum?: string[];
  /** Words that a number's key also takes, such as `auto`. */
  words?: string[];
  /** The values of `enum` that 0, 1, 2 and so on stand for. */
  numbered?: string[];
  /** Another name for this key. */
  alias?: string;
  default?: unknown;
  duration?: boolean;
  /** Set for a number of bytes, which may be written with a unit. */
  size?: boolean;
  minimum?: number;
  exclusiveMinimum?: number;
  minLength?: number;
  properties?: Record<string, SchemaNode>;
  additionalProperties?: SchemaNode | boolean;
  items?: SchemaNode;
}

/** The schema of a config after normalising: canonical keys, real types, milliseconds. */
export const CONFIG_SCHEMA = schema as SchemaNode;

/** The JSON types that a node allows. */
export function typesOf({ type = [] }: SchemaNode): string[] {
  return typeof type === 'string' ? [type] : type;
}

/** The schema under a path of keys, stepping into lists. */
export function schemaAt(...keys: string[]): SchemaNode {
  return keys.reduce((parent, key) => {
    const child = parent.properties?.[key] ?? {};
    return child.items ?? child;
  }, CONFIG_SCHEMA);
}

const defaultsCache = new WeakMap<SchemaNode, UnknownRecord>();

/** The defaults of a section's own keys. Plugins share the result, so it must not be changed. */
export function defaultsAt(...keys: string[]): UnknownRecord {
  const node = schemaAt(...keys);
  let defaults = defaultsCache.get(node);
  if (!defaults) {
    defaults = {};
    for (const [key, { default: value, duration }] of Object.entries(node.properties ?? {})) {
      if (value !== undefined) defaults[key] = duration ? parseDuration(value as string) : value;
    }
    defaultsCache.set(node, defaults);
  }
  return defaults;
}
