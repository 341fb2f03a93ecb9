import { sql } from 'kysely';
import { Code } from '../../lib/errors.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import { type ExecuteResponse, ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { Scheduler } from './scheduler.ts';
import { IS_QUEUED, type Job } from './tables.ts';

const BOUNDS = [10, 50, 250, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR];

/** Counts what this process does to jobs. */
export interface JobMetrics {
  leased(job: Job, now: number): void;
  retried(job: Job): void;
  finished(job: Job, response: ExecuteResponse, now: number): void;
}

export function jobMetrics(metrics: Metrics): JobMetrics {
  const labels = ['pool'] as const;
  const waits = metrics.timer(
    { name: 'kiln_job_wait_seconds', help: 'From Execute to a first lease.', labels },
    BOUNDS,
  );
  const runs = metrics.timer(
    { name: 'kiln_job_run_seconds', help: "From a job's last lease to its end.", labels },
    BOUNDS,
  );
  const retries = metrics.counter({
    name: 'kiln_job_failed_leases_total',
    help: 'Leases that came to nothing.',
    labels,
  });
  const ends = metrics.counter({
    name: 'kiln_jobs_finished_total',
    help: 'Jobs that ended: in success, in failure by their exit code, cancelled, or with another error.',
    labels: ['pool', 'outcome'],
  });
  return {
    leased({ pool, attempts, queued_at }, now) {
      if (attempts === 0) waits({ pool }, now - queued_at);
    },
    retried: ({ pool }) => retries.inc({ pool }),
    finished({ pool, started_at }, response, now) {
      if (started_at !== null) runs({ pool }, now - started_at);
      ends.inc({ pool, outcome: outcomeOf(response) });
    },
  };
}

function outcomeOf({ status, result }: ExecuteResponse): string {
  if (status?.code) return status.code === Code.CANCELLED ? 'cancelled' : 'error';
  return result?.exitCode === 0 ? 'success' : 'failure';
}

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
