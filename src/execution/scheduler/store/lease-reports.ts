import { sql } from 'kysely';
import { prepareQuery } from '../../../lib/db/prepared-query.ts';
import { LeaseState } from '../../../protocol/proto/bots.ts';
import { type BotReport, isLeaseLive } from '../bot-report.ts';
import type { BotSessionRow, Job, OperationRow } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { handBackJob, lockSessionJobs, releaseJob, retryJob } from './jobs.ts';
import { type ClaimScope, leaseMoreJobs, type PollResult } from './poll.ts';
import { updateJobRow } from './rows.ts';
import { recordSessionUpdate, type SessionName } from './sessions.ts';

/** A job whose bot (worker) has reported a result, which has not been accepted yet. */
export interface ReportedJob {
  readonly job: Job;
  /** The first request for the job. It is absent if every operation has been deleted. */
  readonly requester: Pick<OperationRow, 'caller' | 'invocation_id'> | undefined;
}

export interface ReportResult {
  readonly session: BotSessionRow;
  readonly completed: readonly ReportedJob[];
  /** The answer to the call. It is absent if the call may wait for news, and must therefore subscribe before it polls. */
  readonly poll?: PollResult;
}

const selectFirstRequester = prepareQuery((tx: JobStoreTx, { job_id }: Pick<OperationRow, 'job_id'>) =>
  tx.query
    .selectFrom('kiln_operations')
    .select(['caller', 'invocation_id'])
    .where('job_id', '=', job_id)
    .orderBy('id')
    .limit(sql.lit(1)),
);

/**
 * Records an UpdateBotSession call, and updates the jobs that the session holds to match the lease states that its bot
 * reports. A reported lease that the session does not hold is ignored, which makes a late result harmless.
 */
export async function reportLeases(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  { name, report, ...scope }: { name: SessionName; report: BotReport } & ClaimScope,
): Promise<ReportResult> {
  const session = await recordSessionUpdate(deps, tx, name, report);
  const leases = new Map(report.leases.map((lease) => [lease.id, lease]));
  const completed: ReportedJob[] = [];
  const unfinished: Job[] = [];
  for (const job of await lockSessionJobs(tx, session.id)) {
    const lease = leases.get(job.id);
    if (lease?.isHandedBack) {
      await handBackJob(deps, tx, job);
    } else if (lease?.state === LeaseState.CANCELLED) {
      await retryJob(deps, tx, job, 'the worker cancelled its lease');
    } else if (lease?.state === LeaseState.COMPLETED) {
      await saveLeaseState(tx, job, lease.state);
      const [requester] = await selectFirstRequester(tx, { job_id: job.id });
      completed.push({ job, requester });
    } else if (lease?.state === LeaseState.ACTIVE) {
      await saveLeaseState(tx, job, lease.state);
      unfinished.push(await saveProgress(tx, job, lease.progress));
    } else if (!lease && job.lease_state !== LeaseState.PENDING) {
      await retryJob(deps, tx, job, 'the worker stopped reporting its lease');
    } else if (!report.isAcceptingWork) {
      // The job was offered, but the bot has not started it and takes no more work.
      await releaseJob(deps, tx, job);
    } else {
      unfinished.push(job);
    }
  }
  if (mayWait(session, report)) return { session, completed };
  const poll = await leaseMoreJobs(deps, tx, { session, leases: report.leases, ...scope }, unfinished);
  return { session, completed, poll };
}

/**
 * A bot with `holds` long-polls even while it runs actions, and any other only while it is idle. An update that reports
 * an ended lease is always answered immediately.
 */
function mayWait({ holds }: BotSessionRow, { leases, isAcceptingWork }: BotReport): boolean {
  return holds ? leases.every(isLeaseLive) : isAcceptingWork && leases.length === 0;
}

async function saveLeaseState(tx: JobStoreTx, job: Job, state: LeaseState): Promise<void> {
  if (job.lease_state === state) return;
  await updateJobRow(tx, { id: job.id, lease_state: state });
}

/** Returns the updated job. */
async function saveProgress(tx: JobStoreTx, job: Job, progress: Uint8Array | undefined): Promise<Job> {
  if (!progress || (job.progress && Buffer.compare(job.progress, progress) === 0)) return job;
  await updateJobRow(tx, { id: job.id, progress });
  tx.notify(schedulerTopics.job(job.id));
  return { ...job, progress };
}
