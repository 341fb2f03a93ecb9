import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { TrendsQuery } from '../../builds/trends/views.ts';
import { defineApiRoute, getStringParam, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the API route behind the page of trends. */
export function createTrendRoutes({ builds }: WebDeps): HttpRoute[] {
  return [
    defineApiRoute('GET /trends', READ_ACCESS, (exchange) => {
      const get = (name: keyof TrendsQuery): string => getStringParam(exchange, name);
      const query: TrendsQuery = {
        days: get('days'),
        until: get('until'),
        zone: get('zone'),
        kind: get('kind'),
        split: get('split'),
        repo: get('repo'),
        branch: get('branch'),
        user: get('user'),
        role: get('role'),
        command: get('command'),
      };
      const canSee = createInstanceFilter(exchange.context);
      return builds.analysis.run('reportTrends', query, { canSee, signal: exchange.signal });
    }),
  ];
}
