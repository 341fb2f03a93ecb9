import { createInstanceFilter } from '../../builds/build-queries.ts';
import type { OpenExecution } from '../../builds/timeline/open-executions.ts';
import { toRequesterText } from '../../execution/scheduler/requester.ts';
import { invalidArgument, quote } from '../../lib/errors.ts';
import { getStringParam } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { defineBuildRoute } from './build-route.ts';
import type { WebDeps } from './deps.ts';

/** Creates the route of a build's timeline, which joins the build's records to what the schedulers are doing for it. */
export function createTimelineRoutes({ builds, schedulers }: WebDeps): HttpRoute[] {
  const listOpenExecutions = async (build: string): Promise<OpenExecution[]> => {
    const invocation = toRequesterText(build);
    const lists = schedulers.map(({ store, scans }) => scans.run(() => store.listOpenOperations(invocation)));
    return (await Promise.all(lists)).flat();
  };

  return [
    defineBuildRoute(builds, '/timeline', async (found, exchange) => {
      const format = getStringParam(exchange, 'format') || 'spans';
      if (format !== 'spans' && format !== 'columns') {
        throw invalidArgument('format', `${quote(format)} is not spans or columns`);
      }
      const canSee = createInstanceFilter(exchange.context);
      const open = found.outcome ? [] : await listOpenExecutions(found.id);
      // An execution may have ended meanwhile. Finding the build again stores its call, so that it is in one or the other.
      const build = found.outcome ? found : await builds.find(found.id, canSee);
      const openExecutions = open.filter(({ instance }) => canSee(instance));
      const isGzipped = /\bgzip\b(?!\s*;\s*q=0(\.0*)?\s*(,|$))/.test(exchange.header('accept-encoding') ?? '');
      const input = { build, openExecutions, now: builds.deps.clock.now(), format, isGzipped } as const;
      const body = await builds.analysis.run('timeline', input, { signal: exchange.signal });
      if (isGzipped) exchange.setHeader('content-encoding', 'gzip');
      return body;
    }),
  ];
}
