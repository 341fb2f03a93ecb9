import { once } from 'node:events';
import {
  createSecureServer,
  createServer,
  type IncomingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from 'node:http2';
import { type AddressInfo, createServer as createListener, type Server as Listener, type Socket } from 'node:net';
import type { DescMethod } from '@bufbuild/protobuf';
import { systemClock } from '../core/clock.ts';
import { Code, invalidArgument, KilnError, quote } from '../core/errors.ts';
import { parseListenAddress } from '../core/hosts.ts';
import { attempt } from '../core/outcomes.ts';
import type { ServerTls } from '../core/tls.ts';
import { KiB, MiB } from '../core/units.ts';
import { Wakeup } from '../core/wakeup.ts';
import { PING_INTERVAL, PING_TIMEOUT, SESSION_MEGABYTES, STREAM_WINDOW } from './options.ts';
import { type Peer, peerOf } from './peer.ts';
import { Relay, relayedPeer } from './relay.ts';
import { ServerStream } from './server-stream.ts';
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
const HTTP2_OPTIONS = {
  maxSessionMemory: SESSION_MEGABYTES,
  // A status's details are a trailer.
  maxSendHeaderBlockLength: 16 * MiB,
  settings: { initialWindowSize: STREAM_WINDOW, maxFrameSize: MiB },
};

/**
 * Serves gRPC from handlers that take and return plain messages, promises and async iterables, and throw `KilnError`.
 * It stands on `node:http2` itself: grpc-js's server doubles the cost of a small call, and copies a large one often.
 */
export class RpcServer {
  readonly #routes = new Map<string, Route>();
  readonly #relayTo: string | undefined;
  readonly #listeners: Listener[] = [];
  readonly #sockets = new Set<Socket>();
  readonly #sessions = new Set<ServerHttp2Session>();
  readonly #emptied = new Wakeup();
  #isClosing = false;

  constructor({ services, rules, relayTo, ...shared }: RpcServerOptions) {
    this.#relayTo = relayTo;
    for (const { methods, limits } of services) {
      for (const { descriptor: method, handler } of methods) {
        const rule = rules.get(method);
        const own = rule?.rule === 'probe' ? { maxMessageSize: MAX_PROBE_SIZE, sizeLimit: undefined } : limits;
        this.#routes.set(methodPath(method), {
          sizeLimit: 'message-size',
          ...shared,
          ...rule,
          ...own,
          method,
          handler,
          label: `${method.parent.name}/${method.name}`,
        });
      }
    }
  }

  /** Listens on `host:port` or `unix:PATH`, and returns the port. */
  async listen(address: string, { divert, ...entrance }: Entrance = {}): Promise<number> {
    const place = parseListenAddress(address);
    const take = this.entrance({ ...entrance, isUnix: 'socket' in place });
    const listener = createListener(
      { pauseOnConnect: true, noDelay: true },
      (socket) => divert?.(socket) || take(socket),
    );
    await once(listener.listen('socket' in place ? { path: place.socket } : { ...place, backlog: 4096 }), 'listening');
    // Such as too many open files. The connection that met it is dropped.
    this.#listeners.push(listener.on('error', () => {}));
    return (listener.address() as AddressInfo).port ?? 0;
  }

  /** Returns a function that serves a connection, which may have been accepted by another process. */
  entrance({ tls, isUnix = false, isRelayed }: Entrance): (socket: Socket) => void {
    const mutual = { requestCert: tls?.ca !== undefined, rejectUnauthorized: true };
    const server = tls ? createSecureServer({ ...HTTP2_OPTIONS, ...tls, ...mutual }) : createServer(HTTP2_OPTIONS);
    server.on('sessionError', () => {});
    server.on('session', (session: ServerHttp2Session) =>
      this.#converse(session, isRelayed ? undefined : peerOf(session.socket, isUnix)),
    );
    return (socket) => {
      this.#sockets.add(socket.on('error', () => {}));
      socket.once('close', () => this.#sockets.delete(socket));
      server.emit('connection', socket);
      // It was accepted paused. TLS starts to read by itself.
      if (!tls) socket.resume();
    };
  }

  /** Refuses new calls, gives those in progress `graceMs` to end, and then cuts them off. */
  async close(graceMs: number, hurry?: AbortSignal): Promise<void> {
    this.#isClosing = true;
    for (const listener of this.#listeners) listener.close();
    for (const session of this.#sessions) session.close();
    if (this.#sessions.size > 0) await this.#emptied.wait(systemClock, graceMs, hurry);
    for (const each of [...this.#sessions, ...this.#sockets]) each.destroy();
  }

  /** With no `peer`, each call says whose it is. */
  #converse(session: ServerHttp2Session, peer: Peer | undefined): void {
    const relay = this.#relayTo && peer ? new Relay(this.#relayTo, session, peer) : undefined;
    const pinging = setInterval(() => expectPong(session), PING_INTERVAL).unref();
    this.#sessions.add(session);
    session.once('close', () => {
      clearInterval(pinging);
      this.#sessions.delete(session);
      if (this.#isClosing && this.#sessions.size === 0) this.#emptied.ring();
    });
    session.setLocalWindowSize(4 * STREAM_WINDOW);
    session.on('stream', (stream, headers) => this.#route(stream, headers, peer ?? relayedPeer(headers), relay));
    if (this.#isClosing) session.close();
  }

  #route(stream: ServerHttp2Stream, headers: IncomingHttpHeaders, peer: Peer, relay: Relay | undefined): void {
    stream.on('error', ignore);
    if (stream.closed || stream.destroyed) return;
    const path = headers[':path'] ?? '';
    const route = this.#routes.get(path);
    const refuse = (error: KilnError): void => new ServerStream(stream, headers, { maxMessageSize: 0 }).fail(error);
    if (!headers['content-type']?.startsWith('application/grpc'))
      stream.respond({ ':status': 415 }, { endStream: true });
    else if (route) void serveCall(route, new ServerStream(stream, headers, route), peer);
    else if (!relay) refuse(new KilnError(Code.UNIMPLEMENTED, `this server has no method ${quote(path)}`));
    else {
      // Node takes in some headers that it refuses to send on.
      const failure = attempt(() => relay.pass(stream, headers));
      if (failure) refuse(invalidArgument('headers', failure.message));
    }
  }
}

function ignore(): void {}

/** Finds a peer that vanished. */
function expectPong(session: ServerHttp2Session): void {
  if (session.destroyed) return;
  const timer = setTimeout(() => session.destroy(), PING_TIMEOUT).unref();
  session.ping((error) => error || clearTimeout(timer));
}
