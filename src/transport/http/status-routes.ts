import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { HttpExchange } from './exchange.ts';
import type { HttpRoute } from './route.ts';

/** Creates the health probes, which reveal nothing and so are open to everyone, and the Prometheus metrics route. */
export function createStatusRoutes(isReady: () => boolean, metrics: Metrics): HttpRoute[] {
  const defineProbe = (path: string, respond: (exchange: HttpExchange) => void): HttpRoute[] =>
    (['GET', 'HEAD'] as const).map((method) => ({
      method,
      path,
      // The rule `probe` needs no credential, and counts towards no limit.
      getRule: () => 'probe',
      handle: async (exchange) => respond(exchange),
    }));
  return [
    ...defineProbe('/healthz', (exchange) => exchange.sendText(200, 'ok\n')),
    ...defineProbe('/readyz', (exchange) =>
      isReady() ? exchange.sendText(200, 'ready\n') : exchange.sendText(503, 'not ready\n'),
    ),
    {
      method: 'GET',
      path: '/metrics',
      getRule: () => ({ permission: 'read' }),
      trafficClass: 'monitoring',
      handle: async (exchange) => exchange.sendText(200, await metrics.render(), metrics.registry.contentType),
    },
  ];
}
