import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { hostname } from 'node:os';
import { TLSSocket, type Server as TlsServer } from 'node:tls';
import { type FastifyInstance, type FastifyReply, fastify } from 'fastify';
import { Notifier } from '../../lib/async/notifier.ts';
import { systemClock } from '../../lib/clock.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import type { Reloadable } from '../../lib/fs/reloadable.ts';
import { type HostAndPort, isLoopback } from '../../lib/net/hosts.ts';
import type { ServerTls } from '../../lib/net/tls.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { type AdmissionControl, RequestContext, type RequestInfo } from '../admission/request-context.ts';
import { ClientCertificateCheck } from './client-certificates.ts';
import { findCrossSiteProblem } from './cross-site.ts';
import { HttpExchange } from './exchange.ts';
import type { FallbackPage, HttpRoute } from './route.ts';
import { toHttpStatus } from './status.ts';
import { sendTextResponse } from './text-response.ts';

export interface HttpServerOptions {
  readonly routes: readonly HttpRoute[];
  readonly admission: AdmissionControl;
  /** The host names that the server answers to, besides `localhost` and the machine's own name. */
  readonly hosts: readonly string[];
  readonly tls: Reloadable<ServerTls> | undefined;
  /** How long a connection may be idle, and how long a client may go on sending its body after the response. */
  readonly stallTimeoutMs: number;
  readonly log: Logger;
}

/**
 * Serves HTTP/1.1 routes. Each request passes the same admission control as a gRPC call. Fastify only matches paths.
 */
export class HttpServer {
  readonly #app: FastifyInstance;
  readonly #options: HttpServerOptions;
  readonly #hostNames: ReadonlySet<string>;
  readonly #clientCertificates: ClientCertificateCheck | undefined;

  constructor(options: HttpServerOptions) {
    const { tls, hosts, routes, stallTimeoutMs } = options;
    this.#options = options;
    this.#hostNames = new Set(['localhost', hostname(), ...hosts].map((name) => name.toLowerCase()));
    // Health probes have no client certificate, so the handshake accepts anyone. `#checkConnection` then requires a
    // certificate for each request that is not a probe.
    const https = tls && { ...tls.current, requestCert: tls.current.ca !== undefined, rejectUnauthorized: false };
    const settings = {
      exposeHeadRoutes: false,
      routerOptions: { maxParamLength: 2048 },
      forceCloseConnections: 'idle',
      connectionTimeout: stallTimeoutMs,
    } as const;
    this.#app = fastify({
      ...settings,
      ...(https && { https }),
      frameworkErrors: (error, _, reply) => this.#rejectUnrouted(reply, error.statusCode ?? 400, error.message),
    });
    // With `https`, Fastify's server is a TLS server, though its type does not say so.
    const server = this.#app.server as unknown as TlsServer;
    tls?.onChange((reloaded) => server.setSecureContext(reloaded));
    this.#clientCertificates = tls?.current.ca && new ClientCertificateCheck(server, tls);
    this.#app.addHook('onRequest', ({ is404, method, url }, reply, next) => {
      if (is404) this.#rejectUnrouted(reply, 404, `there is no route ${quote(`${method} ${url}`)}`);
      else next();
    });
    for (const route of routes) {
      this.#app.route<{ Params: { '*'?: string; id?: string } }>({
        method: route.method,
        url: route.path,
        // Take over before Fastify reads the body, so that a rejected body is never read and a large one streams.
        onRequest: (request, reply) => {
          reply.hijack();
          void this.#serve(route, request.params['*'] ?? request.params.id ?? '', request.raw, reply.raw);
        },
        handler: () => {},
      });
    }
  }

  /** Starts listening, and returns the port. */
  async listen(address: HostAndPort): Promise<number> {
    await this.#app.listen({ ...address });
    return (this.#app.server.address() as AddressInfo).port;
  }

  /** Stops accepting requests, and waits up to `graceMs` for those in progress. `forceSignal` ends the wait early. */
  async close(graceMs: number, forceSignal?: AbortSignal): Promise<void> {
    const { server } = this.#app;
    const closed = new Notifier();
    const closing = this.#app.close().then(closed.notify);
    // A keep-alive connection that becomes idle during the wait would otherwise hold up the close.
    const sweeper = setInterval(() => server.closeIdleConnections(), 50);
    await closed.wait(systemClock, graceMs, forceSignal);
    clearInterval(sweeper);
    server.closeAllConnections();
    await closing;
  }

  /** Responds to a request that matches no route, or whose URL is malformed. */
  #rejectUnrouted(reply: FastifyReply, status: number, message: string): void {
    const response = reply.hijack().raw.setHeader('x-content-type-options', 'nosniff');
    const page = this.#findFallbackPage(response.req);
    if (page) response.setHeaders(new Map(Object.entries(page.headers)));
    const answer = page
      ? { status: page.status, text: page.html, type: 'text/html; charset=utf-8' }
      : { status, text: `${message}\n` };
    sendTextResponse(response, answer, this.#options.stallTimeoutMs);
  }

  #findFallbackPage({ method, url = '', headers }: IncomingMessage): FallbackPage | undefined {
    if (method !== 'GET' || !headers.accept?.includes('text/html')) return undefined;
    const [path = ''] = url.split('?', 1);
    return this.#options.routes.map(({ findFallbackPage }) => findFallbackPage?.(path)).find(Boolean);
  }

  async #serve(route: HttpRoute, pathParam: string, request: IncomingMessage, response: ServerResponse): Promise<void> {
    const { admission, log, stallTimeoutMs } = this.#options;
    const rule = route.getRule(pathParam);
    const method = `${route.method} ${route.path}`;
    const context = new RequestContext(admission, method, rule, createRequestInfo(request, route));
    const exchange = new HttpExchange(request, response, { context, pathParam, lingerMs: stallTimeoutMs });
    response.setHeader('x-content-type-options', 'nosniff');
    try {
      if (rule !== 'probe' || route.guard) this.#checkConnection(request, response, route);
      await context.admit(route.trafficClass);
      const { getInstance } = route;
      if (getInstance) context.authorizeInstance(() => getInstance(pathParam));
      await route.handle(exchange);
      context.end(Code.OK);
    } catch (thrown) {
      // Once the client has disconnected, an unexpected error is taken to be a result of that.
      const error = KilnError.from(thrown instanceof KilnError ? thrown : (exchange.signal.reason ?? thrown));
      // INTERNAL means a fault in the server. Other codes are ordinary outcomes, which the client is told about.
      if (error.code === Code.INTERNAL) log.error({ method, err: thrown }, 'a request failed');
      else log.debug({ method, code: Code[error.code] }, error.message);
      if (response.headersSent) response.destroy();
      else {
        const [status, headers] = toHttpStatus(error);
        response.setHeaders(new Map(Object.entries(headers)));
        // In the web UI, whose routes alone accept cookies, this header would make the browser ask for a password.
        if (route.findCookieCredential) response.removeHeader('www-authenticate');
        exchange.sendText(status, `${error.message}\n`);
      }
      context.end(error.code);
    }
  }

  #checkConnection({ headers }: IncomingMessage, response: ServerResponse, { guard }: HttpRoute): void {
    this.#clientCertificates?.assertTrusted(response);
    const problem = findCrossSiteProblem(guard === 'any-origin' ? { host: headers.host } : headers, this.#hostNames);
    if (problem) throw new KilnError(Code.PERMISSION_DENIED, problem);
  }
}

function createRequestInfo(
  { headers: requestHeaders, socket }: IncomingMessage,
  { findCookieCredential }: HttpRoute,
): RequestInfo {
  const credential = requestHeaders.cookie && findCookieCredential?.(requestHeaders.cookie);
  // A cookie's credential is treated as a bearer token, unless the request has an Authorization header of its own.
  const headers = credential ? { authorization: `Bearer ${credential}`, ...requestHeaders } : requestHeaders;
  const peer = socket.remoteAddress ?? '';
  return {
    header: (name) => headers[name]?.toString(),
    peerAddress: () => peer,
    isLocal: () => isLoopback(peer),
    clientCertName: () => (socket instanceof TLSSocket && socket.authorized ? getClientCertName(socket) : undefined),
  };
}

/** Every request is counted under its caller's name, and reading a certificate is too slow to do for each. */
const clientCertNames = new WeakMap<TLSSocket, string | undefined>();

function getClientCertName(socket: TLSSocket): string | undefined {
  if (!clientCertNames.has(socket)) clientCertNames.set(socket, socket.getPeerCertificate()?.subject?.CN?.toString());
  return clientCertNames.get(socket);
}
