import { create, toBinary } from '@bufbuild/protobuf';
import { v7 as newId } from 'uuid';
import type { ActionKey } from '../../cache/storage/action-cache.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { SECOND } from '../../lib/units.ts';
import { formatDigest } from '../../protocol/digest.ts';
import { LeaseState } from '../../protocol/proto/bots.ts';
import { type ActionResult, ExecuteResponseSchema, ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { currentRound, nextRound } from './fair-share.ts';
import { buildOf, type Requester } from './requester.ts';
import { type Scheduler, type Tx, topics } from './scheduler.ts';
import { IS_QUEUED, type Job } from './tables.ts';

/** The one worker that may take a job before a certain time. */
export interface Preference {
  readonly worker: string;
  readonly until: number;
}

export interface JobRequest {
  readonly key: ActionKey;
  readonly action: Uint8Array;
  readonly platform: string;
  /** The lower, the sooner. */
  readonly priority: number;
  readonly prefers?: Preference;
  readonly timeoutMs: number;
  /** False for `do_not_cache`. */
  readonly mergeable: boolean;
  /** When the action cache was asked, unless the request skipped it. */
  readonly lookedUpAt: number | undefined;
}

/** Other processes add jobs too, so the count is not trusted for longer. */
const RECOUNT_INTERVAL = SECOND;

/** The way into the jobs that wait for a worker. `claimJobs` is the way out. */
export class Queue {
  readonly #scheduler: Scheduler;
  /** Never under the true length, unless another process adds jobs. Counting for each request would cost too much. */
  #lengthBound = 0;
  #admitted = 0;
  #countedAt = Number.NEGATIVE_INFINITY;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
  }

  /** Queues a job, or joins an identical one. Returns the id of a new operation, once that is on disk. */
  submit(request: JobRequest, requester: Requester): Promise<string> {
    const { instance, digest } = request.key;
    const mergeKey = request.mergeable ? `${formatDigest(digest)} ${instance}` : null;
    return this.#scheduler.db.transaction(async (tx) => {
      const twin = mergeKey ? await joinTwin(this.#scheduler, tx, mergeKey, request) : undefined;
      return addOperation(
        tx,
        twin ?? (await this.#enqueue(tx, request, { mergeKey, build: buildOf(requester) })),
        requester,
      );
    });
  }

  /** Gives a cache hit an operation too, so that its name can be waited on and listed. */
  recordHit(key: ActionKey, result: ActionResult, requester: Requester): Promise<string> {
    const { db, clock, pool } = this.#scheduler;
    const response = toBinary(ExecuteResponseSchema, create(ExecuteResponseSchema, { result, cachedResult: true }));
    const outcome = { stage: Stage.COMPLETED, completed_at: clock.now(), response, response_bytes: response.length };
    const job = { ...blankJob(pool, key, clock.now()), ...outcome };
    return db.transaction(
      async (tx) => {
        await tx.query.insertInto('kiln_jobs').values(job).execute();
        return addOperation(tx, job, requester);
      },
      { sync: false },
    );
  }

  async #enqueue(
    tx: Tx,
    request: JobRequest,
    { mergeKey, build }: { mergeKey: string | null; build: string },
  ): Promise<Job> {
    const { clock, limits, pool } = this.#scheduler;
    await this.#admitOne(tx);
    const { key, action, platform, priority, prefers } = request;
    const now = clock.now();
    const job: Job = {
      ...blankJob(pool, key, now),
      build,
      round: await nextRound(tx, { pool, platform, priority, build }),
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
    tx.notify(topics.queue(pool), prefers ? '' : platform);
    return job;
  }

  async #admitOne(tx: Tx): Promise<void> {
    const { clock, limits, pool } = this.#scheduler;
    if (this.#lengthBound >= limits.queueLength || clock.now() - this.#countedAt >= RECOUNT_INTERVAL) {
      this.#countedAt = clock.now();
      // Those that are admitted during the count may not be in it.
      const before = this.#admitted;
      this.#lengthBound = (await countQueued(tx, pool)) + this.#admitted - before;
    }
    if (this.#lengthBound >= limits.queueLength) {
      throw new KilnError(Code.RESOURCE_EXHAUSTED, `${limits.queueLength} actions are queued (the limit queue-length)`);
    }
    this.#lengthBound++;
    this.#admitted++;
  }
}

async function countQueued(tx: Tx, pool: string): Promise<number> {
  const { count } = await tx.query
    .selectFrom('kiln_jobs')
    .select(({ fn }) => fn.countAll().as('count'))
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .executeTakeFirstOrThrow();
  return Number(count);
}

/** The job that a request may share, with its priority and its time to wait. One that it may not share gives up the key. */
async function joinTwin(
  { clock, limits }: Scheduler,
  tx: Tx,
  mergeKey: string,
  { lookedUpAt, priority }: JobRequest,
): Promise<Job | undefined> {
  const twin = await tx
    .lock(tx.query.selectFrom('kiln_jobs').selectAll().where('merge_key', '=', mergeKey))
    .executeTakeFirst();
  if (!twin) return undefined;
  // Once its bot has reported, a job's result may be in the cache, and so is not for a request that skips the cache.
  const reported = twin.stage === Stage.COMPLETED || twin.lease_state === LeaseState.COMPLETED;
  const shared = !reported || (lookedUpAt !== undefined && lookedUpAt <= (twin.completed_at ?? lookedUpAt));
  const due_at = twin.stage === Stage.QUEUED ? clock.now() + limits.queueTimeout : twin.due_at;
  const raised = priority < twin.priority && { priority, round: await currentRound(tx, { ...twin, priority }) };
  const changes = shared ? { ...raised, due_at } : { merge_key: null };
  await tx.query.updateTable('kiln_jobs').set(changes).where('id', '=', twin.id).execute();
  return shared ? twin : undefined;
}

async function addOperation(tx: Tx, job: Job, requester: Requester): Promise<string> {
  const id = newId();
  const row = { ...requester, id, job_id: job.id, instance: job.instance, cancelled_at: null };
  await tx.query.insertInto('kiln_operations').values(row).execute();
  return id;
}

function blankJob(pool: string, { instance, digest }: ActionKey, now: number): Job {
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
