import type { Fault } from './fault.js';
import type { CallbackPort } from './methods/callback-port.js';
import { type CallContext, NO_TEXT } from './plugin.js';

/**
 * One request as a transport sees it. The transport settles it through callbacks and hears of
 * cancellation through `onCancel`, so a call needs no AbortSignal and no promise but the caller's.
 */
export interface Exchange extends Omit<CallContext, 'signal'> {
  readonly maxRetries: number;
  /** Set if the host made `requestId`, which then needs no escapes. */
  readonly hasGeneratedId?: boolean;
  /** Set if the caller reads a stream. The transport then answers through an `Inbox`. */
  readonly wantsStream?: boolean;
  /** For the plugin's calls back to the host. It is made on first read. */
  readonly callbacks?: CallbackPort | undefined;
  /** Set for a request that the host makes for itself. */
  readonly isProbe?: boolean;
  /** The transport sets this when the first byte may have left the process. */
  sent: boolean;
  /** Set by the exchange's current holder. Called at most once, when the caller stops waiting. */
  onCancel: ((reason: unknown) => void) | undefined;
  /** Only the first call of `resolve` or `reject` counts. Neither method throws. */
  resolve(value: unknown): void;
  reject(fault: Fault): void;
}

let probes = 0;

/** Runs a request that the host makes for itself, such as a health check, until `signal` aborts. */
export function probe(signal: AbortSignal, send: (exchange: Exchange) => void): Promise<unknown> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const abort = () => {
      reject(signal.reason as unknown);
      exchange.onCancel?.(signal.reason);
    };
    const exchange: Exchange = {
      requestId: `probe-${++probes}`,
      attempt: 1,
      maxRetries: 0,
      timeoutMs: 30_000,
      headers: NO_TEXT,
      metadata: NO_TEXT,
      method: undefined,
      isProbe: true,
      sent: false,
      onCancel: undefined,
      resolve(value) {
        signal.removeEventListener('abort', abort);
        resolve(value);
      },
      reject(fault) {
        signal.removeEventListener('abort', abort);
        reject(fault);
      },
    };
    signal.addEventListener('abort', abort, { once: true });
    send(exchange);
  });
}
