import { sql } from 'kysely';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { SECOND } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { Scheduler } from './scheduler.ts';
import { IS_QUEUED } from './tables.ts';

/** These are read from the database, so every replica gives the same. */
export function reportQueue({ db: { query }, pool, clock }: Scheduler, metrics: Metrics): void {
  const gauge = (name: `kiln_${string}`, help: string, read: () => Promise<{ value: unknown } | undefined>): void =>
    metrics.gauge({ name, help, labels: ['pool'] }, async () => [[{ pool }, Number((await read())?.value ?? 0)]]);
  const jobs = query.selectFrom('kiln_jobs').where('pool', '=', pool);
  const countOf = (some: typeof jobs): Promise<{ value: unknown } | undefined> =>
    some.select(({ fn }) => fn.countAll().as('value')).executeTakeFirst();
  const workers = query.selectFrom('kiln_sessions').where('pool', '=', pool).where('closed_reason', 'is', null);

  gauge('kiln_jobs_queued', 'Jobs that wait for a worker.', () => countOf(jobs.where(IS_QUEUED)));
  gauge('kiln_jobs_executing', 'Jobs that workers hold.', () =>
    countOf(jobs.where('session_id', 'is not', null).where('stage', '=', Stage.EXECUTING)),
  );
  gauge('kiln_queue_age_seconds', 'How long ago the oldest queued job was asked for.', async () => {
    // Ids sort by age, and the queue's index has them. For a bare min(id), a planner would walk every finished job.
    const oldest = jobs.where(IS_QUEUED).select(({ fn }) => fn.min(sql<string>`id || ''`).as('id'));
    const job = await query.selectFrom('kiln_jobs').select('queued_at').where('id', '=', oldest).executeTakeFirst();
    return job && { value: (clock.now() - job.queued_at) / SECOND };
  });
  gauge('kiln_workers', 'Workers that have a session.', () =>
    workers.select(({ fn }) => fn.countAll().as('value')).executeTakeFirst(),
  );
  gauge('kiln_worker_slots', 'Actions that those workers can run at once.', () =>
    workers.select(({ fn }) => fn.sum('capacity').as('value')).executeTakeFirst(),
  );
}
