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

/** The one worker that may take a job before a certain time. */
export interface WorkerPreference {
  readonly worker: string;
  readonly until: number;
}

export interface JobRequest {
  readonly key: ActionKey;
  readonly action: Uint8Array;
  readonly platform: string;
  /** The lower, the sooner. */
  readonly priority: number;
  readonly prefers?: WorkerPreference;
  readonly timeoutMs: number;
  /** False for `do_not_cache`. */
  readonly mergeable: boolean;
  /** When the action cache was asked, unless the request skipped it. */
  readonly lookedUpAt: number | undefined;
}

/** Other processes add jobs too, so the count is not trusted for longer. */
const RECOUNT_INTERVAL = SECOND;

/** The way into the jobs that wait for a worker. `claimJobs` is the way out. */
export class JobQueue {
  readonly #deps: SchedulerDeps;
  /** Never under the true length, unless another process adds jobs. Counting for each request would cost too much. */
  #lengthUpperBound = 0;
  #reservedCount = 0;
  #countedAt = Number.NEGATIVE_INFINITY;

  constructor(deps: SchedulerDeps) {
    this.#deps = deps;
  }

  /** Queues a job, or joins an identical one. Returns the id of a new operation, once that is on disk. */
  submit(request: JobRequest, requester: Requester): Promise<string> {
    const { instance, digest } = request.key;
    const mergeKey = request.mergeable ? `${formatDigest(digest)} ${instance}` : null;
    return this.#deps.db.transaction(async (tx) => {
      const duplicate = mergeKey ? await mergeWithDuplicate(this.#deps, tx, mergeKey, request) : undefined;
      return addOperation(
        tx,
        duplicate ?? (await this.#enqueue(tx, request, { mergeKey, build: getFairShareKey(requester) })),
        requester,
      );
    });
  }

  /** Gives a cache hit an operation too, so that its name can be waited on and listed. */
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
      round: await getNextRound(tx, { pool, platform, priority, build }),
      action,
      platform,
      priority,
      merge_key: mergeKey,
      prefers: prefers?.worker ?? null,
      prefers_until: prefers?.until ?? null,
      timeout_ms: request.timeoutMs,
      due_at: now + limits.queueTimeout,
    };
    await tx.query.insertInto('kiln_jobs').values(job).execute();
    // One worker is woken for a platform, and it might not be the preferred one.
    tx.notify(schedulerTopics.queue(pool), prefers ? '' : platform);
    return job;
  }

  async #reserveQueueSlot(tx: SchedulerTx): Promise<void> {
    const { clock, limits, pool } = this.#deps;
    if (this.#lengthUpperBound >= limits.queueLength || clock.now() - this.#countedAt >= RECOUNT_INTERVAL) {
      this.#countedAt = clock.now();
      // Those that are admitted during the count may not be in it.
      const before = this.#reservedCount;
      this.#lengthUpperBound = (await countQueued(tx, pool)) + this.#reservedCount - before;
    }
    if (this.#lengthUpperBound >= limits.queueLength) {
      throw new KilnError(Code.RESOURCE_EXHAUSTED, `${limits.queueLength} actions are queued (the limit queue-length)`);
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

/** The job that a request may share, with its priority and its time to wait. One that it may not share gives up the key. */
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
  // Once its bot has reported, a job's result may be in the cache, and so is not for a request that skips the cache.
  const reported = duplicate.stage === Stage.COMPLETED || duplicate.lease_state === LeaseState.COMPLETED;
  const canMerge = !reported || (lookedUpAt !== undefined && lookedUpAt <= (duplicate.completed_at ?? lookedUpAt));
  const due_at = duplicate.stage === Stage.QUEUED ? clock.now() + limits.queueTimeout : duplicate.due_at;
  const raised = priority < duplicate.priority && {
    priority,
    round: await getCurrentRound(tx, { ...duplicate, priority }),
  };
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
