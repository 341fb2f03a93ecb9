import { prepareQuery } from '../../../lib/db/prepared-query.ts';
import { DAY } from '../../../lib/units.ts';
import type { ComputeResources } from '../../../protocol/estimates.ts';
import type { LearnedColumns } from '../sizes.ts';
import { canFit, ONE_SLOT } from '../sizes.ts';
import type { Job } from '../tables.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/*
 * Stores the size that each action needed when it last ran: see ../learned-sizes.ts. Only sizes above the default have
 * a row, so an ordinary action costs one read and no write.
 */

const MAX_SIZES = 100_000;
const RETENTION = 30 * DAY;
const MAX_DELETED_PER_STEP = 500;

const selectSize = prepareQuery((tx: JobStoreTx, { pool, key }: { pool: string; key: string }) =>
  tx.query
    .selectFrom('kiln_action_sizes')
    .select(['cpus as learned_cpus', 'memory as learned_memory'])
    .where('pool', '=', pool)
    .where('history_key', '=', key),
);

export async function findLearnedSize(
  { pool }: JobStoreDeps,
  tx: JobStoreTx,
  key: string,
): Promise<LearnedColumns | undefined> {
  const [size] = await selectSize(tx, { pool, key });
  return size;
}

/** Replaces the size of a job's action. The latest run wins, so one odd run misleads only the next. */
export async function saveLearnedSize(
  { pool, clock }: JobStoreDeps,
  tx: JobStoreTx,
  { history_key, learned_cpus }: Job,
  size: ComputeResources,
): Promise<void> {
  if (history_key === null) return;
  if (!canFit(ONE_SLOT, size)) {
    const values = { cpus: size.cpus, memory: size.memoryBytes, learned_at: clock.now() };
    await tx.query
      .insertInto('kiln_action_sizes')
      .values({ pool, history_key, ...values })
      .onConflict((conflict) => conflict.columns(['pool', 'history_key']).doUpdateSet(values))
      .execute();
  } else if (learned_cpus !== null) {
    await tx.query
      .deleteFrom('kiln_action_sizes')
      .where('pool', '=', pool)
      .where('history_key', '=', history_key)
      .execute();
  }
}

/** Deletes some of the oldest sizes, if they are too old or too many. Returns whether there may be more to delete. */
export async function pruneLearnedSizes({ pool, clock }: JobStoreDeps, { query }: JobStoreTx): Promise<boolean> {
  const sizes = query.selectFrom('kiln_action_sizes').where('pool', '=', pool);
  const firstExcess = await sizes
    .select('learned_at')
    .orderBy('learned_at', 'desc')
    .limit(1)
    .offset(MAX_SIZES)
    .executeTakeFirst();
  const cutoff = Math.max(clock.now() - RETENTION, firstExcess?.learned_at ?? 0);
  const oldest = sizes.select('history_key').where('learned_at', '<=', cutoff).limit(MAX_DELETED_PER_STEP);
  const deleted = await query
    .deleteFrom('kiln_action_sizes')
    .where('pool', '=', pool)
    .where('history_key', 'in', oldest)
    .returning('history_key')
    .execute();
  return deleted.length === MAX_DELETED_PER_STEP;
}
