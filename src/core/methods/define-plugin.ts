import { ErrorCode } from '../error-code.js';
import { PluginError } from '../errors.js';
import type { CallContext, Plugin, PluginInfo } from '../plugin.js';
import { isRecord } from '../records.js';
import { Refusal } from '../refusal.js';
import { type Definition, DEFINITION } from './definition.js';
import { type HostedContext, type MethodContext, NamedContext } from './method-context.js';
import { isAStream, isNoStream, METHOD_MISMATCH, unknownMethod } from './method-info.js';

type Method = (request: never, context: MethodContext) => unknown;

/** What `definePlugin` takes. `health` and `close` are as in `Plugin`. */
interface PluginDefinition<Methods, Options> extends Pick<Plugin, 'health' | 'close'> {
  /** The plugin's name and version, and what else it says of itself. */
  info: PluginInfo;
  /** Runs once, before the first call, with the config's `options`. A throw fails the start. */
  setup?(options: Options): unknown;
  /** A method takes a request and a context. An `async *` method is a stream. */
  methods: Methods;
}

/** A `Plugin` from `definePlugin`. `manager.client` reads the types of the methods from it. */
export interface DefinedPlugin<Methods = unknown> extends Plugin {
  /** The methods as they were defined, for unit tests. */
  readonly methods: Methods;
  /** Runs the method that `context.method` names. It is generic so that any manager takes the plugin. */
  execute<Resp = unknown>(request: unknown, context: CallContext): Resp | Promise<Resp>;
}

/** Makes a plugin with named methods, for `register()`, `serve()`, a factory or a `module`. */
export function definePlugin<
  Methods extends Record<string, Method>,
  Options = Record<string, unknown>,
>(definition: PluginDefinition<Methods, Options>): DefinedPlugin<Methods> {
  const problem = problemWith(definition);
  if (problem) throw new PluginError(ErrorCode.InvalidConfig, `definePlugin: ${problem}`);
  const { info, methods } = definition;
  const entries = Object.entries(methods).map(([name, run]) => ({
    name,
    run,
    stream: isAsyncGeneratorFunction(run),
  }));
  const byName = new Map(entries.map((entry) => [entry.name, entry]));
  const sole = entries.length === 1 ? entries[0] : undefined;
  const known: Definition = {
    methods: entries.map(({ name, stream }) => ({ name, stream })),
    setup: definition.setup?.bind(definition) as Definition['setup'],
  };
  const plugin = {
    info,
    methods,
    execute(request: unknown, context: HostedContext): unknown {
      const entry = context.method === undefined ? sole : byName.get(context.method);
      if (!entry) throw mismatch(unknownMethod(context.method, byName.keys()));
      if (entry.stream !== (context.wantsStream ?? false))
        throw mismatch((entry.stream ? isAStream : isNoStream)(entry.name));
      // A missing request arrives over a wire as null, but a parameter's default needs undefined.
      const given = request === null && entry.run.length === 0 ? undefined : request;
      return entry.run.call(methods, given as never, new NamedContext(context, entry.name));
    },
    ...(definition.health && { health: definition.health.bind(definition) }),
    ...(definition.close && { close: definition.close.bind(definition) }),
    [DEFINITION]: known,
  };
  return plugin as DefinedPlugin<Methods>;
}

function mismatch(message: string): Refusal {
  return new Refusal(message, { code: METHOD_MISMATCH });
}

/** Told by its tag, which a bound function and one from another realm have too. */
function isAsyncGeneratorFunction(method: Method): boolean {
  return Object.prototype.toString.call(method) === '[object AsyncGeneratorFunction]';
}

function problemWith(definition: unknown): string | undefined {
  if (
    !isRecord(definition) ||
    !isRecord(definition.info) ||
    typeof definition.info.name !== 'string'
  )
    return 'a plugin needs info: { name, version }';
  const methods = Object.entries(isRecord(definition.methods) ? definition.methods : {});
  if (methods.length === 0)
    return 'a plugin needs methods: a plain object with at least one function';
  const [notMethod] = methods.find(([, method]) => typeof method !== 'function') ?? [];
  if (notMethod !== undefined) return `methods.${notMethod} must be a function`;
  const notHook = ['setup', 'health', 'close'].find((key) => {
    const hook = definition[key];
    return hook !== undefined && hook !== null && typeof hook !== 'function';
  });
  return notHook && `${notHook} must be a function`;
}
