import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { hostname } from 'node:os';
import { TLSSocket } from 'node:tls';
import { type FastifyInstance, type FastifyReply, fastify } from 'fastify';
import { Wakeup } from '../../lib/async/wakeup.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { isLoopback, type TcpAddress } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { type Arrival, type Gate, Visit } from '../admission/visit.ts';
import { crossSiteProblem } from './cross-site.ts';
import { Exchange, type Route } from './route.ts';
import { toHttpStatus } from './status.ts';
import { answerWithText } from './text-answer.ts';

export interface HttpServerOptions {
  readonly routes: readonly Route[];
  readonly gate: Gate;
  /** Names that this server is known by, besides `localhost` and the machine's. */
  readonly hosts: readonly string[];
  readonly tls: ServerTls | undefined;
  readonly stallTimeoutMs: number;
  readonly log: Logger;
}

/** Serves routes, each request through the same gate as a gRPC call. */
export class HttpServer {
  readonly #app: FastifyInstance;
  readonly #options: HttpServerOptions;
  readonly #names: ReadonlySet<string>;

  constructor(options: HttpServerOptions) {
    const { tls, hosts, routes, stallTimeoutMs } = options;
    this.#options = options;
    this.#names = new Set(['localhost', hostname(), ...hosts].map((name) => name.toLowerCase()));
    // A probe has no certificate to show, so the handshake lets anyone in, and each request is checked.
    const https = tls && { ...tls, requestCert: tls.ca !== undefined, rejectUnauthorized: false };
    const settings = {
      exposeHeadRoutes: false,
      routerOptions: { maxParamLength: 2048 },
      forceCloseConnections: 'idle',
      connectionTimeout: stallTimeoutMs,
    } as const;
    this.#app = fastify({
      ...settings,
      ...(https && { https }),
      frameworkErrors: (error, _, reply) => this.#turnAway(reply, error.statusCode ?? 400, error.message),
    });
    this.#app.addHook('onRequest', ({ is404, method, url }, reply, next) => {
      if (is404) this.#turnAway(reply, 404, `there is no route ${quote(`${method} ${url}`)}`);
      else next();
    });
    for (const route of routes) {
      this.#app.route<{ Params: { '*'?: string; id?: string } }>({
        method: route.method,
        url: route.path,
        // Taken over before Fastify would read the body, so that a refused one is never read and a large one streams.
        onRequest: (request, reply) => {
          reply.hijack();
          void this.#serve(route, request.params['*'] ?? request.params.id ?? '', request.raw, reply.raw);
        },
        handler: () => {},
      });
    }
  }

  /** Returns the port. */
  async listen(address: TcpAddress): Promise<number> {
    await this.#app.listen({ ...address });
    return (this.#app.server.address() as AddressInfo).port;
  }

  /** Refuses new requests, gives those in progress `graceMs` to end, and then cuts them off. */
  async close(graceMs: number, hurry?: AbortSignal): Promise<void> {
    const { server } = this.#app;
    const closed = new Wakeup();
    const closing = this.#app.close().then(closed.ring);
    const sweeper = setInterval(() => server.closeIdleConnections(), 50);
    await closed.wait(systemClock, graceMs, hurry);
    clearInterval(sweeper);
    server.closeAllConnections();
    await closing;
  }

  /** For a request that reaches no route. */
  #turnAway(reply: FastifyReply, status: number, cause: string): void {
    const response = reply.hijack().raw.setHeader('x-content-type-options', 'nosniff');
    answerWithText(response, { status, text: `${cause}\n` }, this.#options.stallTimeoutMs);
  }

  async #serve(route: Route, rest: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { gate, log, stallTimeoutMs } = this.#options;
    const [rule, method] = [route.ruleOf(rest), `${route.method} ${route.path}`];
    const visit = new Visit(gate, method, rule, arrivalOf(request, route));
    const exchange = new Exchange(request, response, { visit, rest, lingerMs: stallTimeoutMs });
    response.setHeader('x-content-type-options', 'nosniff');
    try {
      if (rule !== 'probe') this.#checkConnection(request);
      await visit.admit();
      const { instanceOf } = route;
      if (instanceOf) visit.admitTo(() => instanceOf(rest));
      await route.handle(exchange);
      visit.end(Code.OK);
    } catch (thrown) {
      const error = KilnError.from(thrown instanceof KilnError ? thrown : (exchange.signal.reason ?? thrown));
      if (error.code === Code.INTERNAL) log.error({ method, err: thrown }, 'a request failed');
      else log.debug({ method, code: Code[error.code] }, error.message);
      if (response.headersSent) response.destroy();
      else {
        const [status, headers] = toHttpStatus(error);
        response.setHeaders(new Map(Object.entries(headers)));
        // It would make a browser ask for a password in a box of its own.
        if (route.credentialIn) response.removeHeader('www-authenticate');
        exchange.sendText(status, `${error.message}\n`);
      }
      visit.end(error.code);
    }
  }

  #checkConnection({ socket, headers }: IncomingMessage): void {
    if (this.#options.tls?.ca && !(socket instanceof TLSSocket && socket.authorized)) {
      throw new KilnError(Code.PERMISSION_DENIED, 'a client certificate that this server trusts is needed');
    }
    const problem = crossSiteProblem(headers, this.#names);
    if (problem) throw new KilnError(Code.PERMISSION_DENIED, problem);
  }
}

function arrivalOf({ headers: given, socket }: IncomingMessage, { credentialIn }: Route): Arrival {
  const credential = given.cookie && credentialIn?.(given.cookie);
  const headers = credential ? { authorization: `Bearer ${credential}`, ...given } : given;
  const peer = socket.remoteAddress ?? '';
  return {
    header: (name) => headers[name]?.toString(),
    peer: () => peer,
    isLocal: () => isLoopback(peer),
    certifiedName: () =>
      socket instanceof TLSSocket && socket.authorized
        ? socket.getPeerCertificate()?.subject?.CN?.toString()
        : undefined,
  };
}
