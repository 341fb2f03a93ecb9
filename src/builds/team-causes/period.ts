import { sql } from 'kysely';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { columnContains, type InstanceFilter, isBuildVisible } from '../build-queries.ts';
import type { BuildsDb } from '../tables.ts';
import type { BuildCausesRow } from './migration.ts';
import type { CauseFilter } from './query.ts';

/** The builds that started at `from` or later, and that the caller may see. */
export interface Period {
  readonly db: BuildsDb;
  readonly from: number;
  readonly canSee: InstanceFilter;
}

const PAGE_SIZE = 1000;
const MAX_INSTANCE_LISTS = 10_000;
const MAX_OLDEST_BUILDS = 100;

/** Reads the rows of the period's explained builds, newest first, a page at a time. */
export async function* readExplainedBuilds(
  { db, from, canSee }: Period,
  signal: AbortSignal,
): AsyncGenerator<BuildCausesRow[]> {
  const newest = db.query
    .selectFrom('kiln_build_causes')
    .selectAll()
    .where('at', '>=', from)
    .orderBy('at', 'desc')
    .orderBy('build', 'desc')
    .limit(PAGE_SIZE);
  // Most builds have the same instances as the one before.
  let latest = { instances: '[]', isVisible: true };
  const isVisible = (row: BuildCausesRow): boolean => {
    if (row.instances !== latest.instances)
      latest = { instances: row.instances, isVisible: isBuildVisible(row, canSee) };
    return latest.isVisible;
  };
  let query = newest;
  for (;;) {
    signal.throwIfAborted();
    const rows = await query.execute();
    yield rows.filter(isVisible);
    const last = rows[PAGE_SIZE - 1];
    if (!last) return;
    query = newest.where(sql<boolean>`(at, build) < (${last.at}, ${last.build})`);
    await yieldIfDue();
  }
}

/** Counts the period's builds that used the cache and have no causes recorded yet. */
export async function countUnexplainedBuilds(
  { db, from, canSee }: Period,
  { repo, branch, user }: CauseFilter,
): Promise<number> {
  const isExplained = sql`exists (select 1 from kiln_build_causes where build = kiln_builds.id)`;
  const groups = await db.query
    .selectFrom('kiln_builds')
    .select(['instances', sql<number>`count(*)`.as('count')])
    .where('created_at', '>=', from)
    // With `and` in place of `case`, SQLite would read each build's wide row before it ran the subquery.
    .where(sql<boolean>`case when ${isExplained} then false else listed = 1 and requests > 0 end`)
    // The repository has no column of its own, so a build whose other facts contain the text counts too.
    .$if(repo !== '', (query) => query.where(columnContains('search', repo)))
    .$if(branch !== '', (query) => query.where('branch', '=', branch))
    .$if(user !== '', (query) => query.where('author', '=', user))
    .groupBy('instances')
    .limit(MAX_INSTANCE_LISTS)
    .execute();
  return groups.filter((group) => isBuildVisible(group, canSee)).reduce((sum, { count }) => sum + count, 0);
}

/** If no build from before the period is kept, returns when the oldest one that the caller may see started. */
export async function findStartOfHistory({ db, from, canSee }: Period): Promise<number | undefined> {
  const oldest = await db.query
    .selectFrom('kiln_builds')
    .select(['created_at', 'listed', 'instances'])
    .orderBy('created_at')
    .limit(MAX_OLDEST_BUILDS)
    .execute();
  if (oldest.some(({ created_at }) => created_at <= from)) return undefined;
  return oldest.find((row) => row.listed && isBuildVisible(row, canSee))?.created_at;
}
