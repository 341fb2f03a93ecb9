import { create, fromBinary } from '@bufbuild/protobuf';
import { durationFromMs } from '@bufbuild/protobuf/wkt';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { writeBlobs } from '../../cache/storage/blob-store.ts';
import { Notifier } from '../../lib/async/notifier.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import {
  type Action,
  ActionSchema,
  type ExecuteResponse,
  ExecuteResponseSchema,
  RequestMetadataSchema,
  ExecutionStage_Value as Stage,
} from '../../protocol/proto/reapi.ts';
import { encodeAsBlob } from '../../protocol/wire/messages.ts';
import type { SchedulerDeps } from './deps.ts';
import { AUDIT_CALLER, toRequester } from './requester.ts';
import type { NewOperation } from './store/queue.ts';
import { prepareJob, resolveTimeout } from './submit-execution.ts';
import { schedulerTopics } from './topics.ts';

export interface AuditJobRequest {
  readonly key: ActionKey;
  readonly action: Action;
  readonly target: string;
  readonly mnemonic: string;
}

/** Priorities are 32-bit, and the highest number runs last. */
const LOWEST_PRIORITY = 2 ** 31 - 1;
const MAX_RUN_TIME = 10 * MINUTE;
/** A worker had room when the job was queued, so a longer wait means that the room has gone. */
const MAX_QUEUE_TIME = 10 * SECOND;
const CHECK_INTERVAL_MS = 250;

/**
 * Runs an action again for the determinism audit, if a worker is idle, and cancels it as soon as it is in the way of
 * other work. It returns `busy` if it did not start the action or had to cancel it.
 *
 * What runs is a copy of the action with `do_not_cache` set. The copy has another digest, so no request for the original
 * can share its job, and even a worker that writes the action cache itself cannot replace the original's result.
 */
export async function runAuditJob(
  deps: SchedulerDeps,
  { key, action, target, mnemonic }: AuditJobRequest,
  signal: AbortSignal,
): Promise<ExecuteResponse | 'busy' | 'no-worker'> {
  const timeout = durationFromMs(Math.min(MAX_RUN_TIME, resolveTimeout(action, deps.limits)));
  const copy = encodeAsBlob(key.digest.fn, ActionSchema, { ...action, doNotCache: true, timeout });
  await writeBlobs(deps.caches(key.instance).blobs, [copy], signal);
  // With the original's target and mnemonic, the copy gets its learned size.
  const metadata = { toolDetails: { toolName: 'kiln-audit' }, targetId: target, actionMnemonic: mnemonic };
  const requester = toRequester(create(RequestMetadataSchema, metadata), AUDIT_CALLER);
  const copyKey = { instance: key.instance, digest: copy.digest, scope: undefined };
  const job = await prepareJob(deps, { key: copyKey, priority: LOWEST_PRIORITY, requester, signal });
  // `needsWatcher` has the job cancelled if this process dies: see store/abandonment.ts.
  const operation = await deps.store.submitJobIfIdle({ ...job, lookedUpAt: undefined, needsWatcher: true }, requester);
  if (typeof operation === 'string') return operation;
  try {
    return await waitForResponse(deps, operation, signal);
  } finally {
    // This does nothing to a job that has finished.
    await deps.store.cancelOperations([operation]);
  }
}

async function waitForResponse(
  { store, notifications, clock, limits }: SchedulerDeps,
  operation: NewOperation,
  signal: AbortSignal,
): Promise<ExecuteResponse | 'busy'> {
  const notifier = new Notifier();
  using _changes = notifications.subscribe(schedulerTopics.job(operation.job_id), notifier.notify);
  const deadline = clock.now() + MAX_QUEUE_TIME + MAX_RUN_TIME + limits.leaseGrace;
  while (clock.now() < deadline) {
    signal.throwIfAborted();
    const [record] = await store.loadOperations([operation.id]);
    if (record?.response) return fromBinary(ExecuteResponseSchema, record.response);
    // There is no record if somebody has deleted the operation.
    if (!record || (record.stage === Stage.QUEUED && clock.now() - record.queued_at > MAX_QUEUE_TIME)) break;
    if (await store.isJobInTheWay(operation.job_id)) break;
    await notifier.wait(clock, CHECK_INTERVAL_MS, signal);
  }
  return 'busy';
}
