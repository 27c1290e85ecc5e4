import type { Exchange } from '../../../core/exchange.js';
import { asFault, Fault } from '../../../core/fault.js';
import { ForwardingExchange } from '../../forwarding-exchange.js';
import type { Endpoint } from './endpoint.js';
import { StaleSession } from './refusals.js';
import type { Session } from './session.js';
import type { Sessions } from './sessions.js';

/** How often one request is sent again because it met a stale session. */
export const MAX_RESENDS = 2;

/**
 * Stands between an attempt and the conversation. It waits for a session, takes up room, and sends
 * the call again on a new session if the server turned it away unread.
 */
export class SessionCall extends ForwardingExchange {
  readonly #request: unknown;
  readonly #sessions: Sessions;
  readonly #endpoint: Endpoint;
  #session: Session | undefined;
  #resends = 0;
  #hasEnded = false;

  constructor(
    request: unknown,
    exchange: Exchange,
    { sessions, endpoint }: { sessions: Sessions; endpoint: Endpoint },
  ) {
    super(exchange);
    this.#request = request;
    this.#sessions = sessions;
    this.#endpoint = endpoint;
  }

  start(): void {
    if (!this.wantsStream) this.#endpoint.hold(this);
    this.outer.onCancel = (reason) => {
      this.onCancel?.(reason);
      this.#end();
    };
    this.#send();
  }

  resolve(value: unknown): void {
    this.outer.resolve(value);
    this.#end();
  }

  reject(fault: Fault): void {
    if (fault instanceof StaleSession && !this.#hasEnded) {
      this.sent = false;
      if (this.#resends++ < MAX_RESENDS) {
        this.#send();
        return;
      }
    }
    this.outer.reject(fault);
    this.#end();
  }

  #send(): void {
    const session = this.#sessions.open;
    if (session) this.#sendOn(session);
    else {
      this.onCancel = this.#sessions.wait(this.timeoutMs, (outcome) => {
        if (outcome instanceof Fault) this.reject(outcome);
        else this.#sendOn(outcome);
      });
    }
  }

  #sendOn(session: Session): void {
    this.#session = session;
    try {
      session.conversation.send(this.#request, this);
    } catch (error) {
      this.reject(asFault(error));
    }
  }

  #end(): void {
    this.#session?.closeIfSpent();
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    if (!this.wantsStream) this.#endpoint.release(this);
  }
}
