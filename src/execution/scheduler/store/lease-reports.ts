import { LeaseState } from '../../../protocol/proto/bots.ts';
import type { BotReport } from '../bot-report.ts';
import type { BotSessionRow, Job, OperationRow } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { lockSessionJobs, releaseJob, retryJob } from './jobs.ts';
import { recordSessionUpdate, type SessionName } from './sessions.ts';

/** A job whose bot (worker) has reported a result, which has not been accepted yet. */
export interface ReportedJob {
  readonly job: Job;
  /** The first request for the job. It is absent if every operation has been deleted. */
  readonly requester: Pick<OperationRow, 'caller' | 'invocation_id'> | undefined;
}

/**
 * Records an UpdateBotSession call, and updates the jobs that the session holds to match the lease states that its bot
 * reports. A reported lease that the session does not hold is ignored, which makes a late result harmless.
 */
export async function reportLeases(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  name: SessionName,
  report: BotReport,
): Promise<{ session: BotSessionRow; completed: ReportedJob[] }> {
  const session = await recordSessionUpdate(deps, tx, name, report);
  const leases = new Map(report.leases.map((lease) => [lease.id, lease]));
  const completed: ReportedJob[] = [];
  for (const job of await lockSessionJobs(tx, session.id)) {
    const lease = leases.get(job.id);
    if (lease?.isHandedBack) {
      await releaseJob(deps, tx, job);
    } else if (lease?.state === LeaseState.CANCELLED) {
      await retryJob(deps, tx, job, 'the worker cancelled its lease');
    } else if (lease?.state === LeaseState.COMPLETED) {
      await saveLeaseState(tx, job, lease.state);
      completed.push({ job, requester: await findFirstRequester(tx, job) });
    } else if (lease?.state === LeaseState.ACTIVE) {
      await saveLeaseState(tx, job, lease.state);
      await saveProgress(tx, job, lease.progress);
    } else if (!lease && job.lease_state !== LeaseState.PENDING) {
      await retryJob(deps, tx, job, 'the worker stopped reporting its lease');
    } else if (!report.isAcceptingWork) {
      // The job was offered, but the bot has not started it and takes no more work.
      await releaseJob(deps, tx, job);
    }
  }
  return { session, completed };
}

async function saveLeaseState(tx: JobStoreTx, job: Job, state: LeaseState): Promise<void> {
  if (job.lease_state === state) return;
  await tx.query.updateTable('kiln_jobs').set({ lease_state: state }).where('id', '=', job.id).execute();
}

async function saveProgress(tx: JobStoreTx, job: Job, progress: Uint8Array | undefined): Promise<void> {
  if (!progress || (job.progress && Buffer.compare(job.progress, progress) === 0)) return;
  await tx.query.updateTable('kiln_jobs').set({ progress }).where('id', '=', job.id).execute();
  tx.notify(schedulerTopics.job(job.id));
}

function findFirstRequester(tx: JobStoreTx, { id }: Job): Promise<ReportedJob['requester']> {
  return tx.query
    .selectFrom('kiln_operations')
    .select(['caller', 'invocation_id'])
    .where('job_id', '=', id)
    .orderBy('id')
    .limit(1)
    .executeTakeFirst();
}
