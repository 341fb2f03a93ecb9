import { once } from 'node:events';
import { type AddressInfo, createServer, type Server as Listener, type Socket } from 'node:net';
import type { DescMethod } from '@bufbuild/protobuf';
import { waitForPacedTurn } from '../../lib/async/pacing.ts';
import { Code, invalidArgument, KilnError, quote } from '../../lib/errors.ts';
import type { Reloadable } from '../../lib/fs/reloadable.ts';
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
  /** The access rule of each method. A method without a rule is denied to everyone. */
  readonly rules: ReadonlyMap<DescMethod, MethodRule>;
  /** The Unix socket of the server's primary process. Calls to methods that are not in `services` are relayed to it. */
  readonly relayTo?: string;
}

/** Describes how connections arrive on one listening socket. */
export interface ListenerOptions {
  readonly tls?: Reloadable<ServerTls>;
  readonly isUnix?: boolean;
  /** Whether this is the relay socket, on which the server's other processes forward their clients' calls. */
  readonly isRelayed?: boolean;
  /** Is offered each new connection before any of it is read. Returns true if it has taken the connection over. */
  readonly handOff?: (socket: Socket) => boolean;
}

/**
 * The largest request for a method whose rule is `probe`, that is, a health check. It is small because such calls need
 * no credential.
 */
const MAX_PROBE_SIZE = KiB;
const NOT_GRPC_HEADERS = encodeHeaders([
  [':status', '415'],
  ['content-type', 'text/plain'],
]);
const NOT_GRPC_TEXT = Buffer.from('This port serves only gRPC. The web UI and the HTTP cache are on the HTTP port.\n');

/** A gRPC server. Its handlers take and return plain messages, promises and async iterables, and throw `KilnError`. */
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
        const isProbe = rule?.rule === 'probe';
        // `limitName` is the `--limit` that raises `maxMessageSize`, for use in errors. Undefined means that none does.
        const overrides = isProbe ? { maxMessageSize: MAX_PROBE_SIZE, limitName: undefined } : limits;
        this.#routes.set(methodPath(method), {
          limitName: 'message-size',
          ...shared,
          ...rule,
          ...overrides,
          // A service with its own `limits` has its own stall timeout, which no `--limit` changes.
          isStallTimeoutFixed: !isProbe && limits !== undefined,
          method,
          handler,
          codec,
          label: `${method.parent.name}/${method.name}`,
        });
      }
    }
  }

  /** Listens on `host:port` or `unix:PATH`. Returns the port, or 0 for a Unix socket. */
  async listen(address: string, { handOff, ...options }: ListenerOptions = {}): Promise<number> {
    const endpoint = parseListenAddress(address);
    const accept = this.createAcceptor({ ...options, isUnix: 'socket' in endpoint });
    const listener = createServer({ pauseOnConnect: true }, (socket) => {
      if (!handOff?.(socket)) accept(socket);
    });
    await once(
      listener.listen('socket' in endpoint ? { path: endpoint.socket } : { ...endpoint, backlog: 4096 }),
      'listening',
    );
    // An accept error, such as too many open files, drops that one connection and must not crash the server.
    this.#listeners.push(listener.on('error', () => {}));
    return (listener.address() as AddressInfo).port ?? 0;
  }

  /** Returns a function that serves a connection, which may have been accepted by another process. */
  createAcceptor({ tls, isUnix = false, isRelayed }: ListenerOptions): (socket: Socket) => void {
    return this.#http2.createAcceptor(tls, (socket) => {
      // On the relay socket, each call names its own peer in a header.
      const peer = isRelayed ? undefined : identifyPeer(socket, isUnix);
      const relay = this.#relayTo && peer ? new CallRelay(this.#relayTo, peer) : undefined;
      return {
        onRequest: (stream, headers) => this.#dispatch(stream, headers, peer ?? readRelayedPeer(headers), relay),
        onClose: () => relay?.close(),
      };
    });
  }

  /** Stops accepting calls, and waits up to `graceMs` for those in progress. `forceSignal` ends the wait early. */
  async close(graceMs: number, forceSignal?: AbortSignal): Promise<void> {
    for (const listener of this.#listeners) listener.close();
    await this.#http2.close(graceMs, forceSignal);
    // Every handler must have learned that its call has ended before the caller closes what the handlers use.
    await waitForPacedTurn();
  }

  /** This is one stable function, because `HeaderField.parse` caches a result only for the same parser. */
  readonly #findRoute = (path: string): MethodRoute | undefined => this.#routes.get(path);

  #dispatch(stream: ResponseStream, headers: RequestHeaders, peer: Peer, relay: CallRelay | undefined): void {
    const route = headers.field(':path')?.parse(this.#findRoute);
    if (!headers.field('content-type')?.parse(isGrpc)) {
      stream.respond(NOT_GRPC_HEADERS);
      if (headers.get(':method') !== 'HEAD') stream.write(NOT_GRPC_TEXT);
      stream.end();
    } else if (route) void serveCall(route, stream, headers, peer);
    else if (relay) {
      // Node's HTTP/2 client refuses to send some headers that a server must accept.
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
