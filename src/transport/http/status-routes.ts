import type { Metrics } from '../../lib/telemetry/metrics.ts';
import type { Exchange, Route } from './route.ts';

/** The probes, which tell nothing and so are open to all, and Prometheus's page. */
export function statusRoutes(isReady: () => boolean, metrics: Metrics): Route[] {
  const probes = (path: string, answer: (exchange: Exchange) => void): Route[] =>
    (['GET', 'HEAD'] as const).map((method) => ({
      method,
      path,
      ruleOf: () => 'probe',
      handle: async (exchange) => answer(exchange),
    }));
  return [
    ...probes('/healthz', (exchange) => exchange.sendText(200, 'ok\n')),
    ...probes('/readyz', (exchange) =>
      isReady() ? exchange.sendText(200, 'ready\n') : exchange.sendText(503, 'not ready\n'),
    ),
    {
      method: 'GET',
      path: '/metrics',
      ruleOf: () => ({ needs: 'read' }),
      handle: async (exchange) => exchange.sendText(200, await metrics.page(), metrics.registry.contentType),
    },
  ];
}
