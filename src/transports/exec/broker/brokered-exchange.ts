import type { Exchange } from '../../../core/exchange.js';
import type { Fault } from '../../../core/fault.js';
import { Inbox } from '../../../core/streams/inbox.js';
import { ForwardingExchange } from '../../forwarding-exchange.js';

/** Stands for an exchange, and calls `ended` when the call or its stream is over, perhaps more than once. */
export class BrokeredExchange extends ForwardingExchange {
  readonly #ended: () => void;

  constructor(exchange: Exchange, ended: () => void) {
    super(exchange);
    this.#ended = ended;
    exchange.onCancel = (reason) => {
      const { onCancel } = this;
      this.onCancel = undefined;
      onCancel?.(reason);
      ended();
    };
  }

  resolve(value: unknown): void {
    if (value instanceof Inbox) value.whenEnded(this.#ended);
    else this.#ended();
    this.outer.resolve(value);
  }

  reject(fault: Fault): void {
    this.#ended();
    this.outer.reject(fault);
  }
}
