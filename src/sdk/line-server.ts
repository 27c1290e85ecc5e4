import type { Readable, Writable } from 'node:stream';
import type { UnknownRecord } from '../core/records.js';
import type { ErrorReply } from '../wire/error-reply.js';
import { idFinder } from '../wire/line-ids.js';
import { acceptedBytes, SEND_AS_FRAME } from '../wire/messages/negotiation.js';
import {
  ACK,
  CALLBACK_KEY,
  CALLBACK_REPLY,
  END_KEY,
  isCount,
  isSet,
  type LineKeys,
  windowOf,
} from '../wire/messages/parts.js';
import { MessageReader } from '../wire/messages/read.js';
import { type Encoded, encodeValue, type Message, MessageWriter } from '../wire/messages/write.js';
import { unreadableRequest } from '../wire/values/faults.js';
import { AckWindow } from './calls/ack-window.js';
import { HostCalls } from './calls/host-calls.js';
import { ItemLines } from './calls/item-lines.js';
import { OpenCalls } from './calls/open-calls.js';
import { MALFORMED, replyJson, type Runner } from './calls/runner.js';
import { type CallDetails, ServedCall } from './calls/served-call.js';
import { readOwnChunks } from './own-chunks.js';

const BATCH_LENGTH = 64 * 1024;
/** A caller with this much left to read is not reading, and gets no more until it does. */
const MAX_UNWRITTEN_BYTES = 64 * 1024 * 1024;

/** What sets the stdio and Unix-socket formats apart. */
export interface LineFormat extends LineKeys {
  /** The start of an item, an end or a callback: the opening brace and the request's id. */
  partStart(request: UnknownRecord): string;
  /** Gives an error if the request is not authorised. */
  refuse?(request: UnknownRecord): ErrorReply | undefined;
  details(request: UnknownRecord): CallDetails;
  success(request: UnknownRecord, value: Encoded | undefined): Message;
  failure(request: UnknownRecord, error: ErrorReply, data?: unknown): string;
  /** Whether a poor health report is sent as an error reply. */
  failsWhenUnwell: boolean;
}

/** Serves one stream of JSON lines and frames: many calls at once, with replies in any order. */
export class LineServer {
  readonly #runner: Runner;
  readonly #format: LineFormat;
  readonly #input: Readable;
  readonly #output: Writable;
  readonly #writer: MessageWriter;
  readonly #calls = new OpenCalls();
  /** The calls that want a stream, by id. */
  readonly #streams = new Map<unknown, AckWindow>();
  readonly #hostCalls: HostCalls;
  #unanswered = 0;
  #awaitsDrain = false;
  #awaitsRoom = false;
  #onAnswered: (() => void) | undefined;

  constructor(runner: Runner, format: LineFormat, input: Readable, output: Writable) {
    this.#runner = runner;
    this.#format = format;
    this.#input = input;
    this.#output = output;
    this.#writer = new MessageWriter(output, BATCH_LENGTH);
    this.#hostCalls = new HostCalls(format, (message) => {
      this.#write(message);
      this.#steerInput();
    });
    const finder = idFinder(format.idKey);
    const refuse = (fields: UnknownRecord, error: ErrorReply) => {
      if (isSet(fields[CALLBACK_KEY])) this.#hostCalls.settle(fields, error);
      else {
        this.#unanswered++;
        this.#reply(format.failure({ [format.idKey]: fields[format.idKey] }, error));
      }
    };
    const fieldsIn = (head: string, tail = '') =>
      finder.partIn(head) ?? { [format.idKey]: finder.inHead(head) ?? finder.inTail(tail) };
    let overflowed = '';
    const reader = new MessageReader(format.idKey, runner.maxBytes, {
      message: (request, text) => this.#serve(request, text.length),
      frame: (header, body) => this.#serve(header, body.length, body),
      badFrame: (header, problem) =>
        refuse(header, problem === 'too-large' ? runner.tooLarge : MALFORMED),
      other: (text) => refuse(fieldsIn(text), MALFORMED),
      overflow: (head) => (overflowed = head),
      overflowEnd: (tail) => refuse(fieldsIn(overflowed, tail), runner.tooLarge),
    });
    readOwnChunks(input, (chunk) => reader.consume(chunk));
    input.on('end', () => {
      reader.end();
      this.#inputEnded();
    });
    input.on('close', () => this.#inputEnded());
    output.on('drain', () => {
      this.#awaitsDrain = false;
      this.#steerInput();
    });
  }

  /** Resolves once every request so far has had its reply. */
  async finished(): Promise<void> {
    if (this.#unanswered > 0) await new Promise<void>((resolve) => (this.#onAnswered = resolve));
    this.#flush();
  }

  cancelAll(): void {
    this.#calls.cancelAll();
  }

  /** Resolves once every reply so far has been handed to the system. */
  flushed(): Promise<unknown> {
    return this.#writer.flushed();
  }

  /** Streams can get no more acks, and callbacks no replies. Other calls may still finish. */
  #inputEnded(): void {
    this.#hostCalls.close();
    for (const id of [...this.#streams.keys()]) this.#calls.cancel(id);
  }

  #serve(message: UnknownRecord, bytes: number, body?: Buffer): void {
    const { idKey, methodKey } = this.#format;
    const method = message[methodKey];
    if (method === 'cancel') this.#calls.cancel(message[idKey]);
    else if (method === ACK) {
      if (isCount(message.count)) this.#streams.get(message[idKey])?.acknowledge(message.count);
    } else if (method === CALLBACK_REPLY)
      this.#hostCalls.settle(message, this.#readValue(message, body));
    else this.#answer(message, method, bytes, body);
  }

  #answer(request: UnknownRecord, method: unknown, bytes: number, body?: Buffer): void {
    const format = this.#format;
    this.#unanswered++;
    const refusal = format.refuse?.(request) ?? this.#readValue(request, body);
    if (refusal) this.#reply(format.failure(request, refusal));
    else if (method === 'execute') this.#execute(request, bytes);
    else this.#answerProbe(request, method);
  }

  /** Puts a frame's value into its request. Gives an error if the request is not to run as it is. */
  #readValue(request: UnknownRecord, body: Buffer | undefined): ErrorReply | undefined {
    const { codec, maxBytes } = this.#runner;
    if (!body) return codec && request.inexact === true ? SEND_AS_FRAME : undefined;
    if (!codec) return MALFORMED;
    try {
      request[this.#format.payloadKey] = codec.unpack(body, maxBytes);
      return undefined;
    } catch (error) {
      return unreadableRequest(error);
    }
  }

  #encoderFor(request: UnknownRecord): (value: unknown) => Encoded | undefined {
    const { codec } = this.#runner;
    const maxBytes = codec && acceptedBytes(request);
    if (!codec || maxBytes === undefined) return replyJson;
    return (value) => (value === undefined ? undefined : encodeValue(value, codec, maxBytes));
  }

  #execute(request: UnknownRecord, bytes: number): void {
    const format = this.#format;
    const call = new ServedCall(format.details(request));
    const id = request[format.idKey];
    const place = this.#calls.add(id, call);
    const encode = this.#encoderFor(request);
    const sink = call.wantsStream ? this.#openWindow(request) : undefined;
    if (request.callbacks === true) {
      call.call = (name, value, options) =>
        this.#hostCalls.call(
          { start: format.partStart(request), encode },
          name,
          value,
          options ?? {},
        );
    }
    const work = {
      request: request[format.payloadKey],
      bytes,
      call,
      encode,
      sink,
      sharesContext: true,
    };
    this.#runner.run(work, (error, value) => {
      this.#calls.delete(place);
      if (sink) this.#streams.delete(id);
      const count = sink?.finish();
      if (error) this.#reply(format.failure(request, error));
      else if (count === undefined || !call.streams) this.#reply(format.success(request, value));
      else this.#reply(`${format.partStart(request)},"${END_KEY}":${count}}\n`);
    });
    if (this.#runner.full) this.#awaitRoom();
  }

  #openWindow(request: UnknownRecord): AckWindow {
    const format = this.#format;
    const lines = new ItemLines({
      start: format.partStart(request),
      resultKey: format.resultKey,
      maxBytes: acceptedBytes(request),
      write: (message) => this.#write(message),
    });
    const window = new AckWindow(windowOf(request) ?? 1, lines);
    this.#streams.set(request[format.idKey], window);
    this.#steerInput();
    return window;
  }

  #answerProbe(request: UnknownRecord, method: unknown): void {
    const format = this.#format;
    const fail = (error: ErrorReply, data?: unknown) =>
      this.#reply(format.failure(request, error, data));
    const succeed = (value: unknown) => this.#reply(format.success(request, replyJson(value)));
    if (method === 'health') {
      void this.#runner.health().then((report) => {
        if (report.status === 'healthy' || !format.failsWhenUnwell) succeed(report);
        else fail({ message: report.message ?? report.status }, report);
      });
    } else if (method === 'info') succeed(this.#runner.info({ multiplex: true }));
    else if (method === 'ping') succeed(undefined);
    else
      fail({ ...MALFORMED, message: `unknown ${format.methodKey}; use execute, health or info` });
  }

  #reply(message: Message): void {
    this.#write(message);
    if (--this.#unanswered === 0) this.#onAnswered?.();
  }

  #write(message: Message): void {
    if (this.#writer.isEmpty && typeof message === 'string') process.nextTick(() => this.#flush());
    if (!this.#writer.add(message)) this.#awaitDrain();
  }

  #flush(): void {
    if (!this.#writer.flush()) this.#awaitDrain();
  }

  #awaitDrain(): void {
    this.#awaitsDrain = true;
    this.#steerInput();
  }

  #awaitRoom(): void {
    const wasWaiting = this.#awaitsRoom;
    this.#awaitsRoom = true;
    this.#steerInput();
    if (wasWaiting) return;
    this.#runner.whenRoom(() => {
      this.#awaitsRoom = false;
      this.#steerInput();
    });
  }

  /**
   * Backpressure: read no requests while the caller is not reading replies or the backlog is full.
   * Acks and the replies to callbacks come the same way, so reading goes on while any are awaited.
   */
  #steerInput(): void {
    const awaitsCaller = this.#streams.size > 0 || this.#hostCalls.size > 0;
    const mustPause = awaitsCaller
      ? this.#awaitsDrain && this.#output.writableLength > MAX_UNWRITTEN_BYTES
      : this.#awaitsDrain || this.#awaitsRoom;
    if (mustPause) this.#input.pause();
    else this.#input.resume();
  }
}

/** A request's id as JSON. Anything but text or a number is not echoed. */
export function idJson(id: unknown): string {
  return typeof id === 'string' || typeof id === 'number' ? JSON.stringify(id) : '""';
}
