import type { BuildRow, BuildsDb } from '../tables.ts';
import type { BuildFacts } from '../views.ts';
import type { Visibility } from './results.ts';

const USUAL_DEFAULT_BRANCHES = ['main', 'master'];
const MAX_BUILDS_SEARCHED = 50;

/** Jenkins reports a branch as `origin/main`, and some scripts as `refs/heads/main`. */
export function normalizeBranch(branch: string): string {
  return branch.replace(/^(?:refs\/heads\/|(?:refs\/remotes\/)?origin\/)/, '');
}

/**
 * Returns the names that the default branch of a build's repository may have. A developer's build seldom names it, so
 * the repository's latest builds are searched too. CI's come first, since a developer's shell may set `DEFAULT_BRANCH`
 * for another purpose.
 */
export async function findDefaultBranches(db: BuildsDb, build: BuildRow, isVisible: Visibility): Promise<string[]> {
  const getName = ({ facts }: Pick<BuildRow, 'facts'>): string =>
    normalizeBranch((JSON.parse(facts) as BuildFacts).defaultBranch ?? '');
  if (getName(build)) return [getName(build)];
  if (build.source_repo === '') return USUAL_DEFAULT_BRANCHES;
  const latest = db.query
    .selectFrom('kiln_builds')
    .select(['facts', 'instances', 'is_ci', 'created_at'])
    .where('source_repo', '=', build.source_repo)
    .where('listed', '=', 1)
    .where('cache_scope', 'is', null)
    .orderBy('created_at', 'desc')
    .limit(MAX_BUILDS_SEARCHED);
  const naming = await db.query
    .selectFrom(latest.as('latest'))
    .selectAll()
    .where('facts', 'like', '%"defaultBranch":%')
    .orderBy('is_ci', 'desc')
    .orderBy('created_at', 'desc')
    .execute();
  for (const row of naming) if (getName(row) && (await isVisible(row))) return [getName(row)];
  return USUAL_DEFAULT_BRANCHES;
}
