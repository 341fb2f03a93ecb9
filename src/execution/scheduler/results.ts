import { create, fromBinary } from '@bufbuild/protobuf';
import { anyIs, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { storeInlined } from '../../cache/services/inlining.ts';
import { type Origin, withOrigin } from '../../cache/services/provenance.ts';
import { resultDigests } from '../../cache/services/result-digests.ts';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { Code, hasCode, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Lease } from '../../protocol/proto/bots.ts';
import {
  type ActionResult,
  ActionResultSchema,
  ActionSchema,
  ExecutedActionMetadataSchema,
  type ExecuteResponse,
  ExecuteResponseSchema,
} from '../../protocol/proto/reapi.ts';
import { StatusSchema } from '../../protocol/proto/status.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import { findJob, finishJob, retryJob } from './jobs.ts';
import type { Completion } from './leases.ts';
import type { Scheduler } from './scheduler.ts';
import type { Job } from './tables.ts';

/** These say that the worker failed, not the action. */
const WORKER_FAULTS = [Code.INTERNAL, Code.UNAVAILABLE];

/**
 * Ends a job with what its bot reported, or queues it again if the bot was at fault. The cache is written first, so
 * whoever sees the operation done can count on a hit. `worker` is the caller that reported it.
 */
export async function acceptResult(scheduler: Scheduler, completion: Completion, worker: string): Promise<void> {
  const { job } = completion;
  const outcome = await responseOf(scheduler, completion, worker).catch((error) => {
    if (hasCode(error, Code.INVALID_ARGUMENT)) return { retry: `the worker's result was malformed: ${error.message}` };
    throw error;
  });
  await scheduler.db.transaction(async (tx) => {
    const present = await findJob(tx, job.id);
    if (present?.session_id !== job.session_id || present.attempts !== job.attempts) return;
    if ('retry' in outcome) await retryJob(scheduler, tx, present, outcome.retry);
    else await finishJob(scheduler, tx, present, outcome);
  });
}

/** The response for the client, or why the job needs another try. */
async function responseOf(
  scheduler: Scheduler,
  { job, lease }: Completion,
  worker: string,
): Promise<ExecuteResponse | { retry: string }> {
  const { status = create(StatusSchema) } = lease;
  if (WORKER_FAULTS.includes(status.code)) {
    return { retry: `the worker failed with ${Code[status.code]}: ${status.message}` };
  }
  if (status.code !== Code.OK && !lease.result?.typeUrl) return create(ExecuteResponseSchema, { status });

  const key = { instance: job.instance, digest: parseDigestText(job.action_digest, 'action_digest') };
  const result = await storeInlined(scheduler.caches(job.instance).blobs, unpackResult(lease), key.digest.fn);
  resultDigests(EncodedResult.encode(result), key.digest.fn);
  stamp(result, job, scheduler.clock.now());
  if (status.code === Code.OK && !fromBinary(ActionSchema, job.action).doNotCache) {
    // It is dated from when it was asked for, so that a purge covers what was still running.
    await cache(
      scheduler,
      key,
      withOrigin(result, { ...(await firstRequester(scheduler, job)), worker, at: job.queued_at }),
    );
  }
  return create(ExecuteResponseSchema, { result, status });
}

async function firstRequester({ db }: Scheduler, { id }: Job): Promise<Pick<Origin, 'caller' | 'invocation'>> {
  const operation = await db.query
    .selectFrom('kiln_operations')
    .select(['caller', 'invocation_id as invocation'])
    .where('job_id', '=', id)
    .orderBy('id')
    .limit(1)
    .executeTakeFirst();
  return operation ?? { caller: '', invocation: '' };
}

function unpackResult({ result }: Lease): ActionResult {
  if (!result || !anyIs(result, ActionResultSchema))
    throw invalidArgument('lease.result', 'an ActionResult is required');
  return decodeMessage(ActionResultSchema, result.value, 'lease.result');
}

/** The three times that clients subtract to get queueing and total time all come from the server's clock. */
function stamp(result: ActionResult, job: Job, now: number): void {
  result.executionMetadata ??= create(ExecutedActionMetadataSchema);
  const metadata = result.executionMetadata;
  metadata.worker ||= job.worker;
  metadata.queuedTimestamp = timestampFromMs(job.queued_at);
  metadata.workerStartTimestamp = timestampFromMs(job.started_at ?? now);
  metadata.workerCompletedTimestamp = timestampFromMs(now);
}

/** A result that cannot be cached is still a result. */
async function cache({ caches, log }: Scheduler, key: ActionKey, result: EncodedResult): Promise<void> {
  try {
    await caches(key.instance).actionCache.put(key, result);
  } catch (error) {
    const isByDesign = hasCode(error, Code.PERMISSION_DENIED);
    log[isByDesign ? 'debug' : 'warn'](
      { action: key.digest.hash },
      `cannot cache a result: ${KilnError.from(error).message}`,
    );
  }
}
