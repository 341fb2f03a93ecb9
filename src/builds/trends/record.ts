import { DAY } from '../../lib/units.ts';
import { getBuildState, isInProgress } from '../build-queries.ts';
import type { BuildsDeps } from '../deps.ts';
import { type BuildRow, type BuildsTransaction, UNSYNCED } from '../tables.ts';
import { type BuildFigures, computeBuildFigures } from './build-figures.ts';
import { decodeCells, encodeCells, QUARTER_MS, SUM_FIELDS, type TrendCell } from './cells.ts';
import { assignKey, createDayNames, type DayNames, hasNewName } from './day-names.ts';
import { addBuildToCells, type CellShare, removeShare } from './quarter.ts';
import type { TrendDayRow, TrendEntryRow } from './tables.ts';

export type TrendDeps = Pick<BuildsDeps, 'db' | 'clock' | 'limits'>;

/** A build's share of the sums. `dayCreatedAt` is the `created_at` of the day whose names its key refers to. */
export interface TrendEntry extends CellShare {
  readonly dayCreatedAt: number;
}

/** Returns the start of the oldest UTC day whose figures are kept. */
export function getOldestTrendDay({ clock, limits }: Omit<TrendDeps, 'db'>): number {
  return getStartOfUtcDay(clock.now() - limits.trendRetention);
}

/**
 * Counts a build as it is now. One transaction holds the build's row, takes out what the build added before, and adds
 * its present figures, so a build counts once however often and wherever this is called. A build that is about to be
 * removed is counted a last time with `isExpiring`.
 */
export function recordTrend(deps: TrendDeps, id: string, { isExpiring = false } = {}): Promise<void> {
  return deps.db.transaction(async (tx) => {
    const { query, lock } = tx;
    const build = await lock(query.selectFrom('kiln_builds').selectAll().where('id', '=', id)).executeTakeFirst();
    if (!build?.listed || build.created_at < getOldestTrendDay(deps)) return;
    const stored = await query.selectFrom('kiln_trend_entries').selectAll().where('build', '=', id).executeTakeFirst();
    const old: TrendEntry | undefined = stored?.entry ? JSON.parse(stored.entry) : undefined;
    // A build that is removed while it runs goes on in a new row, and is counted then. It may have been counted before,
    // while it was disconnected.
    if (isExpiring && isInProgress(getBuildState(build, deps.clock.now()))) {
      if (old) await withdrawShare(tx, build, old);
      return;
    }
    const hasTimes = stored?.has_times !== 0;
    const isExpired = isExpiring || old?.sums[SUM_FIELDS.indexOf('expired')] === 1;
    const figures = computeBuildFigures(build, { hasTimes, isExpired });
    const entry = await replaceShare(deps, tx, { build, figures, old });
    const row: TrendEntryRow = { build: id, has_times: hasTimes ? 1 : 0, entry: JSON.stringify(entry) };
    await query
      .insertInto('kiln_trend_entries')
      .values(row)
      .onConflict((conflict) => conflict.column('build').doUpdateSet(row))
      .execute();
  }, UNSYNCED);
}

async function replaceShare(
  { clock, limits }: TrendDeps,
  tx: BuildsTransaction,
  { build, figures, old }: { build: BuildRow; figures: BuildFigures; old: TrendEntry | undefined },
): Promise<TrendEntry> {
  const day = getStartOfUtcDay(build.created_at);
  const parseNames = (row?: TrendDayRow): DayNames => (row ? JSON.parse(row.names) : createDayNames());

  await lockDay(tx, day);
  const dayRow = await readDay(tx, day);
  const dayCreatedAt = dayRow?.created_at ?? clock.now();
  const names = parseNames(dayRow);
  const isNew = hasNewName(names, figures.names);
  const dayBefore = parseNames(isNew ? await readDay(tx, day - DAY) : undefined);
  const key = assignKey(names, figures.names, { dayBefore, maxNames: limits.trendNames });
  const text = isNew ? JSON.stringify(names) : dayRow?.names;
  if (text !== undefined && text !== dayRow?.names) {
    await tx.query
      .insertInto('kiln_trend_days')
      .values({ day, created_at: dayCreatedAt, names: text })
      .onConflict((conflict) => conflict.column('day').doUpdateSet({ names: text }))
      .execute();
  }

  return updateQuarter(tx, build, (cells) => {
    if (old?.dayCreatedAt === dayCreatedAt) removeShare(cells, old);
    return { ...addBuildToCells(cells, key, figures), dayCreatedAt };
  });
}

async function withdrawShare(tx: BuildsTransaction, build: BuildRow, old: TrendEntry): Promise<void> {
  const day = getStartOfUtcDay(build.created_at);
  await lockDay(tx, day);
  if ((await readDay(tx, day))?.created_at === old.dayCreatedAt)
    await updateQuarter(tx, build, (cells) => removeShare(cells, old));
  await tx.query.updateTable('kiln_trend_entries').set({ entry: '' }).where('build', '=', build.id).execute();
}

/** Lets `change` alter the cells of the quarter in which a build started, and stores them. The day must be locked. */
async function updateQuarter<T>(
  { query }: BuildsTransaction,
  build: BuildRow,
  change: (cells: TrendCell[]) => T,
): Promise<T> {
  const at = Math.floor(build.created_at / QUARTER_MS) * QUARTER_MS;
  const quarter = await query.selectFrom('kiln_trend_quarters').select('cells').where('at', '=', at).executeTakeFirst();
  const cells = quarter ? decodeCells(quarter.cells) : [];
  const result = change(cells);
  const packed = { cells: encodeCells(cells) };
  await query
    .insertInto('kiln_trend_quarters')
    .values({ at, ...packed })
    .onConflict((conflict) => conflict.column('at').doUpdateSet(packed))
    .execute();
  return result;
}

function getStartOfUtcDay(at: number): number {
  return Math.floor(at / DAY) * DAY;
}

/** Whoever changes a day's names or its quarters holds this lock. */
async function lockDay({ lockName }: BuildsTransaction, day: number): Promise<void> {
  await lockName(`trends of ${day}`);
}

function readDay({ query }: BuildsTransaction, day: number): Promise<TrendDayRow | undefined> {
  return query.selectFrom('kiln_trend_days').selectAll().where('day', '=', day).executeTakeFirst();
}

/** Deletes the days that are older than the limit `trend-retention`, each in a transaction of its own. */
export async function expireTrends(deps: TrendDeps & Pick<BuildsDeps, 'stopping'>): Promise<void> {
  const { db, stopping } = deps;
  const expired = db.query.selectFrom('kiln_trend_days').select('day').where('day', '<', getOldestTrendDay(deps));
  for (const { day } of await expired.orderBy('day').execute()) {
    if (stopping.aborted) return;
    await db.transaction(async (tx) => {
      await lockDay(tx, day);
      const quarters = tx.query.deleteFrom('kiln_trend_quarters').where('at', '>=', day);
      await quarters.where('at', '<', day + DAY).execute();
      await tx.query.deleteFrom('kiln_trend_days').where('day', '=', day).execute();
    }, UNSYNCED);
  }
}
