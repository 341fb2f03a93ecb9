import { sightOf } from '../../builds/catalog.ts';
import { redactArgument, redactText } from '../../builds/events/redact.ts';
import { storedBytes } from '../../builds/retention.ts';
import { TRAFFIC_RETENTION } from '../../builds/traffic.ts';
import { overviewOf } from '../../execution/scheduler/overview.ts';
import type { PoolView } from '../../execution/scheduler/views.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { DAY, HOUR } from '../../lib/units.ts';
import { api, numberIn, READING, textIn } from '../../transport/http/api.ts';
import type { Route } from '../../transport/http/route.ts';
import type { Site } from './site.ts';
import type { ClusterView } from './views.ts';

const CHART_POINTS = 48;
const ADMINISTERING = { needs: 'admin' } as const;

export function clusterRoutes({ builds, purges, schedulers, stores, cacheRetentionMs }: Site): Route[] {
  const { archive } = builds;
  return [
    api('GET /cluster', READING, async (exchange): Promise<ClusterView> => {
      const spanMs = Math.min(TRAFFIC_RETENTION, (numberIn(exchange, 'hours') ?? 0) * HOUR || DAY);
      await builds.saveTraffic();
      return {
        now: archive.clock.now(),
        pools: await inTurn(schedulers, async (scheduler) =>
          redacted(await overviewOf(scheduler, sightOf(exchange.visit))),
        ),
        stores: await stores(),
        retentionMs: cacheRetentionMs,
        builds: {
          bytes: await storedBytes(archive),
          maxBytes: archive.limits.keptBuilds,
          retentionMs: archive.limits.buildRetention,
        },
        traffic: await builds.traffic.read(spanMs, CHART_POINTS),
      };
    }),

    api('GET /purges', ADMINISTERING, () => purges.list(100)),

    api('POST /purges', ADMINISTERING, (exchange) =>
      purges.add({ kind: textIn(exchange, 'kind'), value: textIn(exchange, 'value') }, exchange.visit.caller),
    ),
  ];
}

/** A platform may hold a password, such as a registry's. */
function redacted({ queued, workers, ...pool }: PoolView): PoolView {
  return {
    ...pool,
    queued: queued.map((job) => ({ ...job, detail: redactText(job.detail) })),
    workers: workers.map((worker) => ({ ...worker, properties: worker.properties.map(redactArgument) })),
  };
}
