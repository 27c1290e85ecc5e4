import type { TextMap } from '../plugin.js';

/** What a plugin may set for a call back to its host. They mean what they mean for `execute`. */
export interface CallbackOptions {
  /** The method to call. A plugin with one method needs none. */
  method?: string | undefined;
  /** In milliseconds. The call gets no more than what is left of the plugin's own deadline. */
  timeout?: number | undefined;
  /** Cancels the callback, which then rejects with `signal.reason`. */
  signal?: AbortSignal | undefined;
  /** Default: a new id. */
  requestId?: string | undefined;
  /** Sent as headers; the target's `auth` wins over them. */
  headers?: TextMap | undefined;
  /** Reaches the target as `context.metadata`. */
  metadata?: TextMap | undefined;
  /** Default: the target's `retry.max_retries`. */
  maxRetries?: number | undefined;
  /** Whether the callback may be repeated after the target may have done the work. Default: the config's. */
  idempotent?: boolean | undefined;
  /** For a `consistent-hash` group: calls with one key go to one member. */
  key?: string | undefined;
  /** For a group: the member to try first, if it is well. */
  prefer?: string | undefined;
}

/** How a callback has reached the host. */
export interface CallbackOrigin {
  /** Set if it came over a wire, and so outside the async context of the call that it belongs to. */
  remote?: {
    /** With the `traceparent` of the plugin's own span, if it has one. */
    headers: TextMap;
  };
  /** Set if the config itself names the target, so that `can_call` need not. */
  granted?: boolean;
}

/** The way from one call at a plugin to the other names of its manager. */
export interface CallbackPort {
  /** Rejects with a `PluginError`, or with `signal.reason`. No argument is trusted to have its type. */
  call(
    name: string,
    request: unknown,
    options?: CallbackOptions,
    origin?: CallbackOrigin,
  ): Promise<unknown>;
}
