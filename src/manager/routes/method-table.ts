import type { PayloadCheck } from '../../config/resolve/json-schema/load-check.js';
import type { PayloadChecks } from '../../config/resolve/payload-schema.js';
import { ErrorCode } from '../../core/error-code.js';
import { badRequest, Fault } from '../../core/fault.js';
import { jsonFormOf } from '../../core/methods/json-form.js';
import {
  type ListedMethod,
  type MethodInfo,
  unknownMethod,
} from '../../core/methods/method-info.js';
import { isRecord } from '../../core/records.js';
import { isAsyncIterable } from '../../core/streams/iterables.js';
import type { PluginSpec } from '../../reload/plan-types.js';
import type { Transport } from '../../transports/transport.js';
import type { MethodPolicy } from '../call/contracts.js';

/** A method that a plugin's config names, or that the plugin lists. */
interface KnownMethod extends MethodPolicy {
  readonly requestCheck: PayloadCheck | undefined;
  readonly responseCheck: PayloadCheck | undefined;
}

/** The plugin whose values are checked. Its transport decides in which form a schema sees them. */
interface CheckedPlugin {
  readonly lastServing: { readonly transport: Transport } | undefined;
}

/** What the host knows of one plugin's methods and schemas. It restricts no call: the plugin has the last word. */
export class MethodTable {
  static readonly EMPTY = new MethodTable([], new Map(), undefined, {});
  readonly list: readonly MethodInfo[];
  /** Lets the calls of a plugin with no schemas skip every lookup. */
  readonly #hasSchemas: boolean;
  readonly #byName: ReadonlyMap<string, KnownMethod>;
  /** The method that serves a call which names none. */
  readonly #usual: KnownMethod | undefined;
  readonly #checks: PayloadChecks;
  #listed: ReadonlySet<string> | undefined;

  /** `listed` is the whole list of methods, where the plugin or its transport has told it. */
  static of(
    { config, checks }: PluginSpec,
    listed: readonly ListedMethod[] | undefined,
  ): MethodTable {
    if (!config.methods && !listed && Object.keys(checks).length === 0) return MethodTable.EMPTY;
    const entries = new Map(Object.entries(config.methods ?? {}));
    const all: readonly ListedMethod[] =
      listed ?? [...entries.keys()].map((name) => ({ name, stream: false }));
    const trusted = new Set<string>();
    const list = all.map(({ hintsIdempotent, ...method }): MethodInfo => {
      if (hintsIdempotent && config.mcp?.trust_hints) trusted.add(method.name);
      const check = checks[`methods.${method.name}.request_schema`];
      return isRecord(check?.schema) ? { ...method, requestSchema: check.schema } : method;
    });
    const byName = new Map<string, KnownMethod>();
    for (const name of new Set([...entries.keys(), ...list.map((method) => method.name)])) {
      byName.set(name, {
        name,
        idempotent: entries.get(name)?.idempotent ?? (trusted.has(name) || undefined),
        timeoutMs: entries.get(name)?.request_timeout,
        requestCheck: checks[`methods.${name}.request_schema`],
        responseCheck: checks[`methods.${name}.response_schema`],
      });
    }
    const usual = config.grpc?.method ?? (listed?.length === 1 ? listed[0]?.name : undefined);
    const table = new MethodTable(
      list,
      byName,
      usual === undefined ? undefined : byName.get(usual),
      checks,
    );
    table.#listed = listed && new Set(listed.map(({ name }) => name));
    return table;
  }

  private constructor(
    list: readonly MethodInfo[],
    byName: ReadonlyMap<string, KnownMethod>,
    usual: KnownMethod | undefined,
    checks: PayloadChecks,
  ) {
    this.list = list;
    this.#hasSchemas = Object.keys(checks).length > 0;
    this.#byName = byName;
    this.#usual = usual;
    this.#checks = checks;
  }

  /** Whether the plugin has told its whole list, and the method is not on it. */
  lacks(name: string): boolean {
    return this.#listed?.has(name) === false;
  }

  get(name: string | undefined): KnownMethod | undefined {
    return name === undefined ? this.#usual : this.#byName.get(name);
  }

  requestFault(
    request: unknown,
    method: string | undefined,
    plugin: CheckedPlugin,
  ): Fault | undefined {
    return this.#hasSchemas ? this.#checkRequest(request, method, plugin) : undefined;
  }

  replyFault(reply: unknown, method: string | undefined, plugin: CheckedPlugin): Fault | undefined {
    return this.#hasSchemas ? this.#checkReply(reply, method, plugin) : undefined;
  }

  #checkRequest(request: unknown, method: string | undefined, plugin: CheckedPlugin) {
    const transport = plugin.lastServing?.transport;
    const check = this.get(method)?.requestCheck ?? this.#checks.request_schema;
    if (!check || (transport?.takesRequestItems && isAsyncIterable(request))) return undefined;
    const mismatch = check(transport?.sharesObjects ? request : jsonFormOf(request));
    return mismatch === undefined
      ? undefined
      : badRequest(`the request does not match request_schema: ${mismatch}`);
  }

  #checkReply(reply: unknown, method: string | undefined, plugin: CheckedPlugin) {
    const transport = plugin.lastServing?.transport;
    const check = this.get(method)?.responseCheck ?? this.#checks.response_schema;
    const mismatch = check?.(transport?.sharesObjects ? reply : jsonFormOf(reply));
    if (mismatch === undefined) return undefined;
    const message = `the reply does not match response_schema: ${mismatch}`;
    return new Fault(ErrorCode.SchemaMismatch, 'failed', message, { permanent: true });
  }
}

/**
 * A method's policy in a group. It is idempotent if every member says so, and not if any says no.
 * It has the longest of the members' timeouts, if every member sets one. The group decides the rest.
 */
export function sharedPolicy(
  members: readonly { plugin: { methods: MethodTable } | undefined }[],
  name: string | undefined,
): MethodPolicy | undefined {
  let known: string | undefined;
  let [allIdempotent, anyNot, timeoutMs] = [true, false, 0];
  for (const { plugin } of members) {
    if (!plugin) continue;
    const method = plugin.methods.get(name);
    known ??= method?.name;
    allIdempotent &&= method?.idempotent === true;
    anyNot ||= method?.idempotent === false;
    timeoutMs = Math.max(timeoutMs, method?.timeoutMs ?? Infinity);
  }
  if (known === undefined) return undefined;
  return {
    name: known,
    idempotent: allIdempotent || anyNot ? allIdempotent : undefined,
    timeoutMs: timeoutMs === Infinity ? undefined : timeoutMs,
  };
}

/** An entry under `methods` that the plugin's own list lacks is most likely misspelt. */
export function warnOfStrayEntries(
  { config }: PluginSpec,
  listed: readonly MethodInfo[],
  warn: (message: string) => void,
): void {
  const names = new Set(listed.map(({ name }) => name));
  for (const name of Object.keys(config.methods ?? {})) {
    if (!names.has(name)) warn(`methods.${name} has no effect: ${unknownMethod(name, names)}`);
  }
}
