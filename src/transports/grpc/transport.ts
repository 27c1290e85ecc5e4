import { Metadata, type ServiceError, status } from '@grpc/grpc-js';
import { type Exchange, probe } from '../../core/exchange.js';
import { asFault, badRequest, messageOf } from '../../core/fault.js';
import { type HealthReport, NO_TEXT, type TextMap } from '../../core/plugin.js';
import type { UnknownRecord } from '../../core/records.js';
import { splitHostPort } from '../../wire/addresses.js';
import { readInfo } from '../../wire/descriptions.js';
import { decodeTrailer } from '../../wire/grpc-trailers.js';
import { authHeaders, isHopHeader } from '../../wire/headers.js';
import { checkRequestSize } from '../../wire/json.js';
import { type ProtoMethod, shippedMethod } from '../../wire/proto-service.js';
import { loadSecureContext } from '../tls.js';
import { NO_HEALTH_ROUTE, type OpenTransport, type Transport } from '../transport.js';
import { type ChannelOptions, GrpcChannel } from './channel.js';
import { type Codec, codecFor, jsonOfData } from './codecs.js';
import { faultOfStatus, type StatusRules } from './status.js';

export interface GrpcOptions extends ChannelOptions, StatusRules {
  codec: Codec;
  auth: TextMap;
  /** The name under which `grpc.health.v1` is asked; empty for the server as a whole. */
  healthService: string;
}

type Ended = (error: ServiceError | null, reply: UnknownRecord | undefined) => void;

const asIs = (bytes: Buffer) => bytes;

export const openGrpc: OpenTransport = async ({ config }) => {
  const { transport, endpoint = '', auth, connection, grpc } = config;
  const host = splitHostPort(endpoint)?.host ?? '';
  return new GrpcTransport({
    target: `dns:${endpoint}`,
    tls:
      transport === 'grpc-tls' ? { host, secureContext: await loadSecureContext(auth) } : undefined,
    maxBytes: connection.max_message_bytes,
    connectTimeoutMs: connection.connection_timeout,
    isChild: false,
    codec: codecFor(grpc),
    auth: authHeaders(auth),
    healthService: '',
  });
};

export class GrpcTransport implements Transport {
  readonly channel: GrpcChannel;
  /** Calls that have been handed over and have not ended. */
  pending = 0;
  /** Counts replies, to tell a busy peer from a mute one. */
  heard = 0;
  readonly #options: GrpcOptions;

  constructor(options: GrpcOptions) {
    this.#options = options;
    this.channel = new GrpcChannel(options);
  }

  send(request: unknown, exchange: Exchange): void {
    const { codec } = this.#options;
    const { method, message } = codec.encode(request, exchange);
    this.#call(method, message, exchange, (error, reply = {}) => {
      try {
        if (error) exchange.reject(faultOfStatus(error, this.#options));
        else exchange.resolve(codec.decode(reply));
      } catch (fault) {
        exchange.reject(asFault(fault));
      }
    });
  }

  async health(signal: AbortSignal): Promise<HealthReport> {
    const { link } = this.channel;
    const { heard } = this;
    const method = shippedMethod('grpc.health.v1.Health', 'Check');
    try {
      const answer = await this.ask(method, { service: this.#options.healthService }, signal);
      if (!answer.reply) return NO_HEALTH_ROUTE;
      const message = decodeTrailer(answer.trailers, 'x-health-message');
      if (answer.reply.status !== 'SERVING') {
        return {
          status: 'unhealthy',
          message: message ?? `it reports ${String(answer.reply.status)}`,
        };
      }
      const degraded = decodeTrailer(answer.trailers, 'x-health-status') === 'degraded';
      return { status: degraded ? 'degraded' : 'healthy', message };
    } catch (error) {
      // Nothing else would ever end a connection whose peer has silently gone.
      if (signal.aborted && link && this.heard === heard) this.channel.retire(link);
      throw error;
    }
  }

  async describe(signal: AbortSignal) {
    const { reply } = await this.ask(shippedMethod('plugin.PluginService', 'Info'), {}, signal);
    return reply && readInfo(jsonOfData(reply));
  }

  /** Makes a call of the host's own. There is no `reply` if the server lacks the method. */
  ask(method: ProtoMethod, message: object, signal: AbortSignal) {
    return probe(signal, (exchange) => {
      let reply: UnknownRecord | undefined;
      const ended: Ended = (error, value) => {
        reply = value;
        if (error && error.code !== status.UNIMPLEMENTED && error.code !== status.NOT_FOUND) {
          exchange.reject(faultOfStatus(error, this.#options));
        }
      };
      this.#call(method, message, exchange, ended, (trailers) =>
        exchange.resolve({ reply, trailers }),
      );
    }) as Promise<{ reply: UnknownRecord | undefined; trailers: Metadata }>;
  }

  close(): Promise<void> {
    this.channel.close();
    return Promise.resolve();
  }

  #call(
    { definition }: ProtoMethod,
    message: object,
    exchange: Exchange,
    ended: Ended,
    onTrailers?: (trailers: Metadata) => void,
  ): void {
    const bytes = definition.requestSerialize(message);
    checkRequestSize(bytes, this.#options.maxBytes);
    const metadata = this.#metadataFor(exchange);
    this.channel.whenReady(exchange, (link) => {
      // Sent by hand, since the `deadline` option would start a second timer for every call.
      metadata.set('grpc-timeout', `${Math.max(1, Math.ceil(exchange.timeoutMs))}m`);
      const { path, responseDeserialize } = definition;
      const call = link.client.makeUnaryRequest(
        path,
        asIs,
        responseDeserialize,
        bytes,
        metadata,
        (error, reply) => {
          this.pending--;
          if (error?.code !== status.CANCELLED) this.heard++;
          this.channel.callEnded(link);
          ended(error, reply);
        },
      );
      if (onTrailers) call.on('status', (end) => onTrailers(end.metadata));
      this.pending++;
      link.calls++;
      exchange.sent = true;
      exchange.onCancel = () => call.cancel();
    });
  }

  #metadataFor({ requestId, headers, metadata, attempt }: Exchange): Metadata {
    const { codec, auth } = this.#options;
    const result = new Metadata();
    let name = '';
    try {
      if (headers !== NO_TEXT || (codec.metadataAsHeaders && metadata !== NO_TEXT)) {
        const own = { ...(codec.metadataAsHeaders && metadata), ...headers };
        for (const [key, value] of Object.entries(own)) {
          name = key.toLowerCase();
          if (!isHopHeader(name) && !name.startsWith('grpc-')) result.set(name, value);
        }
      }
      result.set((name = 'x-request-id'), requestId);
      if (attempt > 1) result.set('x-attempt', String(attempt));
      for (name in auth) result.set(name, auth[name] ?? '');
    } catch (error) {
      // The library's message quotes the value, which may be a secret.
      const what = messageOf(error).includes('key') ? 'name' : 'value';
      throw badRequest(
        `gRPC cannot carry the ${what} of the header "${name}"; use printable ASCII`,
      );
    }
    return result;
  }
}
