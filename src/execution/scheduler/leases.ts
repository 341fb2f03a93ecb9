import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { encodeLeaseParams } from '../../protocol/bots-extensions.ts';
import { type BotSession, BotStatus, type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { ActionSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { packEncoded } from '../../protocol/wire/messages.ts';
import { parseLeaseLogs } from './action-logs.ts';
import { type SchedulerDeps, type SchedulerTx, schedulerTopics } from './deps.ts';
import { lockSessionJobs, releaseJob, retryJob } from './jobs.ts';
import type { BotSessionRow, Job } from './tables.ts';

/** What a bot (a worker) reports in one UpdateBotSession call. A lease is the bot's attempt at one job. */
export interface BotReport {
  readonly bot: BotSession;
  /** Returns the encoded `ExecutedActionMetadata` that the bot sent for a lease, if any. */
  getProgress(leaseId: string): Uint8Array | undefined;
}

/** A lease that its bot has reported as completed, and whose result has not been accepted yet. */
export interface CompletedLease {
  readonly job: Job;
  readonly lease: Lease;
}

/**
 * Updates the jobs that a session holds to match the lease states that its bot reports, and returns the completed
 * leases for `acceptResult`. A reported lease that the session does not hold is ignored, which makes a late result
 * harmless.
 */
export async function reconcileLeases(
  deps: SchedulerDeps,
  tx: SchedulerTx,
  session: BotSessionRow,
  report: BotReport,
): Promise<CompletedLease[]> {
  const reported = new Map(report.bot.leases.map((lease) => [lease.id, lease]));
  const completions: CompletedLease[] = [];
  for (const job of await lockSessionJobs(tx, session.id)) {
    const lease = reported.get(job.id);
    if (isTerminating(report.bot) && lease?.status?.code === Code.UNAVAILABLE) {
      // The bot killed the action in order to stop. The job is requeued without using up an attempt.
      await releaseJob(deps, tx, job);
    } else if (lease?.state === LeaseState.CANCELLED) {
      await retryJob(deps, tx, job, 'the worker cancelled its lease');
    } else if (lease?.state === LeaseState.COMPLETED) {
      await saveLeaseState(tx, job, lease.state);
      completions.push({ job, lease });
    } else if (lease?.state === LeaseState.ACTIVE) {
      await saveLeaseState(tx, job, lease.state);
      await saveProgress(tx, job, report.getProgress(job.id));
    } else if (!lease && job.lease_state !== LeaseState.PENDING) {
      await retryJob(deps, tx, job, 'the worker stopped reporting its lease');
    } else if (!isAcceptingWork(report.bot)) {
      // The job was offered, but the bot has not started it and takes no more work.
      await releaseJob(deps, tx, job);
    }
  }
  return completions;
}

export function isAcceptingWork({ status }: BotSession): boolean {
  return status === BotStatus.OK;
}

export function isTerminating({ status }: BotSession): boolean {
  return status === BotStatus.BOT_TERMINATING || status === BotStatus.HOST_REBOOTING;
}

/** Whether the bot is running the lease's action or is about to start it. */
export function isLeaseLive({ state }: Lease): boolean {
  return state !== LeaseState.COMPLETED && state !== LeaseState.CANCELLED;
}

/** Creates the lease that offers a job to its bot. The lease has the job's id, and the `Action` as its payload. */
export function createPendingLease(job: Job): Lease {
  // The action's digest determines its digest function, `fn`.
  const { fn } = parseDigestText(job.action_digest, 'action_digest');
  const { stdout, stderr } = parseLeaseLogs(job) ?? {};
  return create(LeaseSchema, {
    id: job.id,
    state: LeaseState.PENDING,
    payload: packEncoded(ActionSchema, job.action),
    // The API has no field for these values, so Kiln sends them as config entries in `requirements`.
    requirements: encodeLeaseParams({
      instance: job.instance,
      fn,
      timeoutMs: job.timeout_ms,
      // `write` is the secret resource name by which the bot writes to a log stream.
      stdout: stdout?.write,
      stderr: stderr?.write,
    }),
  });
}

async function saveLeaseState(tx: SchedulerTx, job: Job, state: LeaseState): Promise<void> {
  if (job.lease_state === state) return;
  await tx.query.updateTable('kiln_jobs').set({ lease_state: state }).where('id', '=', job.id).execute();
}

/** Stores a bot's partial execution metadata. It is only informational, so metadata that is malformed is ignored. */
async function saveProgress(tx: SchedulerTx, job: Job, encoded: Uint8Array | undefined): Promise<void> {
  const metadata = encoded && tryOrError(() => fromBinary(ExecutedActionMetadataSchema, encoded));
  if (!metadata || metadata instanceof KilnError) return;
  const progress = toBinary(ExecutedActionMetadataSchema, metadata);
  if (job.progress && Buffer.compare(job.progress, progress) === 0) return;
  await tx.query.updateTable('kiln_jobs').set({ progress }).where('id', '=', job.id).execute();
  tx.notify(schedulerTopics.job(job.id));
}
