import { create, type MessageInitShape, toBinary } from '@bufbuild/protobuf';
import { Code, KilnError } from '../../lib/errors.ts';
import { LeaseState } from '../../protocol/proto/bots.ts';
import {
  type ExecuteResponse,
  ExecuteResponseSchema,
  ExecutionStage_Value as Stage,
} from '../../protocol/proto/reapi.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { currentRound } from './fair-share.ts';
import { type Scheduler, type Tx, topics } from './scheduler.ts';
import type { Job, Session } from './tables.ts';

/*
 * Every change of a job's stage, with the notifications that go with it:
 *
 *   QUEUED ── lease ──▶ EXECUTING ── finish ──▶ COMPLETED
 *     ▲ │                   │                       ▲
 *     └─┼─ retry, release ──┘                       │
 *       └──────────────────── finish ───────────────┘
 */

const NO_LEASE = { session_id: null, lease_state: null, progress: null };

export async function leaseJob(
  { clock, limits, metrics }: Scheduler,
  tx: Tx,
  job: Job,
  session: Session,
): Promise<Job> {
  const now = clock.now();
  metrics.leased(job, now);
  return change(tx, job, {
    stage: Stage.EXECUTING,
    started_at: now,
    due_at: now + job.timeout_ms + limits.leaseGrace,
    attempts: job.attempts + 1,
    session_id: session.id,
    lease_state: LeaseState.PENDING,
    worker: session.bot_id,
  });
}

/** Gives a new lease its log streams. They are made outside any transaction, since they may be on another server. */
export async function attachLogs({ db, logs }: Scheduler, job: Job): Promise<Job> {
  const attached = { ...job, logs: job.logs ?? (await logs.open(job)) };
  if (attached.logs === job.logs) return job;
  return db.transaction(
    async (tx) => {
      const present = await findJob(tx, job.id);
      const isSameLease = present?.session_id === job.session_id && present.attempts === job.attempts;
      if (!isSameLease || present.logs !== null) {
        logs.close(attached);
        return isSameLease ? present : job;
      }
      await tx.query.updateTable('kiln_jobs').set({ logs: attached.logs }).where('id', '=', job.id).execute();
      tx.notify(topics.job(job.id));
      return attached;
    },
    { sync: false },
  );
}

export async function finishJob(
  { clock, policy, logs, metrics }: Scheduler,
  tx: Tx,
  job: Job,
  outcome: MessageInitShape<typeof ExecuteResponseSchema>,
): Promise<void> {
  const response = create(ExecuteResponseSchema, outcome);
  if (policy.browserUrl) response.message = `${policy.browserUrl}/action/${job.instance}/${job.action_digest}/`;
  const encoded = toBinary(ExecuteResponseSchema, response);
  logs.close(job);
  metrics.finished(job, response, clock.now());
  await change(tx, job, {
    ...NO_LEASE,
    stage: Stage.COMPLETED,
    completed_at: clock.now(),
    due_at: null,
    // A request that missed the cache just before this result got there may still take it from here.
    merge_key: isSuccess(response) ? job.merge_key : null,
    response: encoded,
    response_bytes: encoded.length,
  });
}

/** Queues a job again after a lease that came to nothing, or ends it if that was its last. */
export async function retryJob(scheduler: Scheduler, tx: Tx, job: Job, reason: string): Promise<void> {
  const { attempts } = job;
  scheduler.log.warn({ job: job.id, worker: job.worker, attempts }, `a lease failed: ${reason}`);
  scheduler.metrics.retried(job);
  if (attempts < scheduler.limits.attempts) return requeue(scheduler, tx, job, attempts);
  const message = `the action failed on attempt ${attempts}, its last (the limit attempts): on ${job.worker}, ${reason}`;
  await finishJob(scheduler, tx, job, { status: errorToStatus(new KilnError(Code.ABORTED, message)) });
}

/** Takes back a lease that was never begun, or that a worker handed back as it stopped. It costs the job no attempt. */
export function releaseJob(scheduler: Scheduler, tx: Tx, job: Job): Promise<void> {
  return requeue(scheduler, tx, job, job.attempts - 1);
}

function isSuccess({ status, result }: ExecuteResponse): boolean {
  return !status?.code && result?.exitCode === 0;
}

/** Like `jobsOfSession`, it holds what it finds. A transaction takes a session before that session's jobs. */
export function findJob(tx: Tx, id: string): Promise<Job | undefined> {
  return tx.lock(tx.query.selectFrom('kiln_jobs').selectAll().where('id', '=', id)).executeTakeFirst();
}

export function jobsOfSession(tx: Tx, sessionId: string): Promise<Job[]> {
  return tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('session_id', '=', sessionId).orderBy('id'))
    .execute();
}

/** The job goes to the head of the queue: it joins the round being served, and is the oldest there. */
async function requeue({ clock, limits, logs }: Scheduler, tx: Tx, job: Job, attempts: number): Promise<void> {
  const due_at = clock.now() + limits.queueTimeout;
  const round = await currentRound(tx, job);
  logs.close(job);
  await change(tx, job, { ...NO_LEASE, stage: Stage.QUEUED, started_at: null, logs: null, due_at, attempts, round });
  tx.notify(topics.queue(job.pool), job.platform);
}

async function change(tx: Tx, job: Job, changes: Partial<Job>): Promise<Job> {
  await tx.query.updateTable('kiln_jobs').set(changes).where('id', '=', job.id).execute();
  tx.notify(topics.job(job.id));
  if (job.session_id) tx.notify(topics.session(job.session_id));
  return { ...job, ...changes };
}
