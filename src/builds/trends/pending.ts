import { sql } from 'kysely';
import { getTrendNames } from './build-figures.ts';
import { KEY_FIELDS } from './cells.ts';
import type { TrendScan } from './scan.ts';
import type { Trends } from './views.ts';

const MAX_EXAMINED_BUILDS = 500;

/** Counts the builds that match a filter and are not in the sums yet. Just after an upgrade, that is all of them. */
export async function countBuildsNotInTrends({ db, filter, canSeeAll }: TrendScan): Promise<Trends['pending']> {
  // This condition and order are those of the index of builds that are still to be summarized.
  const unsummarized = await db.query
    .selectFrom('kiln_builds')
    .selectAll()
    .select(sql<string | null>`(select entry from kiln_trend_entries where build = kiln_builds.id)`.as('trend_entry'))
    .where(sql<boolean>`summarized_at < active_at and listed = 1`)
    .orderBy('due_at', 'desc')
    .orderBy('active_at', 'desc')
    .limit(MAX_EXAMINED_BUILDS)
    .execute();
  let builds = 0;
  for (const build of unsummarized) {
    if (build.trend_entry || build.created_at < filter.from || build.created_at >= filter.to) continue;
    const names = getTrendNames(build);
    const isMatch = KEY_FIELDS.every((field) => (filter.names[field] ?? names[field]) === names[field]);
    if (isMatch && (await canSeeAll(names.instances))) builds++;
  }
  return { builds, isLowerBound: unsummarized.length === MAX_EXAMINED_BUILDS };
}
