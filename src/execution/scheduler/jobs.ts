import { create, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { Code, KilnError } from '../../lib/errors.ts';
import { LeaseState } from '../../protocol/proto/bots.ts';
import {
  type ExecuteResponse,
  ExecuteResponseSchema,
  ExecutionStage_Value as Stage,
} from '../../protocol/proto/reapi.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { type SchedulerDeps, type SchedulerTx, schedulerTopics } from './deps.ts';
import { getCurrentRound } from './fair-share.ts';
import type { BotSessionRow, Job } from './tables.ts';

/*
 * The job state machine. A job is one execution of an action, with its retries, and each Execute request that waits for
 * it is an operation. Every change of a job's stage is made here, along with the notifications that it needs.
 *
 *   QUEUED ── lease ──▶ EXECUTING ── finish ──▶ COMPLETED
 *     ▲ │                   │                       ▲
 *     └─┼─ retry, release ──┘                       │
 *       └──────────────────── finish ───────────────┘
 */

const NO_LEASE = { session_id: null, lease_state: null, progress: null };

/** Assigns a queued job to a worker's session, which counts as one attempt. Returns the updated job. */
export async function leaseJob(
  { clock, limits, metrics }: SchedulerDeps,
  tx: SchedulerTx,
  job: Job,
  session: BotSessionRow,
): Promise<Job> {
  const now = clock.now();
  metrics.recordLease(job, now);
  return updateJob(tx, job, {
    stage: Stage.EXECUTING,
    started_at: now,
    // `due_at` is when the lease runs out or, for a queued job, when its time in the queue does.
    due_at: now + job.timeout_ms + limits.leaseGrace,
    attempts: job.attempts + 1,
    session_id: session.id,
    lease_state: LeaseState.PENDING,
    worker: session.bot_id,
  });
}

/**
 * Gives a new lease its log streams, and returns the updated job. The streams are created outside any transaction,
 * since they may be on another server. They are closed again if the lease ended or got other streams in the meantime.
 */
export async function attachLogs({ db, logs }: SchedulerDeps, job: Job): Promise<Job> {
  const attached = { ...job, logs: job.logs ?? (await logs.open(job)) };
  if (attached.logs === job.logs) return job;
  return db.transaction(
    async (tx) => {
      const current = await lockJob(tx, job.id);
      const isSameLease = current?.session_id === job.session_id && current.attempts === job.attempts;
      if (!isSameLease || current.logs !== null) {
        logs.close(attached);
        return isSameLease ? current : job;
      }
      await tx.query.updateTable('kiln_jobs').set({ logs: attached.logs }).where('id', '=', job.id).execute();
      tx.notify(schedulerTopics.job(job.id));
      return attached;
    },
    // The commit need not wait for the disk. Losing it loses only the names of live logs, which are best effort.
    { sync: false },
  );
}

/** Completes a job with the response that all of its operations will return. */
export async function finishJob(
  { clock, policy, logs, metrics }: SchedulerDeps,
  tx: SchedulerTx,
  job: Job,
  outcome: MessageInitShape<typeof ExecuteResponseSchema>,
): Promise<void> {
  const response = create(ExecuteResponseSchema, outcome);
  if (policy.browserUrl) response.message = `${policy.browserUrl}/action/${job.instance}/${job.action_digest}/`;
  const encoded = toBinary(ExecuteResponseSchema, response);
  logs.close(job);
  metrics.recordFinish(job, response, clock.now());
  await updateJob(tx, job, {
    ...NO_LEASE,
    stage: Stage.COMPLETED,
    completed_at: clock.now(),
    due_at: null,
    // Requests for the same action find this job by its merge key, and share it. A success keeps its key, for a request
    // that missed the action cache just before this result was written there.
    merge_key: isSuccess(response) ? job.merge_key : null,
    response: encoded,
    response_bytes: encoded.length,
  });
}

/** Requeues a job after a failed lease, or fails it with ABORTED if it has no attempts left. */
export async function retryJob(deps: SchedulerDeps, tx: SchedulerTx, job: Job, reason: string): Promise<void> {
  const { attempts } = job;
  deps.log.warn({ job: job.id, worker: job.worker, attempts }, `a lease failed: ${reason}`);
  deps.metrics.recordFailedLease(job);
  if (attempts < deps.limits.attempts) return requeueJob(deps, tx, job, attempts);
  const message =
    `the action failed on ${job.worker}: ${reason}; ` +
    `that was attempt ${attempts}, its last under the attempt limit (raise it with --limit attempts=COUNT)`;
  await finishJob(deps, tx, job, { status: errorToStatus(new KilnError(Code.ABORTED, message)) });
}

/** Requeues a job without counting the attempt, because its worker never started it or returned it while stopping. */
export function releaseJob(deps: SchedulerDeps, tx: SchedulerTx, job: Job): Promise<void> {
  return requeueJob(deps, tx, job, job.attempts - 1);
}

function isSuccess({ status, result }: ExecuteResponse): boolean {
  return !status?.code && result?.exitCode === 0;
}

/**
 * Loads a job and locks its row. To avoid deadlock, a transaction that also locks the job's session does that first.
 */
export function lockJob(tx: SchedulerTx, id: string): Promise<Job | undefined> {
  return tx.lock(tx.query.selectFrom('kiln_jobs').selectAll().where('id', '=', id)).executeTakeFirst();
}

/** Loads the jobs that a session holds, and locks their rows in order of id. The caller locks the session first. */
export function lockSessionJobs(tx: SchedulerTx, sessionId: string): Promise<Job[]> {
  return tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('session_id', '=', sessionId).orderBy('id'))
    .execute();
}

/**
 * Puts a job back at the front of the queue, which is ordered by round and then by age (see fair-share.ts). The job
 * joins the round that is being served, and keeps its age.
 */
async function requeueJob(
  { clock, limits, logs }: SchedulerDeps,
  tx: SchedulerTx,
  job: Job,
  attempts: number,
): Promise<void> {
  const due_at = clock.now() + limits.queueTimeout;
  const round = await getCurrentRound(tx, job);
  logs.close(job);
  await updateJob(tx, job, { ...NO_LEASE, stage: Stage.QUEUED, started_at: null, logs: null, due_at, attempts, round });
  tx.notify(schedulerTopics.queue(job.pool), job.platform);
}

async function updateJob(tx: SchedulerTx, job: Job, changes: Partial<Job>): Promise<Job> {
  await tx.query.updateTable('kiln_jobs').set(changes).where('id', '=', job.id).execute();
  tx.notify(schedulerTopics.job(job.id));
  if (job.session_id) tx.notify(schedulerTopics.session(job.session_id));
  return { ...job, ...changes };
}
