import { createInstanceFilter, type InstanceFilter } from '../../builds/build-queries.ts';
import { redactArgument, redactText } from '../../builds/events/redact.ts';
import { getStoredBuildBytes } from '../../builds/retention.ts';
import { TRAFFIC_RETENTION } from '../../builds/traffic.ts';
import type { PoolView } from '../../execution/scheduler/views.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { DAY, HOUR } from '../../lib/units.ts';
import { defineApiRoute, getIntegerParam, getStringParam, READ_ACCESS } from '../../transport/http/api.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { WebDeps } from './deps.ts';
import type { ClusterView } from './views.ts';

const CHART_POINTS = 48;
const MAX_PURGES_LISTED = 100;
const ADMIN_ONLY = { permission: 'admin' } as const;

/**
 * Creates the API routes behind the cluster page: queues, workers, storage, traffic (the history of cache hits, misses
 * and evictions) and purges (rules that stop the cache from serving some results).
 */
export function createClusterRoutes({ builds, purges, schedulers, stores, cacheRetentionMs }: WebDeps): HttpRoute[] {
  const { deps } = builds;
  return [
    defineApiRoute('GET /cluster', READ_ACCESS, async (exchange): Promise<ClusterView> => {
      // The chart covers one day if `hours` is absent or 0.
      const spanMs = Math.min(TRAFFIC_RETENTION, (getIntegerParam(exchange, 'hours') ?? 0) * HOUR || DAY);
      // Save this server's latest counts first, so that the chart includes them.
      await builds.saveTraffic();
      return {
        now: deps.clock.now(),
        pools: await mapSequentially(schedulers, async (scheduler) =>
          redactPool(await scheduler.store.getPoolOverview(), createInstanceFilter(exchange.context)),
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

    defineApiRoute('GET /purges', ADMIN_ONLY, () => purges.list(MAX_PURGES_LISTED)),

    defineApiRoute('POST /purges', ADMIN_ONLY, (exchange) =>
      purges.add(
        { kind: getStringParam(exchange, 'kind'), value: getStringParam(exchange, 'value') },
        exchange.context.caller,
      ),
    ),
  ];
}

/**
 * Leaves out the jobs of instances that the viewer cannot see, which stay in the counts. It also redacts platform
 * properties, which may hold a secret such as a container registry's password.
 */
function redactPool({ queued, running, workers, ...pool }: PoolView, canSee: InstanceFilter): PoolView {
  return {
    ...pool,
    queued: queued.filter((job) => canSee(job.instance)).map((job) => ({ ...job, detail: redactText(job.detail) })),
    running: running.filter((job) => canSee(job.instance)),
    workers: workers.map((worker) => ({ ...worker, properties: worker.properties.map(redactArgument) })),
  };
}
