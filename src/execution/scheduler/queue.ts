import { create, toBinary } from '@bufbuild/protobuf';
import { v7 as newId } from 'uuid';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { LeaseState } from '../../protocol/proto/bots.ts';
import { type ActionResult, ExecuteResponseSchema, ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { type SchedulerDeps, type SchedulerTx, schedulerTopics } from './deps.ts';
import { getCurrentRound, getNextRound } from './fair-share.ts';
import { getFairShareKey, type Requester } from './requester.ts';
import { IS_QUEUED, type Job } from './tables.ts';

/** Reserves a job for one worker until `until`, in epoch milliseconds. After that, any matching worker may take it. */
export interface WorkerPreference {
  readonly worker: string;
  readonly until: number;
}

export interface JobRequest {
  readonly key: ActionKey;
  /** The encoded `Action`. */
  readonly action: Uint8Array;
  /** The properties that a worker must offer, from `encodeJobPlatform`. */
  readonly platform: string;
  /** Jobs with lower numbers run first. */
  readonly priority: number;
  /** Set for a CI run, to steer it to the runner that is likely to have its files already. */
  readonly prefers?: WorkerPreference;
  /** How long the action may run, not counting its time in the queue. */
  readonly timeoutMs: number;
  /** Whether identical requests may share one job. It is false for a `do_not_cache` action. */
  readonly mergeable: boolean;
  /** When the request looked in the action cache, or undefined if it skipped the lookup. */
  readonly lookedUpAt: number | undefined;
}

/** The queue is recounted at least this often, because other processes add jobs too. */
const RECOUNT_INTERVAL = SECOND;

/**
 * Adds jobs to the queue of a pool of workers, and enforces its length limit. `claimJobs` takes jobs out. A job is one
 * execution of an action. Each request gets an operation that waits for a job, and identical requests may share one.
 */
export class JobQueue {
  readonly #deps: SchedulerDeps;
  /**
   * The last count of queued jobs, plus those that this process has added since. It is never below the true length,
   * unless another process adds jobs. Counting for every request would cost too much.
   */
  #lengthUpperBound = 0;
  /** The number of jobs that this process has ever added. It shows how many were added during a recount. */
  #reservedCount = 0;
  #countedAt = Number.NEGATIVE_INFINITY;

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
  }

  /**
   * Queues a job, or merges the request into an identical job. Returns the id of a new operation once that is on disk.
   * Throws RESOURCE_EXHAUSTED if the queue is full.
   */
  submit(request: JobRequest, requester: Requester): Promise<string> {
    const { instance, digest } = request.key;
    const mergeKey = request.mergeable ? `${formatDigest(digest)} ${instance}` : null;
    return this.#deps.db.transaction(async (tx) => {
      const duplicate = mergeKey ? await mergeWithDuplicate(this.#deps, tx, mergeKey, request) : undefined;
      const job = duplicate ?? (await this.#enqueue(tx, request, { mergeKey, build: getFairShareKey(requester) }));
      return addOperation(tx, job, requester);
    });
  }

  /** Records a cache hit as a completed operation, so that it can be waited on and listed like any other. */
  recordHit(key: ActionKey, result: ActionResult, requester: Requester): Promise<string> {
    const { db, clock, pool } = this.#deps;
    const response = toBinary(ExecuteResponseSchema, create(ExecuteResponseSchema, { result, cachedResult: true }));
    const outcome = { stage: Stage.COMPLETED, completed_at: clock.now(), response, response_bytes: response.length };
    const job = { ...createBlankJob(pool, key, clock.now()), ...outcome };
    return db.transaction(
      async (tx) => {
        await tx.query.insertInto('kiln_jobs').values(job).execute();
        return addOperation(tx, job, requester);
      },
      // The commit need not wait for the disk. No work depends on it, and the result is still in the action cache.
      { sync: false },
    );
  }

  async #enqueue(
    tx: SchedulerTx,
    request: JobRequest,
    { mergeKey, build }: { mergeKey: string | null; build: string },
  ): Promise<Job> {
    const { clock, limits, pool } = this.#deps;
    await this.#reserveQueueSlot(tx);
    const { key, action, platform, priority, prefers } = request;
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
      timeout_ms: request.timeoutMs,
      // `due_at` is when the job times out in its current stage.
      due_at: now + limits.queueTimeout,
    };
    await tx.query.insertInto('kiln_jobs').values(job).execute();
    // Notifying with a platform wakes only one worker, which may not be the preferred one. An empty payload wakes all.
    tx.notify(schedulerTopics.queue(pool), prefers ? '' : platform);
    return job;
  }

  async #reserveQueueSlot(tx: SchedulerTx): Promise<void> {
    const { clock, limits, pool } = this.#deps;
    if (this.#lengthUpperBound >= limits.queueLength || clock.now() - this.#countedAt >= RECOUNT_INTERVAL) {
      this.#countedAt = clock.now();
      // The count may miss jobs that are added while it runs, so they are added on top.
      const before = this.#reservedCount;
      this.#lengthUpperBound = (await countQueued(tx, pool)) + this.#reservedCount - before;
    }
    if (this.#lengthUpperBound >= limits.queueLength) {
      throw new KilnError(
        Code.RESOURCE_EXHAUSTED,
        `the queue is full: ${limits.queueLength} actions are queued, which is the limit ` +
          '(raise it with --limit queue-length=COUNT)',
      );
    }
    this.#lengthUpperBound++;
    this.#reservedCount++;
  }
}

async function countQueued(tx: SchedulerTx, pool: string): Promise<number> {
  const { count } = await tx.query
    .selectFrom('kiln_jobs')
    .select(({ fn }) => fn.countAll().as('count'))
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .executeTakeFirstOrThrow();
  return Number(count);
}

/**
 * Returns the existing job that a request can share, if there is one. Sharing restarts the job's queue timeout, and
 * raises its priority to the request's. A job that cannot be shared loses its merge key, so that a new job can take it.
 */
async function mergeWithDuplicate(
  { clock, limits }: SchedulerDeps,
  tx: SchedulerTx,
  mergeKey: string,
  { lookedUpAt, priority }: JobRequest,
): Promise<Job | undefined> {
  const duplicate = await tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('merge_key', '=', mergeKey))
    .executeTakeFirst();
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
  await tx.query.updateTable('kiln_jobs').set(changes).where('id', '=', duplicate.id).execute();
  return canMerge ? duplicate : undefined;
}

async function addOperation(tx: SchedulerTx, job: Job, requester: Requester): Promise<string> {
  const id = newId();
  const row = { ...requester, id, job_id: job.id, instance: job.instance, cancelled_at: null };
  await tx.query.insertInto('kiln_operations').values(row).execute();
  return id;
}

function createBlankJob(pool: string, { instance, digest }: ActionKey, now: number): Job {
  return {
    id: newId(),
    pool,
    instance,
    action_digest: formatDigest(digest),
    action: new Uint8Array(0),
    merge_key: null,
    platform: '[]',
    priority: 0,
    build: '',
    round: 0,
    prefers: null,
    prefers_until: null,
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
