import { Code, KilnError } from '../../lib/errors.ts';
import { formatDuration } from '../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { errorToStatus } from '../../protocol/status.ts';
import type { SchedulerDeps, SchedulerTx } from './deps.ts';
import { finishJob, retryJob } from './jobs.ts';
import { findPlatformMismatch, listWorkerPlatforms, type WorkerPlatform } from './matching.ts';
import { closeBotSession } from './sessions.ts';
import type { Job } from './tables.ts';

/** A sweep is one call of `expireOverdue`. It leaves any further overdue jobs to the next one. */
const MAX_JOBS_PER_SWEEP = 500;

/**
 * Postpones every session's and job's deadline to at least one session timeout from now. Bots (workers) could not
 * report or take work while the server or its database was down, and must not be treated as dead for that.
 */
export async function extendDeadlinesAfterDowntime({ db, pool, clock, limits }: SchedulerDeps): Promise<void> {
  const earliestDeadline = clock.now() + limits.sessionTimeout;
  await db.transaction(async ({ query }) => {
    await query
      .updateTable('kiln_sessions')
      .set({ expires_at: earliestDeadline })
      .where('pool', '=', pool)
      .where('expires_at', '<', earliestDeadline)
      .execute();
    await query
      .updateTable('kiln_jobs')
      .set({ due_at: earliestDeadline })
      .where('pool', '=', pool)
      .where('due_at', '<', earliestDeadline)
      .execute();
  });
}

/**
 * Closes the sessions of silent bots, retries jobs whose leases are overdue, and fails jobs that were queued for too
 * long. This sweep is what guarantees that every accepted job ends.
 */
export async function expireOverdue(deps: SchedulerDeps): Promise<void> {
  await deps.db.transaction(
    async (tx) => {
      await expireSessions(deps, tx);
      await expireJobs(deps, tx);
    },
    // The commit need not wait for the disk. If it is lost, the same sessions and jobs expire again.
    { sync: false },
  );
}

async function expireSessions(deps: SchedulerDeps, tx: SchedulerTx): Promise<void> {
  const { pool, clock, limits, log } = deps;
  const sessions = tx.query.selectFrom('kiln_sessions').selectAll().where('pool', '=', pool);
  const overdue = await tx.lockSkippingLocked(sessions.where('expires_at', '<=', clock.now())).execute();
  for (const { id, bot_id, closed_reason } of overdue) {
    // A closed session was kept only so that its bot could be told why it was closed.
    if (closed_reason !== null) {
      await tx.query.deleteFrom('kiln_sessions').where('id', '=', id).execute();
      continue;
    }
    const silence = formatDuration(limits.sessionTimeout);
    const reason =
      `the worker was silent for ${silence}, which is the session timeout ` +
      '(raise it with --limit session-timeout=DURATION)';
    log.warn({ worker: bot_id }, reason);
    await closeBotSession(deps, tx, id, reason);
  }
}

async function expireJobs(deps: SchedulerDeps, tx: SchedulerTx): Promise<void> {
  const { pool, clock, limits } = deps;
  // `due_at` is when a queued job reaches the queue timeout, or a running job's lease is overdue.
  const jobs = tx.query.selectFrom('kiln_jobs').selectAll().where('due_at', '<=', clock.now());
  const overdue = await tx.lockSkippingLocked(jobs.where('pool', '=', pool).limit(MAX_JOBS_PER_SWEEP)).execute();
  const workers = overdue.length > 0 ? await listWorkerPlatforms(tx.query, pool) : [];
  for (const job of overdue) {
    if (job.stage === Stage.QUEUED) {
      await finishJob(deps, tx, job, { status: errorToStatus(queueTimeoutError(deps, job, workers)) });
    } else {
      const late = `${formatDuration(limits.leaseGrace)} past the action's timeout, which is the grace period`;
      await retryJob(deps, tx, job, `the worker had no result ${late} (raise it with --limit lease-grace=DURATION)`);
    }
  }
}

function queueTimeoutError({ limits }: SchedulerDeps, job: Job, workers: readonly WorkerPlatform[]): KilnError {
  const mismatch = findPlatformMismatch(job.platform, workers);
  const cause = mismatch?.description ?? 'the workers that can run it were busy';
  return new KilnError(
    mismatch ? Code.FAILED_PRECONDITION : Code.RESOURCE_EXHAUSTED,
    `${cause}, so the action reached the queue timeout of ${formatDuration(limits.queueTimeout)} ` +
      '(raise it with --limit queue-timeout=DURATION)',
  );
}
