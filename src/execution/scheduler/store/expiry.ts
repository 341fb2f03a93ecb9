import { Code, KilnError } from '../../../lib/errors.ts';
import { formatDuration } from '../../../lib/units.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { errorToStatus } from '../../../protocol/status.ts';
import { encodeEnding } from '../ending.ts';
import { isRunPlatform, type PlatformMismatch } from '../matching.ts';
import { abandonOverdue, postponeAbandonment } from './abandonment.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { finishJob, retryJob } from './jobs.ts';
import { closeBotSession } from './sessions.ts';
import { loadMismatchFinder } from './wait-reasons.ts';

/** A sweep is one call of `expireOverdue`. It leaves any further overdue jobs to the next one. */
const MAX_JOBS_PER_SWEEP = 200;

/**
 * Postpones every deadline that would pass before its owner could call again. Bots (workers) and clients could not reach
 * the server while it or its database was down, and must not be treated as gone for that.
 */
export async function extendDeadlinesAfterDowntime(deps: JobStoreDeps, tx: JobStoreTx): Promise<void> {
  const { pool, clock, limits } = deps;
  const earliestDeadline = clock.now() + limits.sessionTimeout;
  await tx.query
    .updateTable('kiln_sessions')
    .set({ expires_at: earliestDeadline })
    .where('pool', '=', pool)
    .where('expires_at', '<', earliestDeadline)
    .execute();
  await tx.query
    .updateTable('kiln_jobs')
    .set({ due_at: earliestDeadline })
    .where('pool', '=', pool)
    .where('due_at', '<', earliestDeadline)
    .execute();
  await postponeAbandonment(deps, tx, clock.now() + limits.reconnectGrace);
}

/**
 * Closes the sessions of silent bots, retries jobs whose leases are overdue, fails jobs that were queued for too long,
 * and cancels operations whose callers have gone. This sweep is what guarantees that every accepted job ends. Returns
 * whether more may be overdue.
 */
export async function expireOverdue(deps: JobStoreDeps, tx: JobStoreTx, sweptAt: number): Promise<boolean> {
  await expireSessions(deps, tx);
  const hasMoreJobs = await expireJobs(deps, tx);
  return (await abandonOverdue(deps, tx, sweptAt)) || hasMoreJobs;
}

async function expireSessions(deps: JobStoreDeps, tx: JobStoreTx): Promise<void> {
  const { pool, clock, limits } = deps;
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
    deps.report(tx, { type: 'sessionExpired', worker: bot_id, reason });
    await closeBotSession(deps, tx, id, reason);
  }
}

async function expireJobs(deps: JobStoreDeps, tx: JobStoreTx): Promise<boolean> {
  const { pool, clock, limits } = deps;
  // `due_at` is when a queued job reaches the queue timeout, or a running job's lease is overdue.
  const jobs = tx.query.selectFrom('kiln_jobs').selectAll().where('due_at', '<=', clock.now());
  const overdue = await tx.lockSkippingLocked(jobs.where('pool', '=', pool).limit(MAX_JOBS_PER_SWEEP)).execute();
  if (overdue.length === 0) return false;
  const findMismatch = await loadMismatchFinder(tx.query, pool);
  for (const job of overdue) {
    if (job.stage === Stage.QUEUED) {
      const error = queueTimeoutError(deps, job.platform, findMismatch(job.platform));
      await finishJob(deps, tx, job, encodeEnding({ status: errorToStatus(error) }));
    } else {
      const late = `${formatDuration(limits.leaseGrace)} past the action's timeout, which is the grace period`;
      await retryJob(deps, tx, job, `the worker had no result ${late} (raise it with --limit lease-grace=DURATION)`);
    }
  }
  return overdue.length === MAX_JOBS_PER_SWEEP;
}

function queueTimeoutError(
  { limits }: JobStoreDeps,
  platform: string,
  mismatch: PlatformMismatch | undefined,
): KilnError {
  const [job, workers] = isRunPlatform(platform) ? ['run', 'runners'] : ['action', 'workers'];
  const cause = mismatch?.description ?? `the ${workers} that can run it were busy`;
  return new KilnError(
    mismatch ? Code.FAILED_PRECONDITION : Code.RESOURCE_EXHAUSTED,
    `${cause}, so the ${job} reached the queue timeout of ${formatDuration(limits.queueTimeout)} ` +
      '(raise it with --limit queue-timeout=DURATION)',
  );
}
