import { createInstanceFilter } from '../../builds/build-queries.ts';
import { redactArgument, redactText } from '../../builds/events/redact.ts';
import { getStoredBuildBytes } from '../../builds/retention.ts';
import { TRAFFIC_RETENTION } from '../../builds/traffic.ts';
import { toOperationOwner } from '../../execution/scheduler/requester.ts';
import type { JobView, PoolView } from '../../execution/scheduler/views.ts';
import { setDrained } from '../../execution/scheduler/workers-service.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { Code, KilnError, quote } from '../../lib/errors.ts';
import { DAY, HOUR } from '../../lib/units.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import {
  ADMIN_ACCESS,
  defineApiRoute,
  getIntegerParam,
  getStringParam,
  READ_ACCESS,
} from '../../transport/http/api.ts';
import type { HttpExchange } from '../../transport/http/exchange.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import { countCancellable } from './cancel-routes.ts';
import type { WebDeps } from './deps.ts';
import type { ClusterJobView, ClusterView } from './views.ts';

const CHART_POINTS = 48;

/**
 * Creates the API routes behind the cluster page: queues, workers, storage and traffic (the history of cache hits,
 * misses and evictions).
 */
export function createClusterRoutes({ builds, schedulers, stores, cacheRetentionMs }: WebDeps): HttpRoute[] {
  const { deps } = builds;
  const changeDrain = async (exchange: HttpExchange, isDrained: boolean): Promise<object> => {
    const pool = getStringParam(exchange, 'pool');
    const scheduler = schedulers.find((candidate) => candidate.pool === pool);
    if (!scheduler) throw new KilnError(Code.NOT_FOUND, `there is no pool ${quote(pool)}; /api/cluster lists them`);
    await setDrained(scheduler, { name: getStringParam(exchange, 'name'), isDrained }, exchange.context.caller);
    return {};
  };
  return [
    defineApiRoute('GET /cluster', READ_ACCESS, async (exchange): Promise<ClusterView> => {
      // The chart covers one day if `hours` is absent or 0.
      const spanMs = Math.min(TRAFFIC_RETENTION, (getIntegerParam(exchange, 'hours') ?? 0) * HOUR || DAY);
      // Save this server's latest counts first, so that the chart includes them.
      await builds.saveTraffic();
      return {
        now: deps.clock.now(),
        pools: await mapSequentially(schedulers, async ({ store, scans }) =>
          adaptToViewer(
            await scans.run(() => store.getPoolOverview(toOperationOwner(exchange.context))),
            exchange.context,
          ),
        ),
        stores: await stores(),
        retentionMs: cacheRetentionMs,
        builds: {
          bytes: await getStoredBuildBytes(deps),
          maxBytes: deps.limits.keptBuilds,
          retentionMs: deps.limits.buildRetention,
        },
        traffic: await builds.traffic.read(spanMs, CHART_POINTS),
      };
    }),

    defineApiRoute('POST /workers/drain', ADMIN_ACCESS, (exchange) => changeDrain(exchange, true)),

    defineApiRoute('POST /workers/undrain', ADMIN_ACCESS, (exchange) => changeDrain(exchange, false)),
  ];
}

/**
 * Leaves out the jobs of instances that the viewer cannot see, which stay in the counts, and says what the viewer may
 * cancel. It also redacts platform properties, which may hold a secret such as a container registry's password.
 */
function adaptToViewer(
  { queued, running, workers, ...pool }: PoolView,
  context: RequestContext,
): PoolView<ClusterJobView> {
  const canSee = createInstanceFilter(context);
  const listVisible = (jobs: JobView[]): ClusterJobView[] =>
    jobs
      .filter((job) => canSee(job.instance))
      .map((job) => ({
        ...job,
        cancellable: countCancellable({ instance: job.instance, total: job.requests, own: job.ownRequests }, context),
      }));
  return {
    ...pool,
    queued: listVisible(queued).map((job) => ({ ...job, detail: redactText(job.detail) })),
    running: listVisible(running),
    workers: workers.map((worker) => ({ ...worker, properties: worker.properties.map(redactArgument) })),
  };
}
