import { listPurges } from '../../builds/purges/queries.ts';
import { ADMIN_ACCESS, defineApiRoute, getIntegerParam, getStringParam } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';

const PAGE_SIZE = 100;

/** Creates the API routes that list, add and undo purges, which are rules that hide results from the action cache. */
export function createPurgeRoutes({ purges }: WebDeps): HttpRoute[] {
  const getSubject = (exchange: HttpExchange): { kind: string; value: string } => ({
    kind: getStringParam(exchange, 'kind'),
    value: getStringParam(exchange, 'value'),
  });
  return [
    // This route returns a bare list, so it has no place for a cursor.
    defineApiRoute('GET /purges', ADMIN_ACCESS, async () => {
      return (await listPurges(purges.deps, { search: '', state: 'active', after: '', limit: PAGE_SIZE })).rows;
    }),

    defineApiRoute('GET /purges/search', ADMIN_ACCESS, (exchange) =>
      listPurges(purges.deps, {
        search: getStringParam(exchange, 'search'),
        state: getStringParam(exchange, 'state'),
        after: getStringParam(exchange, 'after'),
        limit: PAGE_SIZE,
      }),
    ),

    defineApiRoute('POST /purges', ADMIN_ACCESS, (exchange) =>
      purges.add({ ...getSubject(exchange), instance: getStringParam(exchange, 'instance') }, exchange.context.caller),
    ),

    defineApiRoute('POST /purges/undo', ADMIN_ACCESS, (exchange) => {
      const id = getIntegerParam(exchange, 'id') ?? 0;
      const all = getStringParam(exchange, 'all') === 'true';
      return purges.undo({ ...getSubject(exchange), id, all }, exchange.context.caller);
    }),
  ];
}
