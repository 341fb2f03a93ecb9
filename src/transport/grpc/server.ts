import { once } from 'node:events';
import { type AddressInfo, createServer, type Server as Listener, type Socket } from 'node:net';
import type { DescMethod } from '@bufbuild/protobuf';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { parseListenAddress } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import { tryOrError } from '../../lib/results.ts';
import { KiB } from '../../lib/units.ts';
import { encodeHeaders } from '../http2/hpack-encoder.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import { Http2Server } from '../http2/server.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { identifyPeer, type Peer } from './peer.ts';
import { CallRelay, readRelayedPeer } from './relay.ts';
import { type MethodRoute, type MethodRule, serveCall } from './serve-call.ts';
import { rejectCall } from './server-stream.ts';
import { methodPath, type RpcService } from './service.ts';

export interface RpcServerOptions
  extends Pick<MethodRoute, 'admission' | 'maxMessageSize' | 'stallTimeoutMs' | 'clock' | 'log'> {
  readonly services: readonly RpcService[];
  /** A method that has none is refused to everyone. */
  readonly rules: ReadonlyMap<DescMethod, MethodRule>;
  /** The socket of another process, which gets the calls that none of `services` is for. */
  readonly relayTo?: string;
}

export interface ListenerOptions {
  readonly tls?: ServerTls;
  readonly isUnix?: boolean;
  /** For the socket that other processes relay calls to. */
  readonly isRelayed?: boolean;
  /** May take a new connection away, before a byte of it is read. */
  readonly handOff?: (socket: Socket) => boolean;
}

const MAX_PROBE_SIZE = KiB;
const NOT_GRPC_HEADERS = encodeHeaders([
  [':status', '415'],
  ['content-type', 'text/plain'],
]);
const NOT_GRPC_TEXT = Buffer.from('This port serves only gRPC. The web UI and the HTTP cache are on the HTTP port.\n');

/** Serves gRPC from handlers that take and return plain messages, promises and async iterables, and throw `KilnError`. */
export class RpcServer {
  readonly #routes = new Map<string, MethodRoute>();
  readonly #relayTo: string | undefined;
  readonly #listeners: Listener[] = [];
  readonly #http2: Http2Server;

  constructor({ services, rules, relayTo, ...shared }: RpcServerOptions) {
    this.#relayTo = relayTo;
    this.#http2 = new Http2Server({ log: shared.log });
    for (const { methods, limits } of services) {
      for (const { descriptor: method, handler, codec } of methods) {
        const rule = rules.get(method);
        const overrides = rule?.rule === 'probe' ? { maxMessageSize: MAX_PROBE_SIZE, limitName: undefined } : limits;
        this.#routes.set(methodPath(method), {
          limitName: 'message-size',
          ...shared,
          ...rule,
          ...overrides,
          method,
          handler,
          codec,
          label: `${method.parent.name}/${method.name}`,
        });
      }
    }
  }

  /** Listens on `host:port` or `unix:PATH`, and returns the port. */
  async listen(address: string, { handOff, ...options }: ListenerOptions = {}): Promise<number> {
    const endpoint = parseListenAddress(address);
    const accept = this.createAcceptor({ ...options, isUnix: 'socket' in endpoint });
    const listener = createServer({ pauseOnConnect: true }, (socket) => handOff?.(socket) || accept(socket));
    await once(
      listener.listen('socket' in endpoint ? { path: endpoint.socket } : { ...endpoint, backlog: 4096 }),
      'listening',
    );
    // Such as too many open files. The connection that met it is dropped.
    this.#listeners.push(listener.on('error', () => {}));
    return (listener.address() as AddressInfo).port ?? 0;
  }

  /** Returns a function that serves a connection, which may have been accepted by another process. */
  createAcceptor({ tls, isUnix = false, isRelayed }: ListenerOptions): (socket: Socket) => void {
    return this.#http2.createAcceptor(tls, (socket) => {
      // On the socket for relays, each call says whose it is.
      const peer = isRelayed ? undefined : identifyPeer(socket, isUnix);
      const relay = this.#relayTo && peer ? new CallRelay(this.#relayTo, peer) : undefined;
      return {
        onRequest: (stream, headers) => this.#dispatch(stream, headers, peer ?? readRelayedPeer(headers), relay),
        onClose: () => relay?.close(),
      };
    });
  }

  /** Refuses new calls, gives those in progress `graceMs` to end, and then cuts them off. */
  close(graceMs: number, forceSignal?: AbortSignal): Promise<void> {
    for (const listener of this.#listeners) listener.close();
    return this.#http2.close(graceMs, forceSignal);
  }

  readonly #findRoute = (path: string): MethodRoute | undefined => this.#routes.get(path);

  #dispatch(stream: ResponseStream, headers: RequestHeaders, peer: Peer, relay: CallRelay | undefined): void {
    const route = headers.field(':path')?.parse(this.#findRoute);
    if (!headers.field('content-type')?.parse(isGrpc)) {
      stream.respond(NOT_GRPC_HEADERS);
      if (headers.get(':method') !== 'HEAD') stream.write(NOT_GRPC_TEXT);
      stream.end();
    } else if (route) void serveCall(route, stream, headers, peer);
    else if (relay) {
      // Node's client refuses to send some headers that a server must accept.
      const failure = tryOrError(() => relay.forward(stream, headers));
      if (failure) rejectCall(stream, invalidArgument('headers', failure.message));
    } else {
      const path = quote(headers.get(':path') ?? '');
      rejectCall(stream, new KilnError(Code.UNIMPLEMENTED, `this server has no method ${path}`));
    }
  }
}

function isGrpc(contentType: string): boolean {
  return contentType.startsWith('application/grpc');
}
