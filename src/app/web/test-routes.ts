import { createInstanceFilter } from '../../builds/build-queries.ts';
import { defineApiRoute, getStringParam, getStringParams, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { defineBuildRoute } from './build-route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the API routes for test cases, tests' histories and flaky tests. The analysis thread does their work. */
export function createTestRoutes({ builds }: WebDeps): HttpRoute[] {
  const { analysis } = builds;
  const getOptions = ({ context, signal }: HttpExchange) => ({ canSee: createInstanceFilter(context), signal });

  return [
    defineBuildRoute(builds, '/test-cases', (build, exchange) => {
      const query = getStringParams(exchange, ['label', 'configuration', 'attempt', 'status', 'search', 'after']);
      return analysis.run('listTestCases', { build, query }, getOptions(exchange));
    }),

    defineBuildRoute(builds, '/test-verdicts', (build, exchange) =>
      analysis.run('judgeTestFailure', { build, label: getStringParam(exchange, 'label') }, getOptions(exchange)),
    ),

    defineApiRoute('GET /tests/history', READ_ACCESS, (exchange) => {
      const query = getStringParams(exchange, [
        'label',
        'repo',
        'configuration',
        'branch',
        'only',
        'suite',
        'name',
        'after',
      ]);
      return analysis.run('getTestHistory', query, getOptions(exchange));
    }),

    defineApiRoute('GET /tests/flaky', READ_ACCESS, (exchange) =>
      analysis.run('listFlakyTests', getStringParams(exchange, ['since', 'repo', 'after']), getOptions(exchange)),
    ),
  ];
}
