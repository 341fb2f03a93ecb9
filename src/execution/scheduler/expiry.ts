import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { finishJob, retryJob } from './jobs.ts';
import { findMismatch, type Offer, presentOffers } from './matching.ts';
import type { Scheduler, Tx } from './scheduler.ts';
import { closeSession } from './sessions.ts';
import type { Job } from './tables.ts';

const JOBS_PER_SWEEP = 500;

/** Bots could not report or take work while the server or its database was down, so each then gets a whole session timeout to do so. */
export async function forgiveDowntime({ db, pool, clock, limits }: Scheduler): Promise<void> {
  const soonest = clock.now() + limits.sessionTimeout;
  await db.transaction(async ({ query }) => {
    const [sessions, jobs] = [query.updateTable('kiln_sessions'), query.updateTable('kiln_jobs')];
    await sessions.set({ expires_at: soonest }).where('pool', '=', pool).where('expires_at', '<', soonest).execute();
    await jobs.set({ due_at: soonest }).where('pool', '=', pool).where('due_at', '<', soonest).execute();
  });
}

/** Deals with silent bots, overlong leases and jobs that nobody took. This is why every job ends. */
export async function expireOverdue(scheduler: Scheduler): Promise<void> {
  await scheduler.db.transaction(
    async (tx) => {
      await expireSessions(scheduler, tx);
      await expireJobs(scheduler, tx);
    },
    { sync: false },
  );
}

async function expireSessions(scheduler: Scheduler, tx: Tx): Promise<void> {
  const { pool, clock, limits, log } = scheduler;
  const sessions = tx.query.selectFrom('kiln_sessions').selectAll().where('pool', '=', pool);
  const overdue = await tx.lockFree(sessions.where('expires_at', '<=', clock.now())).execute();
  for (const { id, bot_id, closed_reason } of overdue) {
    if (closed_reason !== null) {
      await tx.query.deleteFrom('kiln_sessions').where('id', '=', id).execute();
      continue;
    }
    const reason = `the worker was silent for ${formatDuration(limits.sessionTimeout)} (the limit session-timeout)`;
    log.warn({ worker: bot_id }, reason);
    await closeSession(scheduler, tx, id, reason);
  }
}

async function expireJobs(scheduler: Scheduler, tx: Tx): Promise<void> {
  const { pool, clock, limits } = scheduler;
  const jobs = tx.query.selectFrom('kiln_jobs').selectAll().where('due_at', '<=', clock.now());
  const overdue = await tx.lockFree(jobs.where('pool', '=', pool).limit(JOBS_PER_SWEEP)).execute();
  const offers = overdue.length > 0 ? await presentOffers(tx.query, pool) : [];
  for (const job of overdue) {
    if (job.stage === Stage.QUEUED) {
      await finishJob(scheduler, tx, job, { status: errorToStatus(neverTaken(scheduler, job, offers)) });
    } else {
      const late = `${formatDuration(limits.leaseGrace)} past the action's timeout (the limit lease-grace)`;
      await retryJob(scheduler, tx, job, `the worker had no result ${late}`);
    }
  }
}

function neverTaken({ limits }: Scheduler, job: Job, offers: readonly Offer[]): KilnError {
  const mismatch = findMismatch(job.platform, offers);
  const waited = `the action was queued for ${formatDuration(limits.queueTimeout)} (the limit queue-timeout)`;
  return mismatch
    ? new KilnError(Code.FAILED_PRECONDITION, `${waited}: ${mismatch.description}`)
    : new KilnError(Code.RESOURCE_EXHAUSTED, `${waited}: the workers that fit it were busy`);
}
