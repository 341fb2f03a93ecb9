import { sql } from 'kysely';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { SchedulerDeps } from './deps.ts';
import { IS_QUEUED } from './tables.ts';

/** These are read from the database, so every replica gives the same. */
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

  registerGauge('kiln_jobs_queued', 'Jobs that wait for a worker.', () => countJobs(jobs.where(IS_QUEUED)));
  registerGauge('kiln_jobs_executing', 'Jobs that workers hold.', () =>
    countJobs(jobs.where('session_id', 'is not', null).where('stage', '=', Stage.EXECUTING)),
  );
  registerGauge('kiln_queue_age_seconds', 'How long ago the oldest queued job was asked for.', async () => {
    // Ids sort by age, and the queue's index has them. For a bare min(id), a planner would walk every finished job.
    const oldest = jobs.where(IS_QUEUED).select(({ fn }) => fn.min(sql<string>`id || ''`).as('id'));
    const job = await query.selectFrom('kiln_jobs').select('queued_at').where('id', '=', oldest).executeTakeFirst();
    return job && { value: (clock.now() - job.queued_at) / SECOND };
  });
  registerGauge('kiln_workers', 'Workers that have a session.', () =>
    workers.select(({ fn }) => fn.countAll().as('value')).executeTakeFirst(),
  );
  registerGauge('kiln_worker_slots', 'Actions that those workers can run at once.', () =>
    workers.select(({ fn }) => fn.sum('capacity').as('value')).executeTakeFirst(),
  );
}
