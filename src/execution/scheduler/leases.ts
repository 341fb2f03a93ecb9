import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { Code, KilnError } from '../../lib/errors.ts';
import { attempt } from '../../lib/outcomes.ts';
import { encodeLeaseTerms } from '../../protocol/lease-terms.ts';
import { type BotSession, BotStatus, type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { ActionSchema, ExecutedActionMetadataSchema } from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { packEncoded } from '../../protocol/wire/messages.ts';
import { logsOf } from './action-logs.ts';
import { jobsOfSession, releaseJob, retryJob } from './jobs.ts';
import { type Scheduler, type Tx, topics } from './scheduler.ts';
import type { Job, Session } from './tables.ts';

/** What a bot says in one call. */
export interface Report {
  readonly bot: BotSession;
  /** The encoded `ExecutedActionMetadata` that it sent for a lease, if any. */
  progressOf(leaseId: string): Uint8Array | undefined;
}

/** A lease that its holder has completed, and whose result has yet to be taken in. */
export interface Completion {
  readonly job: Job;
  readonly lease: Lease;
}

/**
 * Brings the jobs that a session holds into line with what its bot says. A lease that the session does not hold
 * changes nothing, which is what makes a late result harmless.
 */
export async function reconcileLeases(
  scheduler: Scheduler,
  tx: Tx,
  session: Session,
  report: Report,
): Promise<Completion[]> {
  const listed = new Map(report.bot.leases.map((lease) => [lease.id, lease]));
  const completions: Completion[] = [];
  for (const job of await jobsOfSession(tx, session.id)) {
    const lease = listed.get(job.id);
    if (isLeaving(report.bot) && lease?.status?.code === Code.UNAVAILABLE) {
      await releaseJob(scheduler, tx, job);
    } else if (lease?.state === LeaseState.CANCELLED) {
      await retryJob(scheduler, tx, job, 'the worker gave it up');
    } else if (lease?.state === LeaseState.COMPLETED) {
      await noteState(tx, job, lease.state);
      completions.push({ job, lease });
    } else if (lease?.state === LeaseState.ACTIVE) {
      await noteState(tx, job, lease.state);
      await noteProgress(tx, job, report.progressOf(job.id));
    } else if (!lease && job.lease_state !== LeaseState.PENDING) {
      await retryJob(scheduler, tx, job, 'the worker lost it');
    } else if (!takesWork(report.bot)) {
      await releaseJob(scheduler, tx, job);
    }
  }
  return completions;
}

export function takesWork({ status }: BotSession): boolean {
  return status === BotStatus.OK;
}

export function isLeaving({ status }: BotSession): boolean {
  return status === BotStatus.BOT_TERMINATING || status === BotStatus.HOST_REBOOTING;
}

/** Whether the bot is, or is about to be, at work on it. */
export function isLive({ state }: Lease): boolean {
  return state !== LeaseState.COMPLETED && state !== LeaseState.CANCELLED;
}

export function offerLease(job: Job): Lease {
  const { fn } = parseDigestText(job.action_digest, 'action_digest');
  const { stdout, stderr } = logsOf(job) ?? {};
  return create(LeaseSchema, {
    id: job.id,
    state: LeaseState.PENDING,
    payload: packEncoded(ActionSchema, job.action),
    requirements: encodeLeaseTerms({
      instance: job.instance,
      fn,
      timeoutMs: job.timeout_ms,
      stdout: stdout?.write,
      stderr: stderr?.write,
    }),
  });
}

async function noteState(tx: Tx, job: Job, state: LeaseState): Promise<void> {
  if (job.lease_state === state) return;
  await tx.query.updateTable('kiln_jobs').set({ lease_state: state }).where('id', '=', job.id).execute();
}

/** Progress only informs, so what cannot be read is passed over. */
async function noteProgress(tx: Tx, job: Job, encoded: Uint8Array | undefined): Promise<void> {
  const metadata = encoded && attempt(() => fromBinary(ExecutedActionMetadataSchema, encoded));
  if (!metadata || metadata instanceof KilnError) return;
  const progress = toBinary(ExecutedActionMetadataSchema, metadata);
  if (job.progress && Buffer.compare(job.progress, progress) === 0) return;
  await tx.query.updateTable('kiln_jobs').set({ progress }).where('id', '=', job.id).execute();
  tx.notify(topics.job(job.id));
}
