/* Decides when the job of a determinism audit may be queued, and when it must make way: see ../audit-runner.ts. */

import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { isRunPlatform, WorkerPlatform } from '../matching.ts';
import { AUDIT_CALLER, type Requester } from '../requester.ts';
import { WorkerCapacity } from '../sizes.ts';
import { type BotSessionRow, IS_QUEUED, type Job } from '../tables.ts';
import { cancelOperations, MAX_OPERATIONS_PER_STEP } from './cancellation.ts';
import { listQueuedPlatforms } from './claims.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';
import { fitToFleet } from './fixed-fleet.ts';
import { findJob } from './jobs.ts';
import { selectOperationsWithJobs } from './operations.ts';
import { type JobRequest, type NewOperation, submitJob } from './queue.ts';
import { addRoutingProperties } from './routing.ts';
import { findLearnedSize } from './size-history.ts';
import { selectOpenSessions } from './workers.ts';

type Reader = Pick<JobStoreTx, 'query'>;

interface ActiveWorker extends Pick<BotSessionRow, 'id'> {
  readonly platform: WorkerPlatform;
  readonly freeSlots: number;
}

/** A job that has been queued for less than this may be on its way to another worker that is free. */
const DISPATCH_TIME_MS = 200;
/** The search for a worker with enough CPUs and memory left looks at this many of the emptiest. */
const MAX_EXAMINED_WORKERS = 8;

/** Whether no action is queued, and some worker has a free slot. */
export async function isPoolIdle({ db, pool }: JobStoreDeps): Promise<boolean> {
  if ((await listActionPlatforms(db, pool)).length > 0) return false;
  return (await listActiveWorkers(db, pool)).some(({ freeSlots }) => freeSlots > 0);
}

/** Queues a job only if no action is queued, and a worker could start it at once. */
export async function submitJobIfIdle(
  deps: JobStoreDeps,
  tx: JobStoreTx,
  request: JobRequest,
  requester: Requester,
): Promise<NewOperation | 'busy' | 'no-worker'> {
  // The lock keeps two replicas from queueing a job each for the same free slot.
  await tx.lockName(`audit ${deps.pool}`);
  const platform = await fitToFleet(deps, tx, await addRoutingProperties(deps, tx, request.platform, request.optional));
  const fitting = (await listActiveWorkers(tx, deps.pool)).filter((worker) => worker.platform.fits(platform));
  if (fitting.length === 0) return 'no-worker';
  if ((await listActionPlatforms(tx, deps.pool)).length > 0) return 'busy';
  const learned = request.historyKey === undefined ? undefined : await findLearnedSize(deps, tx, request.historyKey);
  const job = { platform, learned_cpus: null, learned_memory: null, ...learned };
  const free = fitting.filter(({ freeSlots }) => freeSlots > 0).sort((a, b) => b.freeSlots - a.freeSlots);
  for (const worker of free.slice(0, MAX_EXAMINED_WORKERS)) {
    const leased = await tx.query
      .selectFrom('kiln_jobs')
      .select(['platform', 'learned_cpus', 'learned_memory'])
      .where('session_id', '=', worker.id)
      .execute();
    const capacity = new WorkerCapacity(worker.platform.size, worker.freeSlots, leased);
    if (capacity.hasRoomFor(job)) return submitJob(deps, tx, request, requester);
  }
  return 'busy';
}

/** Whether a job is in the way: another one waits that its worker could run, or that worker is being drained. */
export async function isJobInTheWay(deps: JobStoreDeps, id: Job['id']): Promise<boolean> {
  const { db, pool, clock } = deps;
  const job = await findJob(deps, id);
  if (!job || job.stage === Stage.COMPLETED) return false;
  const session = await db.query
    .selectFrom('kiln_sessions')
    .select(['properties', 'drained'])
    .where('id', '=', job.session_id ?? '')
    .executeTakeFirst();
  if (session?.drained) return true;
  // A job that has no worker yet makes way for any action.
  const worker = session && new WorkerPlatform(session.properties);
  for (const platform of await listActionPlatforms(db, pool)) {
    if (worker && !worker.fits(platform)) continue;
    const waiting = await db.query
      .selectFrom('kiln_jobs')
      .select('id')
      .where(IS_QUEUED)
      .where('pool', '=', pool)
      .where('platform', '=', platform)
      .where('id', '!=', id)
      .where('queued_at', '<=', clock.now() - DISPATCH_TIME_MS)
      .limit(1)
      .executeTakeFirst();
    if (waiting) return true;
  }
  return false;
}

/** Cancels the pool's unfinished audits. */
export async function cancelAuditJobs(deps: JobStoreDeps, tx: JobStoreTx): Promise<void> {
  const operations = await selectOperationsWithJobs(tx.query)
    .select(['kiln_operations.id', 'job_id'])
    // Only an unfinished job has a `due_at`.
    .where('due_at', 'is not', null)
    .where('pool', '=', deps.pool)
    .where('caller', '=', AUDIT_CALLER)
    .limit(MAX_OPERATIONS_PER_STEP)
    .execute();
  if (operations.length > 0) await cancelOperations(deps, tx, operations);
}

/** Lists the platforms that have queued actions. CI runs are left out, since they wait for runners and not workers. */
async function listActionPlatforms(reader: Reader, pool: string): Promise<string[]> {
  return (await listQueuedPlatforms(reader, pool)).filter((platform) => !isRunPlatform(platform));
}

async function listActiveWorkers({ query }: Reader, pool: string): Promise<ActiveWorker[]> {
  const sessions = await selectOpenSessions(query, pool)
    .select(['id', 'properties', 'capacity'])
    .where('drained', '=', 0)
    .execute();
  return sessions
    .map(({ id, properties, capacity, busy }) => ({
      id,
      platform: new WorkerPlatform(properties),
      freeSlots: capacity - Number(busy),
    }))
    .filter(({ platform }) => !platform.isRunner);
}
