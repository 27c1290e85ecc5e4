import type { Exchange } from '../../core/exchange.js';
import { asFault, type Fault } from '../../core/fault.js';
import { WINDOW_BYTES } from '../../core/streams/inbox.js';
import { readErrorReply } from '../../wire/error-reply.js';
import { requestJson } from '../../wire/json.js';
import { acceptFields, INEXACT_FIELD, SEND_AS_FRAME } from '../../wire/messages/negotiation.js';
import { CALLBACKS_FIELD, windowField } from '../../wire/messages/parts.js';
import { type Encoded, type Message, packBody } from '../../wire/messages/write.js';
import { codec } from '../../wire/values/codec.js';
import { unsendableRequest } from '../../wire/values/faults.js';
import { shapeOf } from '../../wire/values/survey.js';
import type { LineChannel, Settle } from './line-channel.js';
import type { TransportContext } from '../transport.js';

const WINDOW_FIELD = windowField(WINDOW_BYTES);

/** How one transport writes a call and reads its reply. */
export interface LineFormat {
  /** `rest` is further fields, each with a comma before it. */
  write(id: string, value: Encoded, rest: string, exchange: Exchange): Message;
  settle: Settle;
}

/** Sends calls on one channel, each in the encoding that its value needs and the peer reads. */
export class LineCalls {
  readonly #channel: LineChannel;
  readonly #context: TransportContext;
  readonly #maxBytes: number;
  readonly #accept: string;
  #peer: 'unknown' | 'json' | 'msgpack' = 'unknown';

  constructor(channel: LineChannel, context: TransportContext) {
    this.#channel = channel;
    this.#context = context;
    this.#maxBytes = context.config.connection.max_message_bytes;
    this.#accept = acceptFields(this.#maxBytes);
  }

  get peer(): 'unknown' | 'json' | 'msgpack' {
    return this.#peer;
  }

  /** The peer has said whether it reads MessagePack. */
  learn(offersMsgpack: boolean): void {
    this.#peer = offersMsgpack ? 'msgpack' : 'json';
    this.#channel.usesFrames = offersMsgpack;
  }

  /** Whether the way to send a request depends on something that the peer has not yet said. */
  dependsOnPeer(request: unknown): boolean {
    return this.#peer === 'unknown' && shapeOf(request, this.#maxBytes) !== 'json';
  }

  /** Why a request cannot be packed. It builds no JSON, which for bytes is several times their size. */
  packingFault(request: unknown): Fault | undefined {
    try {
      codec.pack(request, this.#maxBytes);
      return undefined;
    } catch (error) {
      return unsendableRequest(error);
    }
  }

  /** Throws a `Fault` for a request that cannot be sent. It goes out with the next flush. */
  send(request: unknown, exchange: Exchange, format: LineFormat): void {
    const peer = this.#peer;
    const shape = peer === 'json' ? 'json' : shapeOf(request, this.#maxBytes);
    const value =
      peer === 'msgpack' && shape !== 'json' ? this.#pack(request) : requestJson(request);
    const isInexact = peer === 'unknown' && shape === 'rich';
    let rest = peer === 'json' ? '' : isInexact ? this.#accept + INEXACT_FIELD : this.#accept;
    if (exchange.wantsStream) rest += WINDOW_FIELD;
    if (this.#invitesCallbacks) rest += CALLBACKS_FIELD;
    this.#channel.request(
      exchange,
      (id) => format.write(id, value, rest, exchange),
      isInexact ? this.#resendIfDeclined(request, format) : format.settle,
    );
  }

  /** A plugin that knows only JSON may refuse unknown fields, so it is told only if it has `can_call`. */
  get #invitesCallbacks(): boolean {
    if (!this.#channel.takesCallbacks) return false;
    return this.#peer !== 'json' || (this.#context.config.can_call?.length ?? 0) > 0;
  }

  #pack(request: unknown): Buffer {
    try {
      return packBody(request, codec, this.#maxBytes);
    } catch (error) {
      throw unsendableRequest(error);
    }
  }

  /** The second sending is part of the same attempt, so it costs no retry. */
  #resendIfDeclined(request: unknown, format: LineFormat): Settle {
    return (exchange, reply) => {
      if (readErrorReply(reply)?.code !== SEND_AS_FRAME.code) {
        format.settle(exchange, reply);
        return;
      }
      this.learn(true);
      exchange.sent = false;
      try {
        this.send(request, exchange, format);
        this.#channel.flushSoon();
      } catch (error) {
        exchange.reject(asFault(error));
      }
    };
  }
}
