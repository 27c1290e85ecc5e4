import type { Writable } from 'node:stream';
import type { Exchange } from '../../core/exchange.js';
import { type Fault, notSent } from '../../core/fault.js';
import type { UnknownRecord } from '../../core/records.js';
import { checkRequestSize } from '../../wire/json.js';
import { CALLBACK_KEY, END_KEY, isSet, ITEM_KEY, ITEMS_KEY } from '../../wire/messages/parts.js';
import type { Message } from '../../wire/messages/write.js';
import { LineCallbacks, type LineCallbacksOptions } from './line-callbacks.js';
import { type IntakeOptions, LineIntake } from './line-intake.js';
import { LineOutbox } from './line-outbox.js';
import { LineStream } from './line-stream.js';
import { idOf, keyOf, PendingTable } from './pending-table.js';

/** Writes a request. */
export type Encode = (id: string) => Message;
/** Ends an exchange with its reply. */
export type Settle = (exchange: Exchange, reply: UnknownRecord) => void;

interface LineChannelOptions extends IntakeOptions, LineCallbacksOptions {
  output: Writable;
  /** Whether the peer is known to take a `cancel` for this request. */
  takesCancel(exchange: Exchange): boolean;
  /** A request that was sent, and has had no answer, is no longer waited for. */
  onAbandoned(id: string, exchange: Exchange): void;
  /** An answer has come for a request that is no longer waited for. */
  onLateReply?(id: string): void;
  /** A request has been answered with a stream. It stays pending, but no longer counts as a call. */
  onStream?(): void;
  /** The peer has caught up with reading. */
  onRoom(): void;
  /** Nothing is pending any more. */
  onIdle?(): void;
}

/**
 * A class, since V8 may decide after one burst to allocate an object literal in the old generation
 * from then on. Each finished call would follow it there: twice the CPU, and pauses of 15 ms.
 */
class Pending {
  readonly key: number;
  readonly exchange: Exchange;
  readonly settle: Settle;
  /** Empty once it has been sent or given up. */
  line: Message;
  stream: LineStream | undefined;

  constructor(key: number, exchange: Exchange, settle: Settle, line: Message) {
    this.key = key;
    this.exchange = exchange;
    this.settle = settle;
    this.line = line;
  }
}

/** Requests over a stream of JSON lines and frames, matched by id to their replies, items and callbacks. */
export class LineChannel {
  /** Counts replies, items and callbacks, late ones too, to tell a busy peer from a stuck one. */
  heard = 0;
  /** Counts the answers to calls, as opposed to probes. */
  served = 0;
  /** The pending requests that are calls, and neither probes nor streams that flow. */
  calls = 0;
  readonly #options: LineChannelOptions;
  readonly #intake: LineIntake;
  readonly #outbox: LineOutbox;
  readonly #callbacks: LineCallbacks;
  readonly #pending = new PendingTable<Pending>();
  #hadStrayPart = false;

  constructor(options: LineChannelOptions) {
    this.#options = options;
    this.#outbox = new LineOutbox(options.output, options.keys);
    this.#callbacks = new LineCallbacks(options, this.#outbox);
    this.#intake = new LineIntake(options, {
      message: (fields, bytes, fault) => this.#read(fields, bytes, fault),
      spoiled: (id, fault) => this.#spoil(id, fault),
    });
    options.output.on('drain', () => {
      this.flush();
      options.onRoom();
    });
  }

  /** Requests that await their reply, or the end of their stream. */
  get pending(): number {
    return this.#pending.size;
  }

  /** Set once the peer has said whether it knows MessagePack. */
  set usesFrames(usesFrames: boolean) {
    this.#intake.reader.readsFrames = this.#callbacks.packs = usesFrames;
  }

  get takesCallbacks(): boolean {
    return this.#options.takesCallbacks();
  }

  /** False while the peer is behind with reading. */
  get hasRoom(): boolean {
    return !this.#options.output.writableNeedDrain;
  }

  /** Throws a `Fault` for a request that is too large. Its line goes out with the next flush. */
  request(exchange: Exchange, encode: Encode, settle: Settle): void {
    const key = this.#pending.nextKey();
    const entry = new Pending(key, exchange, settle, encode(idOf(key)));
    const { line } = entry;
    checkRequestSize(typeof line === 'string' ? line : line.header, this.#options.maxBytes);
    this.#pending.add(entry);
    if (!exchange.isProbe) this.calls++;
    this.#outbox.request(entry, this.#pending.size);
    exchange.onCancel = () => this.#cancel(entry);
  }

  flushSoon(): void {
    this.#outbox.flushSoon();
  }

  flush(): void {
    this.#outbox.flush();
  }

  receive(chunk: Buffer): void {
    this.#intake.reader.consume(chunk);
  }

  /** The stream has ended; a last line may lack its newline. */
  receiveEnd(): void {
    this.#intake.reader.end();
  }

  /** Ends all that is pending: with `fault` if it was sent, and as not sent otherwise. */
  failAll(fault: Fault, resend = false): void {
    const entries = this.#pending.list();
    for (const entry of entries) this.#delete(entry);
    this.#outbox.clear();
    let unsent: Fault | undefined;
    for (const { exchange, stream } of entries) {
      if (stream) stream.fail(fault);
      else if (exchange.sent) exchange.reject(fault);
      else exchange.reject((unsent ??= notSent(fault.message, { broken: true, resend })));
    }
    this.#callbacks.cancelAll();
  }

  #cancel(entry: Pending): void {
    if (!this.#delete(entry)) return;
    const { key, exchange, stream } = entry;
    if (entry.line === '') {
      if (stream?.isUnderstood || this.#options.takesCancel(exchange))
        this.#outbox.cancel(idOf(key));
      if (!stream) this.#options.onAbandoned(idOf(key), exchange);
    }
    entry.line = '';
    this.#reportIfIdle();
  }

  #read(fields: UnknownRecord, bytes: number, fault: Fault | undefined): boolean {
    const key = keyOf(fields[this.#options.keys.idKey]);
    const entry = this.#sent(key);
    const isCallback = isSet(fields[CALLBACK_KEY]);
    const isItem = isSet(fields[ITEM_KEY]);
    if (isCallback) this.#callBack(entry, fields, fault);
    if (key === undefined) {
      // Only the first stray part is reported, as a plugin may send them without end.
      const isRepeat = (isCallback || isItem) && this.#hadStrayPart;
      this.#hadStrayPart ||= isCallback || isItem;
      return isRepeat;
    }
    this.heard++;
    if (isCallback) return true;
    if (!entry) this.#readLate(key, isItem ? fields[ITEM_KEY] : undefined);
    else if (!isItem) this.#finish(entry, fields, fault);
    else if (isSet(fields[ITEMS_KEY]) && !fault)
      this.#streamOf(entry).items(fields[ITEM_KEY], fields[ITEMS_KEY], bytes);
    else {
      const value = fields[this.#options.keys.resultKey];
      this.#streamOf(entry).item(fields[ITEM_KEY], value, bytes, fault);
    }
    return true;
  }

  #readLate(key: number, itemNumber: unknown): void {
    // A plugin that was sent no `cancel` would wait for its first ack for ever.
    if (itemNumber === 0) this.#outbox.cancelUnasked(idOf(key));
    if (!itemNumber) this.#options.onLateReply?.(idOf(key));
  }

  #callBack(entry: Pending | undefined, fields: UnknownRecord, unreadable?: Fault): void {
    const fault = this.#callbacks.receive(fields, entry?.exchange, unreadable);
    if (!fault || !entry) return;
    if (entry.stream) entry.stream.abort(fault);
    else {
      this.#cancel(entry);
      entry.exchange.reject(fault);
    }
  }

  #finish(entry: Pending, reply: UnknownRecord, fault: Fault | undefined): void {
    const stream = isSet(reply[END_KEY]) ? this.#streamOf(entry) : entry.stream;
    this.#delete(entry);
    if (!stream && !entry.exchange.isProbe) this.served++;
    if (stream && fault) stream.fail(fault);
    else if (stream) stream.end(reply[END_KEY], reply);
    else if (fault) entry.exchange.reject(fault);
    else entry.settle(entry.exchange, reply);
    this.#reportIfIdle();
  }

  #spoil(id: string | undefined, fault: Fault): boolean {
    const entry = this.#sent(keyOf(id));
    if (!entry) return false;
    this.heard++;
    // A stream is aborted, since the line may have been an item and the plugin may send more.
    if (entry.exchange.wantsStream) this.#streamOf(entry).abort(fault);
    else this.#finish(entry, {}, fault);
    return true;
  }

  #streamOf(entry: Pending): LineStream {
    if (entry.stream) return entry.stream;
    const id = idOf(entry.key);
    const acknowledge = (count: number) => this.#outbox.acknowledge(id, count);
    const stream = (entry.stream = new LineStream(entry.exchange, this.#options.code, acknowledge));
    if (!entry.exchange.isProbe) {
      this.calls--;
      this.served++;
    }
    this.#options.onStream?.();
    return stream;
  }

  #sent(key: number | undefined): Pending | undefined {
    const entry = key === undefined ? undefined : this.#pending.get(key);
    return entry?.exchange.sent ? entry : undefined;
  }

  #delete(entry: Pending): boolean {
    if (!this.#pending.delete(entry)) return false;
    if (!entry.exchange.isProbe && !entry.stream) this.calls--;
    return true;
  }

  #reportIfIdle(): void {
    if (this.#pending.size === 0) this.#options.onIdle?.();
  }
}
