import { sql } from 'kysely';
import { isPoolProperty, normalizeProperty } from '../../../protocol/known-properties.ts';
import { DEFAULT_RUNNER_POOL } from '../../../protocol/platform.ts';
import { ExecutionStage_Value as Stage } from '../../../protocol/proto/reapi.ts';
import { decodeProperties, isRunPlatform, WorkerPlatform } from '../matching.ts';
import { decodeSize, ONE_SLOT } from '../sizes.ts';
import { IS_QUEUED } from '../tables.ts';
import type { JobStoreDeps } from './deps.ts';

/** The workers, or the CI runners, that offer one value of the platform property `Pool`. */
export interface WorkerPool {
  readonly kind: 'worker' | 'runner';
  readonly name: string;
}

/** The jobs of one platform. `slots` is what they take of their workers in all. */
interface PlatformLoad extends WorkerPool {
  readonly platform: string;
  readonly slots: number;
}

const DEFAULT_POOL_NAMES = { worker: 'default', runner: DEFAULT_RUNNER_POOL[1] };

/**
 * Returns, for each of `workerPools`, the slots that would run all of its queued and running jobs at once. Running jobs
 * count, or an autoscaler would remove busy workers as soon as the queue is empty.
 */
export async function readWantedSlots(deps: JobStoreDeps, workerPools: readonly WorkerPool[]): Promise<number[]> {
  const [loads, workers] = await Promise.all([readLoads(deps), readWorkers(deps)]);
  return workerPools.map(({ kind, name }) => {
    const property = normalizeProperty(['Pool', name]);
    const members = workers.filter((worker) => worker.isRunner === (kind === 'runner') && worker.has(property));
    const own = loads.filter((load) => load.kind === kind && load.name === property[1]);
    // More workers of the same kind would not run a job that fits none of those that are there. Such jobs count as one
    // slot together, since with none the pool would go down to no workers, and they would then count in full again.
    const fitting = own.filter(({ platform }) => members.length === 0 || members.some((one) => one.fits(platform)));
    const slots = Math.ceil(fitting.reduce((sum, load) => sum + load.slots, 0));
    return Math.max(slots, fitting.length < own.length ? 1 : 0);
  });
}

async function readLoads({ db, pool }: JobStoreDeps): Promise<PlatformLoad[]> {
  const jobs = db.query
    .selectFrom('kiln_jobs')
    .select('platform')
    .where('pool', '=', pool)
    .groupBy('platform')
    .select(sql<number>`count(*)`.as('count'));
  // One statement sees a job that is being leased exactly once. A job's learned CPUs count only once it runs.
  const rows = await jobs
    .where(IS_QUEUED)
    .unionAll(
      jobs
        .clearSelect()
        .select(['platform', sql<number>`sum(coalesce(learned_cpus, 1))`.as('count')])
        .where('session_id', 'is not', null)
        .where('stage', '=', Stage.EXECUTING),
    )
    .execute();
  return rows.map(({ platform, count }) => {
    const kind = isRunPlatform(platform) ? 'runner' : 'worker';
    const asked = decodeProperties(platform).find(isPoolProperty);
    const name = (asked && normalizeProperty(asked)[1]) || DEFAULT_POOL_NAMES[kind];
    // A run takes one of a runner's slots, whatever its estimate.
    const { cpus } = (kind === 'worker' && decodeSize(platform)) || ONE_SLOT;
    return { kind, name, platform, slots: Number(count) * Math.max(cpus, ONE_SLOT.cpus) };
  });
}

async function readWorkers({ db, pool }: JobStoreDeps): Promise<WorkerPlatform[]> {
  const rows = await db.query
    .selectFrom('kiln_sessions')
    .select('properties')
    .distinct()
    .where('pool', '=', pool)
    .where('closed_reason', 'is', null)
    .execute();
  return rows.map(({ properties }) => new WorkerPlatform(properties));
}
