import type { Exchange } from '../core/exchange.js';
import type { Fault } from '../core/fault.js';

/** Stands between an attempt and a transport. It shows the attempt's fields, and settles it in its own way. */
export abstract class ForwardingExchange implements Exchange {
  onCancel: Exchange['onCancel'];
  protected readonly outer: Exchange;

  constructor(outer: Exchange) {
    this.outer = outer;
  }

  get requestId() {
    return this.outer.requestId;
  }

  get attempt() {
    return this.outer.attempt;
  }

  get maxRetries() {
    return this.outer.maxRetries;
  }

  get timeoutMs() {
    return this.outer.timeoutMs;
  }

  get headers() {
    return this.outer.headers;
  }

  get metadata() {
    return this.outer.metadata;
  }

  get method() {
    return this.outer.method;
  }

  get wantsStream() {
    return this.outer.wantsStream;
  }

  get callbacks() {
    return this.outer.callbacks;
  }

  get sent() {
    return this.outer.sent;
  }

  set sent(sent: boolean) {
    this.outer.sent = sent;
  }

  abstract resolve(value: unknown): void;
  abstract reject(fault: Fault): void;
}
