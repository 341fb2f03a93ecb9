import { sql } from 'kysely';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { SchedulerDeps } from './deps.ts';
import { IS_QUEUED } from './tables.ts';

/**
 * Registers the gauges of a pool, which is one job queue with its workers. They are read from the database at each
 * scrape, so every replica reports the same values.
 */
export function registerQueueMetrics({ db: { query }, pool, clock }: SchedulerDeps, metrics: Metrics): void {
  const registerGauge = (
    name: `kiln_${string}`,
    help: string,
    read: () => Promise<{ value: unknown } | undefined>,
  ): void =>
    metrics.gauge({ name, help, labels: ['pool'] }, async () => [[{ pool }, Number((await read())?.value ?? 0)]]);
  const jobs = query.selectFrom('kiln_jobs').where('pool', '=', pool);
  const countJobs = (selected: typeof jobs): Promise<{ value: unknown } | undefined> =>
    selected.select(({ fn }) => fn.countAll().as('value')).executeTakeFirst();
  const workers = query.selectFrom('kiln_sessions').where('pool', '=', pool).where('closed_reason', 'is', null);

  registerGauge('kiln_jobs_queued', 'Jobs that are waiting for a worker.', () => countJobs(jobs.where(IS_QUEUED)));
  registerGauge('kiln_jobs_executing', 'Jobs that are leased to workers.', () =>
    countJobs(jobs.where('session_id', 'is not', null).where('stage', '=', Stage.EXECUTING)),
  );
  registerGauge('kiln_queue_age_seconds', 'Time since the oldest queued job was submitted.', async () => {
    // Ids sort by age, and the queue's partial index includes them. Appending '' keeps the planner on that index: for a
    // plain min(id) it would scan the primary key, through every finished job.
    const oldest = jobs.where(IS_QUEUED).select(({ fn }) => fn.min(sql<string>`id || ''`).as('id'));
    const job = await query.selectFrom('kiln_jobs').select('queued_at').where('id', '=', oldest).executeTakeFirst();
    return job && { value: (clock.now() - job.queued_at) / SECOND };
  });
  registerGauge('kiln_workers', 'Workers that have an open session.', () =>
    workers.select(({ fn }) => fn.countAll().as('value')).executeTakeFirst(),
  );
  registerGauge('kiln_worker_slots', 'Actions that the connected workers can run at once.', () =>
    workers.select(({ fn }) => fn.sum('capacity').as('value')).executeTakeFirst(),
  );
}
