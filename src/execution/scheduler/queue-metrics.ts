import { coalesce } from '../../lib/async/coalesce.ts';
import { DutyCycleQueue } from '../../lib/async/duty-cycle.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { SECOND } from '../../lib/units.ts';
import type { SchedulerDeps } from './deps.ts';
import type { WorkerPool } from './store/demand.ts';
import type { PoolStats } from './store/stats.ts';

/** Scrapes take at most this fraction of the database thread's time. */
const SCRAPE_FRACTION = 0.25;

/**
 * Registers the gauges of a pool, which is one job queue with its workers. They are read from the database at each
 * scrape, so every replica reports the same values. `autoscaledPools` come from the config, because a pool that has been
 * scaled to no workers is otherwise known only from callers' properties, which must not become labels.
 */
export function registerQueueMetrics(
  { store, pool }: SchedulerDeps,
  metrics: Metrics,
  autoscaledPools: readonly WorkerPool[],
): void {
  // Scrapes have a queue of their own, so that clients' listings cannot delay them.
  const scrapes = new DutyCycleQueue(SCRAPE_FRACTION);
  const readStats = coalesce(() => scrapes.run(() => store.readPoolStats()));
  const register = (name: `kiln_${string}`, help: string, pick: (stats: PoolStats) => number): void =>
    metrics.gauge({ name, help, labels: ['pool'] }, async () => [[{ pool }, pick(await readStats())]]);
  register('kiln_jobs_queued', 'Jobs that are waiting for a worker.', ({ queued }) => queued);
  register('kiln_jobs_executing', 'Jobs that are leased to workers.', ({ executing }) => executing);
  register(
    'kiln_queue_age_seconds',
    'Time since the oldest queued job was submitted.',
    ({ queueAgeMs }) => queueAgeMs / SECOND,
  );
  register('kiln_workers', 'Workers that have an open session.', ({ workers }) => workers);
  register('kiln_workers_drained', 'Connected workers that are drained.', ({ drainedWorkers }) => drainedWorkers);
  register(
    'kiln_worker_slots',
    'Actions that the connected workers can run at once, without drained workers.',
    ({ slots }) => slots,
  );
  if (autoscaledPools.length === 0) return;
  const readWanted = coalesce(() => scrapes.run(() => store.readWantedSlots(autoscaledPools)));
  const help = 'Slots that would run all queued and running jobs of a pool of workers or runners at once.';
  metrics.gauge({ name: 'kiln_slots_wanted', help, labels: ['pool', 'kind', 'worker_pool'] }, async () => {
    const wanted = await readWanted();
    return autoscaledPools.map(({ kind, name }, index) => [{ pool, kind, worker_pool: name }, wanted[index] ?? 0]);
  });
}
