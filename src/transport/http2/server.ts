import type { Socket } from 'node:net';
import { setImmediate } from 'node:timers/promises';
import { createServer as createTlsServer } from 'node:tls';
import { Notifier } from '../../lib/async/notifier.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import type { Reloadable } from '../../lib/fs/reloadable.ts';
import { onAuthorityWithdrawn } from '../../lib/net/client-authorities.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { type ConnectionListener, Http2Connection, type Violation } from './connection.ts';
import { Http2ErrorCode } from './frames.ts';
import { HANDSHAKE_TIMEOUT } from './limits.ts';

/*
 * The server's side of HTTP/2 (RFC 9113) and HPACK (RFC 7541), with no push and no priorities. It knows nothing of
 * gRPC. Bytes come in through connection.ts, frame-reader.ts and session.ts to a stream's listener, and go out from
 * stream.ts through frame-sender.ts and frame-writer.ts.
 */

export interface Http2ServerOptions {
  readonly log: Logger;
  readonly clock?: Clock;
  readonly tlsHandshakeTimeoutMs?: number;
}

/** Creates the request handler for one connection. With TLS, `socket` is a `TLSSocket` whose handshake is complete. */
export type ConnectionHandler = (socket: Socket) => Pick<ConnectionListener, 'onRequest' | 'onClose'>;

const VIOLATION_LOG_INTERVAL = 10 * SECOND;
/** A reload is in no hurry, so a slow client has this long to read the responses on a drained connection. */
const RELOAD_LINGER = 2 * MINUTE;

/** Serves HTTP/2 on the sockets that it is given, and tracks them so that it can drain them at shutdown. */
export class Http2Server {
  readonly #log: Logger;
  readonly #clock: Clock;
  readonly #tlsHandshakeTimeoutMs: number;
  /** This set includes the sockets that are still in their TLS handshake. */
  readonly #sockets = new Set<Socket>();
  readonly #connections = new Set<Http2Connection>();
  readonly #allClosed = new Notifier();
  readonly #violationLoggedAt = new Map<string, number>();
  #isClosing = false;

  constructor({ log, clock = systemClock, tlsHandshakeTimeoutMs = HANDSHAKE_TIMEOUT }: Http2ServerOptions) {
    this.#log = log;
    this.#clock = clock;
    this.#tlsHandshakeTimeoutMs = tlsHandshakeTimeoutMs;
  }

  /** Returns a function that serves a socket from which nothing has been read. Another process may have accepted it. */
  createAcceptor(tls: Reloadable<ServerTls> | undefined, handler: ConnectionHandler): (socket: Socket) => void {
    const start = tls ? this.#followReloads(tls, handler) : (socket: Socket) => this.#serve(socket, handler);
    return (socket) => {
      this.#sockets.add(socket);
      socket.on('error', () => socket.destroy()).once('close', () => this.#sockets.delete(socket));
      start(socket.setNoDelay(true));
    };
  }

  /** Drains every connection, and destroys those that remain after `graceMs` or when `forceSignal` aborts. */
  async close(graceMs: number, forceSignal?: AbortSignal): Promise<void> {
    this.#isClosing = true;
    for (const connection of this.#connections) connection.drain();
    if (this.#connections.size > 0) await this.#allClosed.wait(this.#clock, graceMs, forceSignal);
    // A connection with many streams takes several turns of the event loop to end them.
    do {
      for (const each of [...this.#connections, ...this.#sockets]) each.destroy();
      await setImmediate();
    } while (this.#connections.size > 0);
  }

  /**
   * Gives each new socket the certificates of that moment. A reload leaves open connections alone, unless it withdraws
   * a CA for clients. They are then drained: their calls finish, and later calls need a new handshake.
   */
  #followReloads(tls: Reloadable<ServerTls>, handler: ConnectionHandler): (socket: Socket) => void {
    const connections = new Set<Http2Connection>();
    let withdrawals = 0;
    const createStarter = (): ((socket: Socket) => void) => {
      const withdrawalsBefore = withdrawals;
      return this.#withTls(tls.current, (socket) => {
        const connection = this.#serve(socket, handler);
        connections.add(connection);
        socket.once('close', () => connections.delete(connection));
        // This handshake began before a withdrawal, and ended after it.
        if (withdrawals !== withdrawalsBefore) connection.drain(RELOAD_LINGER);
      });
    };
    let start = createStarter();
    onAuthorityWithdrawn(tls, () => {
      withdrawals++;
      for (const connection of connections) connection.drain(RELOAD_LINGER);
    });
    // A new TLS server has new ticket keys too, so no session from before the reload can be resumed.
    tls.onChange(() => {
      start = createStarter();
    });
    return (socket) => start(socket);
  }

  #withTls(tls: ServerTls, serve: (socket: Socket) => void): (socket: Socket) => void {
    const server = createTlsServer({
      ...tls,
      ALPNProtocols: ['h2'],
      requestCert: tls.ca !== undefined,
      rejectUnauthorized: true,
      handshakeTimeout: this.#tlsHandshakeTimeoutMs,
    });
    server.on('tlsClientError', (_, socket) => socket.destroy());
    server.on('secureConnection', (socket) => {
      socket.disableRenegotiation();
      serve(socket);
    });
    // The TLS server never listens. Emitting the event hands it a socket that was accepted elsewhere.
    return (socket) => server.emit('connection', socket);
  }

  #serve(socket: Socket, handler: ConnectionHandler): Http2Connection {
    const peer = socket.remoteAddress;
    const { onRequest, onClose } = handler(socket);
    const listener: ConnectionListener = {
      onRequest,
      onViolation: (violation) => this.#logViolation(peer, violation),
      onClose: () => {
        onClose();
        this.#connections.delete(connection);
        if (this.#isClosing && this.#connections.size === 0) this.#allClosed.notify();
      },
    };
    const connection = new Http2Connection(socket, listener, this.#clock);
    this.#connections.add(connection);
    if (this.#isClosing) connection.drain();
    return connection;
  }

  /** Logs each kind of violation at most once per interval, so that a flood of frames does not also flood the log. */
  #logViolation(peer: string | undefined, { action, code, problem, cause }: Violation): void {
    const kind = `${action} ${code}`;
    const now = performance.now();
    if (now < (this.#violationLoggedAt.get(kind) ?? Number.NEGATIVE_INFINITY) + VIOLATION_LOG_INTERVAL) return;
    this.#violationLoggedAt.set(kind, now);
    this.#log[cause ? 'error' : 'warn']({ peer, code: Http2ErrorCode[code], err: cause }, `${action}: ${problem}`);
  }
}
