import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { SchedulerDeps } from './deps.ts';
import { decodeProperties, findPlatformMismatch, WorkerPlatform } from './matching.ts';
import { loadOperations, type OperationRecord, selectOperationsWithJobs } from './operation-record.ts';
import type { JobView, PoolView } from './views.ts';

const MAX_JOBS = 100;
const MAX_WORKERS = 500;

/** A pool as it is now. Jobs of instances that `sees` refuses are counted and not shown. */
export async function getPoolOverview(
  { db: { query }, pool }: SchedulerDeps,
  isVisible: (instance: string) => boolean,
): Promise<PoolView> {
  const unfinished = query.selectFrom('kiln_jobs').where('due_at', 'is not', null).where('pool', '=', pool);
  const jobCounts = await unfinished
    .select(({ fn }) => ['session_id', fn.countAll<number>().as('count')])
    .groupBy('session_id')
    .execute();
  const jobsBySession = new Map(jobCounts.map(({ session_id, count }) => [session_id, count]));
  const sessions = await query
    .selectFrom('kiln_sessions')
    .selectAll()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .orderBy('bot_id')
    .execute();
  const workers = sessions.map((session) => ({
    ...session,
    offer: new WorkerPlatform(session.properties),
    busy: jobsBySession.get(session.id) ?? 0,
  }));

  const reasons = new Map<string, string>();
  const explainWait = (platform: string): string => {
    const fitting = workers.filter(({ offer }) => offer.fits(platform));
    const slots = fitting.reduce((sum, { capacity }) => sum + capacity, 0);
    const mismatch = findPlatformMismatch(
      platform,
      workers.map(({ offer }) => offer),
    );
    const isFull = fitting.every(({ busy, capacity }) => busy >= capacity);
    return (
      mismatch?.description ??
      (isFull
        ? `every slot that could run it is busy (${slots})`
        : 'a worker has a free slot, and has not yet asked for work')
    );
  };

  const listJobs = async (stage: Stage): Promise<JobView[]> => {
    const firstIds = unfinished
      .select('id')
      .where('stage', '=', stage)
      .orderBy('priority')
      .orderBy('round')
      .orderBy('id')
      .limit(MAX_JOBS);
    const rows = await selectOperationsWithJobs(query)
      .select([
        'job_id',
        'kiln_operations.id',
        'kiln_jobs.instance',
        'action_digest',
        'platform',
        'worker',
        'queued_at',
        'started_at',
      ])
      .select(['target_id', 'action_mnemonic', 'invocation_id'])
      .where('job_id', 'in', firstIds)
      .orderBy('priority')
      .orderBy('round')
      .orderBy('job_id')
      .limit(10 * MAX_JOBS)
      .execute();
    return [...new Map(rows.map((row) => [row.job_id, row])).values()]
      .filter(({ instance }) => isVisible(instance))
      .map((row) => {
        if (stage === Stage.QUEUED && !reasons.has(row.platform)) reasons.set(row.platform, explainWait(row.platform));
        return {
          ...{ operation: row.id, instance: row.instance, action: row.action_digest, build: row.invocation_id },
          ...{ target: row.target_id, mnemonic: row.action_mnemonic, since: row.started_at ?? row.queued_at },
          detail: stage === Stage.QUEUED ? (reasons.get(row.platform) as string) : row.worker,
        };
      });
  };

  const queuedCount = jobsBySession.get(null) ?? 0;
  return {
    name: pool,
    queuedCount,
    runningCount: jobCounts.reduce((sum, { count }) => sum + count, -queuedCount),
    slots: workers.reduce((sum, { capacity }) => sum + capacity, 0),
    queued: await listJobs(Stage.QUEUED),
    running: await listJobs(Stage.EXECUTING),
    workers: workers.slice(0, MAX_WORKERS).map(({ bot_id, properties, capacity, busy }) => ({
      ...{ id: bot_id, slots: capacity, busy },
      properties: decodeProperties(properties).map((property) => property.join('=')),
    })),
  };
}

export interface OperationSearch {
  readonly instance: string;
  readonly action: string;
  /** Either of these may be empty. Without one there is no index to search by. */
  readonly operation: string;
  readonly invocation: string;
}

/** The latest request to execute an action. */
export async function findOperation(
  deps: SchedulerDeps,
  { instance, action, operation, invocation }: OperationSearch,
): Promise<OperationRecord | undefined> {
  if (!operation && !invocation) return undefined;
  const rows = await selectOperationsWithJobs(deps.db.query)
    .select('kiln_operations.id')
    .where(operation ? 'kiln_operations.id' : 'invocation_id', '=', operation || invocation)
    .where('action_digest', '=', action)
    .where('kiln_operations.instance', '=', instance)
    .orderBy('kiln_operations.id', 'desc')
    .limit(1)
    .execute();
  return (
    await loadOperations(
      deps,
      rows.map(({ id }) => id),
    )
  )[0];
}
