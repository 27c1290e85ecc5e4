import type { PluginInfo } from '../plugin.js';

/** One method of a plugin, as `getPlugin(name).methods` lists it. */
export interface MethodInfo {
  /** What `client.call` and the `method` option take. */
  name: string;
  /** Whether the method gives a stream of items, and not one reply. */
  stream: boolean;
  /** The plugin's own words, such as those of an MCP tool. */
  description?: string;
  /** A JSON Schema for the method's request. */
  requestSchema?: Record<string, unknown>;
}

/** A method as a transport lists it, with what only the host reads. */
export interface ListedMethod extends MethodInfo {
  /** The plugin's own claim that the method is safe to repeat. It counts only with `mcp.trust_hints`. */
  hintsIdempotent?: boolean;
}

/** All that a plugin says of itself when the host asks. */
export interface OwnInfo extends Partial<PluginInfo> {
  /** The whole list of the plugin's methods. */
  methods?: readonly ListedMethod[];
  /** The encodings of values that it offers beside JSON. */
  encodings?: readonly string[];
}

/** The encoding that carries bytes, dates, big integers and maps. */
export const MSGPACK = 'msgpack';

/** A plugin's error code for a call that names no method of it, or a method of the wrong kind. */
export const METHOD_MISMATCH = 'METHOD_MISMATCH';

const MAX_NAMES_LISTED = 50;
const MAX_NAME_SHOWN = 128;

/** A method's name as a caller gave it, cut to a length that suits a message or a log. */
export function shownName(name: string): string {
  return name.length > MAX_NAME_SHOWN ? `${name.slice(0, MAX_NAME_SHOWN)}…` : name;
}

/** The message for a call that names no method, or one that is not among `known`. */
export function unknownMethod(name: string | undefined, known: Iterable<string>): string {
  const names = [...known];
  const more = names.length > MAX_NAMES_LISTED ? ', …' : '';
  const choices = `one of: ${names.slice(0, MAX_NAMES_LISTED).join(', ') || 'none'}${more}`;
  return name === undefined
    ? `no method is named; set the method option to ${choices}`
    : `there is no method "${shownName(name)}"; use ${choices}`;
}

/** The message for a stream from a method that gives one reply. */
export function isNoStream(name: string): string {
  return `the method "${name}" is not a stream; use call() or execute(), or write it as an async generator`;
}

/** The message for a call to a method that streams. */
export function isAStream(name: string): string {
  return `the method "${name}" is a stream; read it with stream()`;
}
