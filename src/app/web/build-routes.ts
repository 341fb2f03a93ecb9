import { createInstanceFilter, listChildBuilds, toBuildView } from '../../builds/build-queries.ts';
import { readConsoleLog } from '../../builds/console-log.ts';
import { countProblems, listBuildErrors } from '../../builds/failures/build-errors.ts';
import { readJsonItems } from '../../builds/items.ts';
import { listBuilds } from '../../builds/list/list-builds.ts';
import { listBuildPurges } from '../../builds/purges/queries.ts';
import { countTargets, getTargetDetail, listTargets } from '../../builds/targets.ts';
import type { BuildDetail, BuildProblem } from '../../builds/views.ts';
import {
  defineApiRoute,
  getIntegerParam,
  getRangeParams,
  getStringParam,
  getStringParams,
  READ_ACCESS,
} from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { defineBuildRoute } from './build-route.ts';
import type { WebDeps } from './deps.ts';

/** The most failed actions and aborted targets to include with a build. */
const MAX_PROBLEMS = 20;

/** Creates the API routes that list builds and describe one build. Callers see only the builds that they may read. */
export function createBuildRoutes({ builds }: WebDeps): HttpRoute[] {
  const { deps } = builds;
  const buildRoute = defineBuildRoute.bind(undefined, builds);

  return [
    defineApiRoute('GET /builds', READ_ACCESS, (exchange) => {
      // `after` is the cursor that the previous page returned as `next`.
      const query = getStringParams(exchange, ['search', 'state', 'from', 'to', 'after']);
      return listBuilds(deps, query, createInstanceFilter(exchange.context));
    }),

    defineApiRoute('GET /causes', READ_ACCESS, (exchange) =>
      builds.listCauses(
        {
          ...getStringParams(exchange, ['since', 'kind', 'repo', 'branch', 'user']),
          limit: getIntegerParam(exchange, 'limit') ?? 0,
        },
        { canSee: createInstanceFilter(exchange.context), signal: exchange.signal },
      ),
    ),

    buildRoute(
      '',
      async (build, { context }): Promise<BuildDetail> => ({
        ...toBuildView(build, deps.clock.now()),
        ...(await countTargets(deps, build.id)),
        problems: await readJsonItems<BuildProblem>(deps.db.query, { build: build.id, kind: 'problem' }, MAX_PROBLEMS),
        problemCount: await countProblems(deps, build.id),
        // If this build is a CI run, its children are the Bazel builds that it started.
        children: (await listChildBuilds(deps, build, createInstanceFilter(context))).map((child) =>
          toBuildView(child, deps.clock.now()),
        ),
        revision: build.revision,
        purges: await listBuildPurges(deps, build),
        consoleIsCut: build.console_bytes >= deps.limits.logSize,
      }),
    ),

    buildRoute('/log', (build, exchange) => {
      const range = getRangeParams(exchange, build.console_bytes);
      return exchange.sendBytes(range.end - range.start, () => readConsoleLog(deps, build.id, range), 'build.log');
    }),

    buildRoute('/targets', (build, exchange) => {
      const search = getStringParam(exchange, 'search');
      const after = getStringParam(exchange, 'after');
      return listTargets(deps, build.id, { search, after, tests: getStringParam(exchange, 'tests') });
    }),

    buildRoute('/target', (build, exchange) =>
      getTargetDetail(deps, build, {
        label: getStringParam(exchange, 'label'),
        after: getIntegerParam(exchange, 'after') ?? 0,
      }),
    ),

    buildRoute('/errors', (build, exchange) => listBuildErrors(deps, build, getStringParam(exchange, 'after'))),

    // By default this lists all requests (filter 0), sorted by start time (sort 1) and grouped by target (groupBy 2).
    buildRoute('/requests', (build, exchange) => {
      const query = {
        filter: getIntegerParam(exchange, 'filter') ?? 0,
        sort: getIntegerParam(exchange, 'sort') ?? 1,
        descending: getStringParam(exchange, 'desc') === 'true',
        groupBy: getIntegerParam(exchange, 'groupBy') ?? 2,
        search: getStringParam(exchange, 'search'),
        after: getIntegerParam(exchange, 'after'),
      };
      return builds.thread.run('getRequestPage', { build, query }, { signal: exchange.signal });
    }),

    // This route explains the build's cache misses or, given another build's id as `against`, how the two differ.
    buildRoute('/explain', ({ id }, exchange) =>
      builds.explain(id, {
        against: getStringParam(exchange, 'against'),
        format: 'json',
        canSee: createInstanceFilter(exchange.context),
        signal: exchange.signal,
      }),
    ),
  ];
}
