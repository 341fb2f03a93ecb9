import { sql } from 'kysely';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { decodeProperties, isRunPlatform, WorkerPlatform } from '../matching.ts';
import type { OperationOwner } from '../requester.ts';
import { AUDIT_CALLER } from '../requester.ts';
import { decodeSize, describeJobSize, getLearnedSize, type LearnedColumns } from '../sizes.ts';
import { IS_QUEUED, type Job } from '../tables.ts';
import type { JobView, PoolView } from '../views.ts';
import { createBusyRunnersFinder, type QueuedRun } from './busy-runners.ts';
import { countOwn } from './cancellation.ts';
import { listQueuedPlatforms } from './claims.ts';
import type { JobStoreDeps } from './deps.ts';
import { countQueued } from './queue-length.ts';
import { loadMismatchFinder } from './wait-reasons.ts';
import { listWorkers } from './workers.ts';

const MAX_JOBS = 100;
const MAX_WORKERS = 500;

type ListedJob = Pick<Job, 'platform' | 'worker'> & LearnedColumns & QueuedRun;

/**
 * Returns the current jobs (queued and running actions) and workers of a pool (one job queue), for the web UI. `viewer`
 * is the caller that asks.
 */
export async function getPoolOverview(deps: JobStoreDeps, viewer: OperationOwner): Promise<PoolView> {
  const { db, pool } = deps;
  const workers = await listWorkers(deps);
  const connected = workers
    .filter(({ isConnected }) => isConnected)
    .map((worker) => ({ ...worker, platform: new WorkerPlatform(worker.properties) }));
  const active = connected.filter(({ drain }) => !drain);
  const runners = connected.filter(({ platform }) => platform.isRunner);
  const findBusyRunners = createBusyRunnersFinder(runners, deps.clock.now());
  const findMismatch = await loadMismatchFinder(db.query, pool);

  // A job's `platform` is its required properties, encoded as one string. Each platform is matched only once.
  const fittingWorkers = new Map<string, typeof active>();
  const explainWait = (job: ListedJob): string => {
    const { platform } = job;
    const mismatch = findMismatch(platform);
    if (mismatch) return mismatch.description;
    if (isRunPlatform(platform))
      return findBusyRunners(job) ?? 'a runner has a free slot, but has not yet asked for work';
    const fitting = fittingWorkers.get(platform) ?? active.filter((worker) => worker.platform.fits(platform));
    fittingWorkers.set(platform, fitting);
    if (fitting.some(({ busy, slots }) => busy < slots)) {
      const learned = getLearnedSize(job);
      if (learned) return `waiting for ${describeJobSize(learned)}, which it needed when it last ran`;
      const estimate = decodeSize(platform);
      if (estimate) return `waiting for its estimate of ${describeJobSize(estimate)}`;
      return 'a worker has a free slot, but is keeping it for a larger action or has not yet asked for work';
    }
    return `every slot that could run it is busy (${fitting.reduce((sum, { slots }) => sum + slots, 0)})`;
  };

  const listedWorkers = connected.filter(({ platform }) => !platform.isRunner).slice(0, MAX_WORKERS);
  return {
    name: pool,
    queuedCount: await countQueued(db, pool),
    runningCount: connected.reduce((sum, { busy }) => sum + busy, 0),
    slots: active.reduce((sum, { slots }) => sum + slots, 0),
    runs: {
      queuedCount: await countQueuedRuns(deps),
      runningCount: runners.reduce((sum, { busy }) => sum + busy, 0),
      slots: runners.reduce((sum, { slots, drain }) => sum + (drain ? 0 : slots), 0),
    },
    queued: await listJobs(deps, { stage: Stage.QUEUED, viewer, getDetail: explainWait }),
    running: await listJobs(deps, { stage: Stage.EXECUTING, viewer, getDetail: ({ worker }) => worker }),
    workers: [...listedWorkers, ...runners.slice(0, MAX_WORKERS)].map(
      ({ name, platform, properties, slots, busy, drain }) => ({
        id: name,
        isRunner: platform.isRunner,
        slots,
        busy,
        drain,
        properties: decodeProperties(properties).map((property) => property.join('=')),
      }),
    ),
    absentDrained: workers
      .flatMap(({ name, isConnected, drain }) => (drain && !isConnected ? { id: name, drain } : []))
      .slice(0, MAX_WORKERS),
  };
}

async function countQueuedRuns({ db, pool }: JobStoreDeps): Promise<number> {
  const platforms = (await listQueuedPlatforms(db, pool)).filter(isRunPlatform);
  if (platforms.length === 0) return 0;
  const { count } = await db.query
    .selectFrom('kiln_jobs')
    .select(({ fn }) => fn.countAll().as('count'))
    .where(IS_QUEUED)
    .where('pool', '=', pool)
    .where('platform', 'in', platforms)
    .executeTakeFirstOrThrow();
  return Number(count);
}

/** Lists the first jobs of a stage. One that no operation waits for is left out, since nothing describes it. */
async function listJobs(
  { db: { query }, pool }: JobStoreDeps,
  { stage, viewer, getDetail }: { stage: Stage; viewer: OperationOwner; getDetail: (job: ListedJob) => string },
): Promise<JobView[]> {
  const jobs = await query
    .selectFrom('kiln_jobs')
    .select(['id', 'instance', 'action_digest', 'platform', 'worker', 'queued_at', 'started_at'])
    .select(['learned_cpus', 'learned_memory', 'prefers', 'prefers_until'])
    // Only an unfinished job has a deadline in `due_at`.
    .where('due_at', 'is not', null)
    .where('pool', '=', pool)
    .where('stage', '=', stage)
    // This is the order in which jobs are leased. Rounds make builds take turns: see fair-share.ts.
    .orderBy('priority')
    .orderBy('round')
    .orderBy('id')
    .limit(MAX_JOBS)
    .execute();
  if (jobs.length === 0) return [];
  // Identical requests share a job. It is described by the viewer's first operation, or else by the first of all.
  const waiting = query
    .selectFrom('kiln_operations')
    .select(({ fn }) => [fn.countAll().as('total'), countOwn(viewer).as('own')])
    .select(sql<string>`coalesce(min(case when caller = ${viewer.caller} then id end), min(id))`.as('shown'))
    .where(
      'job_id',
      'in',
      jobs.map(({ id }) => id),
    )
    .where('cancelled_at', 'is', null)
    .groupBy('job_id');
  const operations = await query
    .selectFrom(waiting.as('waiting'))
    .innerJoin('kiln_operations', 'kiln_operations.id', 'waiting.shown')
    .select(['id', 'job_id', 'target_id', 'action_mnemonic', 'invocation_id', 'caller', 'total', 'own'])
    .execute();
  const operationsByJob = new Map(operations.map((operation) => [operation.job_id, operation]));
  return jobs.flatMap((job) => {
    const operation = operationsByJob.get(job.id);
    if (!operation) return [];
    return {
      operation: operation.id,
      instance: job.instance,
      action: job.action_digest,
      build: operation.invocation_id,
      target: operation.target_id,
      mnemonic: operation.action_mnemonic,
      isAudit: operation.caller === AUDIT_CALLER,
      isRun: isRunPlatform(job.platform),
      since: job.started_at ?? job.queued_at,
      detail: getDetail(job),
      requests: Number(operation.total),
      ownRequests: Number(operation.own),
    };
  });
}
