import { create, toBinary } from '@bufbuild/protobuf';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { Code } from '../../../lib/errors.ts';
import { LeaseState } from '../../../protocol/proto/bots.ts';
import { ExecuteResponseSchema, ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { encodeEnding, type JobEnding } from '../ending.ts';
import { isRunPlatform } from '../matching.ts';
import type { BotSessionRow, Job } from '../tables.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { getCurrentRound } from './fair-share.ts';
import { lockJobRows, updateJobRow } from './rows.ts';
import { saveLearnedSize } from './size-history.ts';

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

/**
 * Assigns a queued job to a worker's session, which counts as one attempt. Returns the updated job. Waiting calls hear of
 * the lease from `announceLeases`, so that one update tells them of the lease and of its log streams.
 */
export async function leaseJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job, session: BotSessionRow): Promise<Job> {
  const { clock, limits } = deps;
  const now = clock.now();
  if (job.affinity) tx.afterCommit(() => deps.warmWorkers.record({ affinity: job.affinity, worker: session.bot_id }));
  if (job.attempts === 0) deps.report(tx, { type: 'started', waitMs: now - job.queued_at });
  return updateJob(deps, tx, job, {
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

/** Identifies one lease of a job. */
export type LeaseKey = Pick<Job, 'id' | 'session_id' | 'attempts'>;

/**
 * Gives new leases their log streams, if any, and tells the calls that wait for their jobs. Returns the streams that each
 * lease then has: null if the lease has ended, and the earlier value if another call was first.
 */
export function announceLeases(
  _: JobStoreDeps,
  tx: JobStoreTx,
  leases: readonly (LeaseKey & Pick<Job, 'logs'>)[],
): Promise<Job['logs'][]> {
  return mapSequentially(leases, async (lease) => {
    const job = await lockLeasedJob(tx, lease);
    if (!job || job.logs !== null) return job?.logs ?? null;
    await updateJobRow(tx, { id: job.id, logs: lease.logs });
    tx.notify(schedulerTopics.job(job.id));
    return lease.logs;
  });
}

/** Finishes a job with its worker's result, or retries it for the given reason. It does nothing if the lease has ended. */
export async function completeLease(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  lease: LeaseKey,
  ending: JobEnding | { readonly retry: string },
): Promise<void> {
  const job = await lockLeasedJob(tx, lease);
  if (job) await ('retry' in ending ? retryJob(deps, tx, job, ending.retry) : finishJob(deps, tx, job, ending));
}

/** Completes a job with the response that all of its operations will return. */
export async function finishJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job, ending: JobEnding): Promise<void> {
  const { clock, browserUrl } = deps;
  const { outcome } = ending;
  const response = browserUrl ? appendBrowserLink(ending.response, browserUrl, job) : ending.response;
  const runMs = job.started_at === null ? undefined : clock.now() - job.started_at;
  deps.report(tx, { type: 'finished', outcome, runMs });
  if (ending.learnedSize) await saveLearnedSize(deps, tx, job, ending.learnedSize);
  await updateJob(deps, tx, job, {
    ...NO_LEASE,
    stage: Stage.COMPLETED,
    completed_at: clock.now(),
    due_at: null,
    // Requests for the same action find this job by its merge key, and share it. A success keeps its key, for a request
    // that missed the action cache just before this result was written there.
    merge_key: outcome === 'success' ? job.merge_key : null,
    response,
    response_bytes: response.length,
  });
}

/** Sets the `message` of an encoded response. Protobuf merges two messages that are concatenated. */
function appendBrowserLink(response: Uint8Array, browserUrl: string, { instance, action_digest }: Job): Uint8Array {
  const link = create(ExecuteResponseSchema, { message: `${browserUrl}/action/${instance}/${action_digest}/` });
  return Buffer.concat([response, toBinary(ExecuteResponseSchema, link)]);
}

/** Requeues a job after a failed lease, or fails it with ABORTED if it has no attempts left. */
export async function retryJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job, reason: string): Promise<void> {
  const { id, worker, attempts } = job;
  deps.report(tx, { type: 'leaseFailed', job: { id, worker, attempts }, reason });
  if (attempts < deps.limits.attempts) return requeueJob(deps, tx, job, attempts);
  const message =
    `the action failed on ${job.worker}: ${reason}; ` +
    `that was attempt ${attempts}, its last under the attempt limit (raise it with --limit attempts=COUNT)`;
  await finishJob(deps, tx, job, encodeEnding({ status: { code: Code.ABORTED, message } }));
}

/** Requeues a job that its worker killed in order to stop. That never fails the job, whatever attempts it has left. */
export function handBackJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job): Promise<void> {
  // A CI run's next attempt needs a new number. Its log is stored under that number, and `--disable_retry` goes by it.
  return isRunPlatform(job.platform) ? requeueJob(deps, tx, job, job.attempts) : releaseJob(deps, tx, job);
}

/** Requeues a job without counting the attempt. */
export function releaseJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job): Promise<void> {
  return requeueJob(deps, tx, job, job.attempts - 1);
}

/** Requeues jobs whose leases could not be sent to their worker. */
export async function releaseOffers(deps: JobStoreDeps, tx: JobStoreTx, leases: readonly LeaseKey[]): Promise<void> {
  for (const lease of leases) {
    const job = await lockLeasedJob(tx, lease);
    if (job?.lease_state === LeaseState.PENDING) await releaseJob(deps, tx, job);
  }
}

export function findJob({ db }: JobStoreDeps, id: string): Promise<Job | undefined> {
  return db.query.selectFrom('kiln_jobs').selectAll().where('id', '=', id).executeTakeFirst();
}

/**
 * Loads a job and locks its row. To avoid deadlock, a transaction that also locks the job's session does that first.
 */
export async function lockJob(tx: JobStoreTx, id: string): Promise<Job | undefined> {
  const [job] = await lockJobRows(tx, { id });
  return job;
}

/** Loads and locks a job, or returns undefined if the lease has ended. */
async function lockLeasedJob(tx: JobStoreTx, { id, session_id, attempts }: LeaseKey): Promise<Job | undefined> {
  const job = await lockJob(tx, id);
  return job?.session_id === session_id && job.attempts === attempts ? job : undefined;
}

/** Loads the jobs that a session holds, and locks their rows in order of id. The caller locks the session first. */
export function lockSessionJobs(tx: JobStoreTx, sessionId: string): Promise<Job[]> {
  return lockJobRows(tx, { session_id: sessionId });
}

/**
 * Puts a job back at the front of the queue, which is ordered by round and then by age (see fair-share.ts). The job
 * joins the round that is being served, and keeps its age.
 */
async function requeueJob(deps: JobStoreDeps, tx: JobStoreTx, job: Job, attempts: number): Promise<void> {
  const due_at = deps.clock.now() + deps.limits.queueTimeout;
  const round = await getCurrentRound(tx, job);
  const changes = { ...NO_LEASE, stage: Stage.QUEUED, started_at: null, logs: null, due_at, attempts, round };
  await updateJob(deps, tx, job, changes);
  tx.notify(schedulerTopics.queue(job.pool), job.platform);
}

/** Moves a job to another stage. */
async function updateJob(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  job: Job,
  changes: Partial<Job> & Pick<Job, 'stage'>,
): Promise<Job> {
  const { id, instance, logs } = job;
  await updateJobRow(tx, { id, ...changes });
  if (job.stage === Stage.QUEUED) deps.queueLength.adjust(tx, -1);
  if (changes.stage === Stage.QUEUED) deps.queueLength.adjust(tx, 1);
  if (logs !== null) deps.report(tx, { type: 'logsEnded', job: { id, instance, logs } });
  if (changes.stage !== Stage.EXECUTING) tx.notify(schedulerTopics.job(id));
  if (job.session_id) tx.notify(schedulerTopics.session(job.session_id));
  return { ...job, ...changes };
}
