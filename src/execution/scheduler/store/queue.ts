import { v7 as newId } from 'uuid';
import type { PlatformProperty } from '../../../protocol/platform.ts';
import { LeaseState } from '../../../protocol/proto/bots.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { getFairShareKey, type Requester } from '../requester.ts';
import type { Job, OperationRow } from '../tables.ts';
import { type QueuedJobNotice, schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { getCurrentRound, getNextRound } from './fair-share.ts';
import { fitToFleet } from './fixed-fleet.ts';
import { addRoutingProperties } from './routing.ts';
import { insertJobRow, insertOperationRow, lockJobRows, updateJobRow } from './rows.ts';
import { findLearnedSize } from './size-history.ts';

/*
 * Adds jobs to a pool's queue. `claimJobs` takes them out. A job is one execution of an action. Each request gets an
 * operation that waits for a job, and identical requests may share one.
 */

export type NewOperation = Pick<OperationRow, 'id' | 'instance' | 'job_id' | 'watcher'>;

/** Names an action. The digest is written as `HASH/SIZE`. */
export type JobAction = Pick<Job, 'instance' | 'action_digest' | 'cache_scope'>;

/** Reserves a job for one worker until `until`, in epoch milliseconds. After that, any matching worker may take it. */
export interface WorkerPreference {
  readonly worker: string;
  readonly until: number;
}

export interface JobRequest {
  readonly key: JobAction;
  /** The encoded `Action`. */
  readonly action: Uint8Array;
  /** The properties that a worker must offer, from `encodeJobPlatform`. */
  readonly platform: string;
  /** The properties that a worker must offer only if the fleet uses them: see routing.ts. */
  readonly optional?: readonly PlatformProperty[];
  /** Jobs with lower numbers run first. */
  readonly priority: number;
  /** Set for a CI run, to steer it to the runner that is likely to have its files already. */
  readonly prefers?: WorkerPreference;
  /** The values for the job's columns `affinity` and `history_key`. */
  readonly affinity?: string;
  readonly historyKey?: string;
  /** How long the action may run, not counting its time in the queue. */
  readonly timeoutMs: number;
  /** Whether identical requests may share one job. It is false for a `do_not_cache` action. */
  readonly mergeable: boolean;
  /**
   * Whether a repeat of the request returns the operation that its invocation already has for the action. It is set for
   * a CI run, which two servers may submit.
   */
  readonly isOnce?: boolean;
  /** When the request looked in the action cache, or undefined if it skipped the lookup. */
  readonly lookedUpAt: number | undefined;
  /** Whether the operation is cancelled when its caller stops waiting for it: see abandonment.ts. */
  readonly needsWatcher: boolean;
}

/** Queues a job, or merges the request into an identical job. Throws RESOURCE_EXHAUSTED if the queue is full. */
export async function submitJob(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  request: JobRequest,
  requester: Requester,
): Promise<NewOperation> {
  const { instance, action_digest, cache_scope } = request.key;
  const earlier = request.isOnce && (await findEarlierOperation(tx, request.key, requester));
  if (earlier) return earlier;
  // No digest starts with `@`, and no scope has a space, so requests share a job only within one cache scope.
  const mergeKey = request.mergeable ? `${cache_scope ? `@${cache_scope} ` : ''}${action_digest} ${instance}` : null;
  const duplicate = mergeKey ? await mergeWithDuplicate(deps, tx, mergeKey, request) : undefined;
  const job = duplicate ?? (await enqueue(deps, tx, request, { mergeKey, build: getFairShareKey(requester) }));
  return addOperation(tx, job, requester, request.needsWatcher ? deps.watcher : null);
}

async function findEarlierOperation(
  tx: JobStoreTx,
  { instance, action_digest }: JobAction,
  { invocation_id }: Requester,
): Promise<NewOperation | undefined> {
  await tx.lockName(`submit ${action_digest}`);
  return tx.query
    .selectFrom('kiln_operations as operation')
    .innerJoin('kiln_jobs as job', 'job.id', 'operation.job_id')
    .select(['operation.id', 'operation.instance', 'operation.job_id', 'operation.watcher'])
    .where('operation.invocation_id', '=', invocation_id)
    .where('operation.instance', '=', instance)
    .where('job.action_digest', '=', action_digest)
    .executeTakeFirst();
}

/**
 * Records a cache hit as a completed operation, so that it can be waited on and listed like any other. `response` is
 * the encoded `ExecuteResponse`.
 */
export async function recordHit(
  { clock, pool }: JobStoreDeps,
  tx: JobStoreTx,
  { key, response }: { key: JobAction; response: Uint8Array },
  requester: Requester,
): Promise<NewOperation> {
  const outcome = { stage: Stage.COMPLETED, completed_at: clock.now(), response, response_bytes: response.length };
  const job = { ...createBlankJob(pool, key, clock.now()), ...outcome };
  await insertJobRow(tx, job);
  return addOperation(tx, job, requester, null);
}

async function enqueue(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  request: JobRequest,
  { mergeKey, build }: { mergeKey: string | null; build: string },
): Promise<Job> {
  const { clock, limits, pool } = deps;
  await deps.queueLength.reserve(tx, clock.now());
  const { key, action, priority, prefers, affinity = null, historyKey = null } = request;
  const routed = await addRoutingProperties(deps, tx, request.platform, request.optional);
  const platform = await fitToFleet(deps, tx, routed);
  // A cache scope starts from the sizes that the team's actions needed, and keeps what it learns to itself.
  const ownHistoryKey = historyKey && key.cache_scope ? `${historyKey} ${key.cache_scope}` : historyKey;
  let learned = ownHistoryKey ? await findLearnedSize(deps, tx, ownHistoryKey) : undefined;
  if (historyKey && key.cache_scope) learned ??= await findLearnedSize(deps, tx, historyKey);
  const now = clock.now();
  const job: Job = {
    ...createBlankJob(pool, key, now),
    build,
    // Within one priority, jobs run in order of round. That makes builds take turns: see fair-share.ts.
    round: await getNextRound(tx, { pool, platform, priority, build }),
    action,
    platform,
    priority,
    merge_key: mergeKey,
    prefers: prefers?.worker ?? null,
    prefers_until: prefers?.until ?? null,
    affinity,
    history_key: ownHistoryKey,
    ...learned,
    timeout_ms: request.timeoutMs,
    // `due_at` is when the job times out in its current stage.
    due_at: now + limits.queueTimeout,
  };
  await insertJobRow(tx, job);
  announceJob(tx, job);
  return job;
}

function announceJob(tx: JobStoreTx, { id, pool, platform, prefers, affinity, learned_memory }: Job): void {
  if (affinity === null) {
    // Notifying with a platform wakes only one worker, which may not be the preferred one. An empty payload wakes all.
    tx.notify(schedulerTopics.queue(pool), prefers ? '' : platform);
    return;
  }
  const notice: QueuedJobNotice = { id, platform, affinity, learned_memory };
  tx.notify(schedulerTopics.queueWithAffinity(pool), JSON.stringify(notice));
}

/**
 * Returns the existing job that a request can share, if there is one. Sharing restarts the job's queue timeout, and
 * raises its priority to the request's. A job that cannot be shared loses its merge key, so that a new job can take it.
 */
async function mergeWithDuplicate(
  { clock, limits }: JobStoreDeps,
  tx: JobStoreTx,
  mergeKey: string,
  { lookedUpAt, priority }: JobRequest,
): Promise<Job | undefined> {
  const [duplicate] = await lockJobRows(tx, { merge_key: mergeKey });
  if (!duplicate) return undefined;
  // Once the worker has reported, the result counts as a cached one. It is shared only with a request that missed the
  // cache before the job completed, and never with one that skipped the cache lookup.
  const reported = duplicate.stage === Stage.COMPLETED || duplicate.lease_state === LeaseState.COMPLETED;
  const missedBeforeCompletion = lookedUpAt !== undefined && lookedUpAt <= (duplicate.completed_at ?? lookedUpAt);
  const canMerge = !reported || missedBeforeCompletion;
  const due_at = duplicate.stage === Stage.QUEUED ? clock.now() + limits.queueTimeout : duplicate.due_at;
  // Rounds are counted separately for each priority, so a job whose priority is raised needs a new round.
  const raised =
    priority < duplicate.priority ? { priority, round: await getCurrentRound(tx, { ...duplicate, priority }) } : {};
  const changes = canMerge ? { ...raised, due_at } : { merge_key: null };
  await updateJobRow(tx, { id: duplicate.id, ...changes });
  return canMerge ? duplicate : undefined;
}

async function addOperation(
  tx: JobStoreTx,
  job: Job,
  requester: Requester,
  watcher: string | null,
): Promise<NewOperation> {
  const key = { id: newId(), instance: job.instance, job_id: job.id, watcher };
  const row = { ...requester, ...key, cancelled_at: null, abandon_at: null };
  await insertOperationRow(tx, row);
  return key;
}

function createBlankJob(pool: string, { instance, action_digest, cache_scope }: JobAction, now: number): Job {
  return {
    id: newId(),
    pool,
    instance,
    action_digest,
    cache_scope,
    action: new Uint8Array(0),
    merge_key: null,
    platform: '[]',
    priority: 0,
    build: '',
    round: 0,
    prefers: null,
    prefers_until: null,
    affinity: null,
    history_key: null,
    learned_cpus: null,
    learned_memory: null,
    timeout_ms: 0,
    stage: Stage.QUEUED,
    queued_at: now,
    started_at: null,
    completed_at: null,
    due_at: null,
    attempts: 0,
    session_id: null,
    lease_state: null,
    worker: '',
    progress: null,
    logs: null,
    response: null,
    response_bytes: 0,
  };
}
