import { createInstanceFilter } from '../../builds/build-queries.ts';
import { defineApiRoute, getStringParams, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';

const QUERY_NAMES = ['days', 'until', 'zone', 'kind', 'split', 'repo', 'branch', 'user', 'role', 'command'] as const;

/** Creates the API route behind the page of trends. */
export function createTrendRoutes({ builds }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /trends', READ_ACCESS, (exchange) => {
      const query = getStringParams(exchange, QUERY_NAMES);
      const canSee = createInstanceFilter(exchange.context);
      return builds.analysis.run('reportTrends', query, { canSee, signal: exchange.signal });
    }),
  ];
}
