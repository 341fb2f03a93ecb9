import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { decodeProperties, findPlatformMismatch, WorkerPlatform } from '../matching.ts';
import type { JobView, PoolView } from '../views.ts';
import type { JobStoreDeps } from './deps.ts';
import { selectOperationsWithJobs } from './operations.ts';

const MAX_JOBS = 100;
const MAX_WORKERS = 500;
/** A job has a row for each of the requests that share it, so more rows than jobs are read. */
const MAX_OPERATION_ROWS = 10 * MAX_JOBS;

/** Returns the current jobs (queued and running actions) and workers of a pool (one job queue), for the web UI. */
export async function getPoolOverview({ db: { query }, pool }: JobStoreDeps): Promise<PoolView> {
  // Only an unfinished job has a deadline in `due_at`.
  const unfinished = query.selectFrom('kiln_jobs').where('due_at', 'is not', null).where('pool', '=', pool);
  const jobCounts = await unfinished
    .select(({ fn }) => ['session_id', fn.countAll<number>().as('count')])
    .groupBy('session_id')
    .execute();
  const jobsBySession = new Map(jobCounts.map(({ session_id, count }) => [session_id, count]));
  // Each worker has a session, which is open until it is given a reason for closing.
  const sessions = await query
    .selectFrom('kiln_sessions')
    .selectAll()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .orderBy('bot_id')
    .execute();
  const workers = sessions.map((session) => ({
    ...session,
    platform: new WorkerPlatform(session.properties),
    busy: jobsBySession.get(session.id) ?? 0,
  }));

  const workerPlatforms = workers.map(({ platform }) => platform);

  // A job's `platform` is its required properties, encoded as one string. Each platform is explained only once.
  const reasons = new Map<string, string>();
  const explainWait = (platform: string): string => {
    const mismatch = findPlatformMismatch(platform, workerPlatforms);
    if (mismatch) return mismatch.description;
    const fitting = workers.filter((worker) => worker.platform.fits(platform));
    if (fitting.some(({ busy, capacity }) => busy < capacity)) {
      return 'a worker has a free slot, and has not yet asked for work';
    }
    const slots = fitting.reduce((sum, { capacity }) => sum + capacity, 0);
    return `every slot that could run it is busy (${slots})`;
  };

  const listJobs = async (stage: Stage): Promise<JobView[]> => {
    // This is the order in which jobs are leased. Rounds make builds take turns: see fair-share.ts.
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
      .limit(MAX_OPERATION_ROWS)
      .execute();
    // Identical requests share a job, and each has its own operation. Only one of them is listed.
    return [...new Map(rows.map((row) => [row.job_id, row])).values()].map((row) => {
      if (stage === Stage.QUEUED && !reasons.has(row.platform)) reasons.set(row.platform, explainWait(row.platform));
      return {
        operation: row.id,
        instance: row.instance,
        action: row.action_digest,
        build: row.invocation_id,
        target: row.target_id,
        mnemonic: row.action_mnemonic,
        since: row.started_at ?? row.queued_at,
        detail: stage === Stage.QUEUED ? (reasons.get(row.platform) as string) : row.worker,
      };
    });
  };

  // An unfinished job that has no session is queued.
  const queuedCount = jobsBySession.get(null) ?? 0;
  return {
    name: pool,
    queuedCount,
    runningCount: jobCounts.reduce((sum, { count }) => sum + count, 0) - queuedCount,
    slots: workers.reduce((sum, { capacity }) => sum + capacity, 0),
    queued: await listJobs(Stage.QUEUED),
    running: await listJobs(Stage.EXECUTING),
    workers: workers.slice(0, MAX_WORKERS).map(({ bot_id, properties, capacity, busy }) => ({
      id: bot_id,
      slots: capacity,
      busy,
      properties: decodeProperties(properties).map((property) => property.join('=')),
    })),
  };
}
