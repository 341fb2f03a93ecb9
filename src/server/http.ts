import { isIP } from 'node:net';
import { hostname } from 'node:os';
import { type FastifyInstance, fastify } from 'fastify';
import { quote } from '../core/errors.ts';
import { MINUTE } from '../core/units.ts';
import type { Telemetry } from '../telemetry/telemetry.ts';

export interface HttpOptions {
  /** Names that this server is known by, besides `localhost` and the machine's. */
  readonly hosts: readonly string[];
  readonly isReady: () => boolean;
  readonly telemetry: Telemetry;
}

/** Probes reach a server by any name, and learn nothing from it. */
const OPEN_ROUTES = ['/healthz', '/readyz'];

export function createHttpServer({ hosts, isReady, telemetry: { metrics } }: HttpOptions): FastifyInstance {
  const names = new Set(['localhost', hostname(), ...hosts].map((name) => name.toLowerCase()));
  const app = fastify({ forceCloseConnections: true, requestTimeout: 10 * MINUTE, connectionTimeout: 10 * MINUTE });
  app.addHook('onRequest', async ({ headers, routeOptions }, reply) => {
    const problem = OPEN_ROUTES.includes(routeOptions.url ?? '') ? undefined : crossSiteProblem(headers, names);
    if (problem) await reply.code(403).type('text/plain').send(`${problem}\n`);
  });
  app.get('/healthz', async () => 'ok\n');
  app.get('/readyz', (_, reply) => (isReady() ? reply.send('ready\n') : reply.code(503).send('not ready\n')));
  app.get('/metrics', async (_, reply) => reply.type(metrics.contentType).send(await metrics.metrics()));
  return app;
}

/**
 * A page from another site can make a browser call this server, and by pointing its own name here can read the
 * answer too. The first shows in Origin, and the second in Host.
 */
function crossSiteProblem(
  { host = '', origin }: { host?: string; origin?: string },
  names: Set<string>,
): string | undefined {
  const name = host.toLowerCase().replace(/:\d+$/, '');
  if (!names.has(name) && !isIP(name.replace(/^\[(.*)\]$/, '$1'))) {
    return `this server is not known as ${quote(name)}; if it should be, start it with --http-host`;
  }
  const sameOrigin = origin === undefined || origin.replace(/^https?:\/\//, '').toLowerCase() === host.toLowerCase();
  return sameOrigin ? undefined : `requests from pages of ${quote(origin)} are refused`;
}
