import { whereTrustedBy } from '../scopes.ts';
import type { BuildRow, BuildsDb } from '../tables.ts';

/** A build has a relation if its `column` has this `value`. The latest `limit` such builds count. */
interface Relation {
  readonly column: 'workspace' | 'author' | 'branch' | 'source_commit';
  readonly value: string;
  readonly limit: number;
}

/** Builds are incremental, so a workspace's version of an action may be from many builds back. */
const MAX_WORKSPACE_BUILDS = 50;

/** Lists the earlier builds that are most like `build`: those with the closest relations first, and then the latest. */
export async function listRelatedBuilds(db: BuildsDb, build: BuildRow): Promise<BuildRow[]> {
  const relations = listRelations(build).filter(({ value }) => value !== '');
  const found = new Map<string, BuildRow>();
  for (const relation of relations) {
    for (const row of await selectBuilds(db, relation, build, build.active_at)) found.set(row.id, row);
  }
  // Within the workspace only time counts, so that its first version of an action is the one that it has.
  const getCloseness = (other: BuildRow): number =>
    isSameWorkspace(build, other)
      ? 2 ** relations.length
      : relations.reduce((sum, { column, value }) => 2 * sum + Number(other[column] === value), 0);
  return [...found.values()].sort((a, b) => getCloseness(b) - getCloseness(a) || b.created_at - a.created_at);
}

/** Lists the builds that ran before `build` in its workspace, newest first. */
export async function listWorkspaceBuilds(db: BuildsDb, build: BuildRow): Promise<BuildRow[]> {
  const { workspace, created_at } = build;
  if (workspace === '') return [];
  return selectBuilds(db, { column: 'workspace', value: workspace, limit: MAX_WORKSPACE_BUILDS }, build, created_at);
}

/** Whether two builds ran in the same workspace or, if that is unknown, for the same user on the same branch. */
export function isSameWorkspace(a: BuildRow, b: BuildRow): boolean {
  return a.workspace === b.workspace && (a.workspace !== '' || (a.author === b.author && a.branch === b.branch));
}

/** Lists the relations from the closest on. A new branch is more likely to have come from main than from any other. */
function listRelations({ workspace, author, branch, source_commit }: BuildRow): Relation[] {
  return [
    { column: 'workspace', value: workspace, limit: MAX_WORKSPACE_BUILDS },
    { column: 'author', value: author, limit: 6 },
    { column: 'branch', value: branch, limit: 8 },
    { column: 'source_commit', value: source_commit, limit: 4 },
    { column: 'branch', value: 'main', limit: 4 },
    { column: 'branch', value: 'master', limit: 4 },
  ];
}

/** Selects other builds that a build may rely on, which leaves out those of other cache scopes. */
function selectBuilds(
  db: BuildsDb,
  { column, value, limit }: Relation,
  { id, cache_scope }: BuildRow,
  until: number,
): Promise<BuildRow[]> {
  return db.query
    .selectFrom('kiln_builds')
    .selectAll()
    .where(column, '=', value)
    .where('created_at', '<=', until)
    .where('id', '!=', id)
    .where(whereTrustedBy(cache_scope))
    .where('requests', '>', 0)
    .where('listed', '=', 1)
    .orderBy('created_at', 'desc')
    .limit(limit)
    .execute();
}
