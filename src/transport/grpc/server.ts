import { once } from 'node:events';
import { type AddressInfo, createServer, type Server as Listener, type Socket } from 'node:net';
import type { DescMethod } from '@bufbuild/protobuf';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import { parseListenAddress } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import { attempt } from '../../lib/outcomes.ts';
import { KiB } from '../../lib/units.ts';
import { encodeHeaders } from '../http2/hpack-encoder.ts';
import type { RequestHeaders } from '../http2/request-headers.ts';
import { Http2Server } from '../http2/server.ts';
import type { ResponseStream } from '../http2/stream.ts';
import { type Peer, peerOf } from './peer.ts';
import { Relay, relayedPeer } from './relay.ts';
import { refuseCall } from './server-stream.ts';
import { methodPath, type Service } from './service.ts';
import { type MethodRule, type Route, serveCall } from './serving.ts';

export interface RpcServerOptions extends Pick<Route, 'gate' | 'maxMessageSize' | 'stallTimeoutMs' | 'clock' | 'log'> {
  readonly services: readonly Service[];
  /** A method that has none is refused to everyone. */
  readonly rules: ReadonlyMap<DescMethod, MethodRule>;
  /** The socket of another process, which gets the calls that none of `services` is for. */
  readonly relayTo?: string;
}

export interface Entrance {
  readonly tls?: ServerTls;
  readonly isUnix?: boolean;
  /** For the socket that other processes relay calls to. */
  readonly isRelayed?: boolean;
  /** May take a new connection away, before a byte of it is read. */
  readonly divert?: (socket: Socket) => boolean;
}

const MAX_PROBE_SIZE = KiB;
const NOT_GRPC_HEADERS = encodeHeaders([
  [':status', '415'],
  ['content-type', 'text/plain'],
]);
const NOT_GRPC_TEXT = Buffer.from('This port serves only gRPC. The web UI and the HTTP cache are on the HTTP port.\n');

/** Serves gRPC from handlers that take and return plain messages, promises and async iterables, and throw `KilnError`. */
export class RpcServer {
  readonly #routes = new Map<string, Route>();
  readonly #relayTo: string | undefined;
  readonly #listeners: Listener[] = [];
  readonly #http2: Http2Server;

  constructor({ services, rules, relayTo, ...shared }: RpcServerOptions) {
    this.#relayTo = relayTo;
    this.#http2 = new Http2Server({ log: shared.log });
    for (const { methods, limits } of services) {
      for (const { descriptor: method, handler, codec } of methods) {
        const rule = rules.get(method);
        const own = rule?.rule === 'probe' ? { maxMessageSize: MAX_PROBE_SIZE, sizeLimit: undefined } : limits;
        this.#routes.set(methodPath(method), {
          sizeLimit: 'message-size',
          ...shared,
          ...rule,
          ...own,
          method,
          handler,
          codec,
          label: `${method.parent.name}/${method.name}`,
        });
      }
    }
  }

  /** Listens on `host:port` or `unix:PATH`, and returns the port. */
  async listen(address: string, { divert, ...entrance }: Entrance = {}): Promise<number> {
    const place = parseListenAddress(address);
    const take = this.entrance({ ...entrance, isUnix: 'socket' in place });
    const listener = createServer({ pauseOnConnect: true }, (socket) => divert?.(socket) || take(socket));
    await once(listener.listen('socket' in place ? { path: place.socket } : { ...place, backlog: 4096 }), 'listening');
    // Such as too many open files. The connection that met it is dropped.
    this.#listeners.push(listener.on('error', () => {}));
    return (listener.address() as AddressInfo).port ?? 0;
  }

  /** Returns a function that serves a connection, which may have been accepted by another process. */
  entrance({ tls, isUnix = false, isRelayed }: Entrance): (socket: Socket) => void {
    return this.#http2.acceptor(tls, (socket) => {
      // On the socket for relays, each call says whose it is.
      const peer = isRelayed ? undefined : peerOf(socket, isUnix);
      const relay = this.#relayTo && peer ? new Relay(this.#relayTo, peer) : undefined;
      return {
        onRequest: (stream, headers) => this.#dispatch(stream, headers, peer ?? relayedPeer(headers), relay),
        onClose: () => relay?.close(),
      };
    });
  }

  /** Refuses new calls, gives those in progress `graceMs` to end, and then cuts them off. */
  close(graceMs: number, hurry?: AbortSignal): Promise<void> {
    for (const listener of this.#listeners) listener.close();
    return this.#http2.close(graceMs, hurry);
  }

  readonly #findRoute = (path: string): Route | undefined => this.#routes.get(path);

  #dispatch(stream: ResponseStream, headers: RequestHeaders, peer: Peer, relay: Relay | undefined): void {
    const route = headers.field(':path')?.parse(this.#findRoute);
    if (!headers.field('content-type')?.parse(isGrpc)) {
      stream.respond(NOT_GRPC_HEADERS);
      if (headers.get(':method') !== 'HEAD') stream.write(NOT_GRPC_TEXT);
      stream.end();
    } else if (route) void serveCall(route, stream, headers, peer);
    else if (relay) {
      // Node's client refuses to send some headers that a server must accept.
      const failure = attempt(() => relay.pass(stream, headers));
      if (failure) refuseCall(stream, invalidArgument('headers', failure.message));
    } else {
      const path = quote(headers.get(':path') ?? '');
      refuseCall(stream, new KilnError(Code.UNIMPLEMENTED, `this server has no method ${path}`));
    }
  }
}

function isGrpc(contentType: string): boolean {
  return contentType.startsWith('application/grpc');
}
