import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { defineBuildRoute } from './build-route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the API routes that say where a build's time went. */
export function createTimingRoutes({ builds }: WebDeps): HttpRoute[] {
  const defineJobRoute = (path: string, job: 'getTiming' | 'getProfileTrace'): HttpRoute =>
    defineBuildRoute(builds, path, (build, { context, signal }) =>
      builds.analysis.run(job, build, { canSee: createInstanceFilter(context), signal }),
    );
  return [defineJobRoute('/timing', 'getTiming'), defineJobRoute('/timing/trace', 'getProfileTrace')];
}
