import { create, fromBinary } from '@bufbuild/protobuf';
import { anyIs, timestampFromMs } from '@bufbuild/protobuf/wkt';
import { storeInlined } from '../../cache/services/inlining.ts';
import { withOrigin } from '../../cache/services/provenance.ts';
import { parseResultDigests } from '../../cache/services/result-digests.ts';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { Code, hasCode, invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Lease } from '../../protocol/proto/bots.ts';
import {
  type ActionResult,
  ActionResultSchema,
  ActionSchema,
  ExecutedActionMetadataSchema,
} from '../../protocol/proto/reapi.ts';
import { StatusSchema } from '../../protocol/proto/status.ts';
import { parseDigestText } from '../../protocol/resource-name.ts';
import { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';
import type { SchedulerDeps } from './deps.ts';
import { encodeEnding, type JobEnding } from './ending.ts';
import { learnSize } from './learned-sizes.ts';
import { chargeOutputs } from './scoped-jobs.ts';
import type { ReportedJob } from './store/lease-reports.ts';
import type { Job } from './tables.ts';

/** A lease that its bot has reported as completed, with its job. */
export interface CompletedLease extends ReportedJob {
  readonly lease: Lease;
}

/** These codes mean that the worker failed rather than the action, so another attempt may succeed. */
const WORKER_FAULT_CODES = [Code.INTERNAL, Code.UNAVAILABLE];

/**
 * Finishes a job with the result that its bot (worker) reported, or retries it if the bot was at fault. A cacheable
 * result is written to the action cache before a client can see the operation complete. `worker` is the
 * caller that reported the result. It is recorded in the cache entry's origin, which says who wrote it.
 */
export async function acceptResult(deps: SchedulerDeps, completion: CompletedLease, worker: string): Promise<void> {
  const { id, session_id, attempts } = completion.job;
  const ending = await processResult(deps, completion, worker).catch((error) => {
    if (hasCode(error, Code.INVALID_ARGUMENT)) return { retry: `the worker's result was malformed: ${error.message}` };
    throw error;
  });
  await deps.store.completeLease({ id, session_id, attempts }, ending);
}

/** Validates and caches a lease's result. Returns the response for the client, or the reason to retry the job. */
async function processResult(
  deps: SchedulerDeps,
  { job, requester, lease }: CompletedLease,
  worker: string,
): Promise<JobEnding | { retry: string }> {
  const { status = create(StatusSchema) } = lease;
  if (WORKER_FAULT_CODES.includes(status.code)) {
    return { retry: `the worker failed with ${Code[status.code]}: ${status.message}` };
  }
  // The action failed without a result, as when an input is missing.
  if (status.code !== Code.OK && !lease.result?.typeUrl) return encodeEnding({ status });

  const digest = parseDigestText(job.action_digest, 'action_digest');
  const key = { instance: job.instance, digest, scope: job.cache_scope ?? undefined };
  const result = await storeInlined(deps.caches(job.instance).blobs, unpackResult(lease), key.digest.fn);
  const encoded = EncodedResult.encode(result);
  // This call only validates: it throws if any of the result's digests is malformed.
  parseResultDigests(encoded, key.digest.fn);
  setServerTimestamps(result, job, deps.clock.now());
  // A scope's job always has `do_not_cache` set. The action cache looks at the original, and discards what it must.
  if (status.code === Code.OK && (key.scope || !fromBinary(ActionSchema, job.action).doNotCache)) {
    // A purge is an admin's rule that hides cache entries from before it was made. The entry is dated from when the job
    // was queued, so that a purge also covers the actions that were running at the time.
    const { caller = '', invocation_id: invocation = '' } = requester ?? {};
    const origin = { caller, invocation, worker, at: job.queued_at };
    await cacheResult(deps, key, withOrigin(result, origin));
  }
  await chargeOutputs(deps, job, encoded, key.digest.fn);
  return { ...encodeEnding({ result, status }), learnedSize: learnSize(job, result, status.code) };
}

function unpackResult({ result }: Lease): ActionResult {
  if (!result || !anyIs(result, ActionResultSchema))
    throw invalidArgument('lease.result', 'an ActionResult is required');
  return decodeMessage(ActionResultSchema, result.value, 'lease.result');
}

/** Clients subtract these three timestamps to get queue time and total time, so all three use the server's clock. */
function setServerTimestamps(result: ActionResult, job: Job, now: number): void {
  result.executionMetadata ??= create(ExecutedActionMetadataSchema);
  const metadata = result.executionMetadata;
  metadata.worker ||= job.worker;
  metadata.queuedTimestamp = timestampFromMs(job.queued_at);
  metadata.workerStartTimestamp = timestampFromMs(job.started_at ?? now);
  metadata.workerCompletedTimestamp = timestampFromMs(now);
}

/** Writes a result to the action cache. A failure is only logged, because the client can still use the result. */
async function cacheResult({ caches, log }: SchedulerDeps, key: ActionKey, result: EncodedResult): Promise<void> {
  try {
    await caches(key.instance).actionCache.put(key, result);
  } catch (error) {
    // An action cache that is configured as read-only or write-once refuses writes with this code, as does a full scope.
    const isExpected = hasCode(error, Code.PERMISSION_DENIED);
    log[isExpected ? 'debug' : 'warn'](
      { action: key.digest.hash },
      `cannot cache a result: ${KilnError.from(error).message}`,
    );
  }
}
