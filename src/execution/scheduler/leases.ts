import { create } from '@bufbuild/protobuf';
import { zip } from '../../lib/async/batches.ts';
import { encodeLeaseParams } from '../../protocol/bots-extensions.ts';
import type { UnreadProperties } from '../../protocol/known-properties.ts';
import { type Lease, LeaseSchema, LeaseState } from '../../protocol/proto/bots.ts';
import { ActionSchema } from '../../protocol/proto/reapi.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { packEncoded } from '../../protocol/wire/messages.ts';
import { parseLeaseLogs } from './action-logs.ts';
import type { SchedulerDeps } from './deps.ts';
import type { Job } from './tables.ts';

/** A lease is one attempt at a job by a bot (a worker). */
export interface LeaseOffer {
  readonly lease: Lease;
  readonly job: Job;
}

/**
 * Gives newly leased jobs their log streams, and creates the leases that offer them to their bot. The streams are created
 * outside any transaction, since they may be on another server. They are closed again if the lease ended or got other
 * streams in the meantime.
 */
export async function createOffers(
  { store, logs, policy }: SchedulerDeps,
  jobs: readonly Job[],
): Promise<LeaseOffer[]> {
  const opened = await Promise.all(
    jobs.filter((job) => job.logs === null).map(async (job) => ({ ...job, logs: await logs.open(job) })),
  );
  const leases = opened.map(({ id, session_id, attempts, logs }) => ({ id, session_id, attempts, logs }));
  const attached = leases.length > 0 ? await store.announceLeases(leases) : [];
  const logsByJob = new Map<string, Job['logs']>();
  for (const [job, attachedLogs] of zip(opened, attached)) {
    if (attachedLogs !== job.logs) logs.close(job);
    logsByJob.set(job.id, attachedLogs);
  }
  return jobs
    .map((job) => ({ ...job, logs: logsByJob.get(job.id) ?? job.logs }))
    .map((job) => ({ lease: createPendingLease(job, policy.unreadProperties), job }));
}

/** Creates the lease that offers a job to its bot. The lease has the job's id, and the `Action` as its payload. */
function createPendingLease(job: Job, unread: UnreadProperties): Lease {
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
      unread,
    }),
  });
}
