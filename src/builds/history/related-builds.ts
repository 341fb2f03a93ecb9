import type { BuildRow, BuildsDb } from '../tables.ts';

/** What relates one build to another, from the closest relation on, with how many of the latest such builds count. */
const RELATIONS = [
  ['workspace', 10],
  ['author', 6],
  ['branch', 8],
  ['commit_id', 4],
] as const;
const MAX_WORKSPACE_BUILDS = 50;

/** Lists the earlier builds that are most like `build`: those with the closest relations first, and then the latest. */
export async function listRelatedBuilds(db: BuildsDb, build: BuildRow): Promise<BuildRow[]> {
  const relations = RELATIONS.filter(([column]) => build[column] !== '');
  const found = new Map<string, BuildRow>();
  for (const [column, limit] of relations) {
    for (const row of await selectEarlierBuilds(db, build, column, build.active_at, limit)) found.set(row.id, row);
  }
  const getCloseness = (other: BuildRow): number =>
    relations.reduce((sum, [column]) => 2 * sum + Number(other[column] === build[column]), 0);
  return [...found.values()].sort((a, b) => getCloseness(b) - getCloseness(a) || b.created_at - a.created_at);
}

/** Whether two builds ran in the same workspace or, if that is unknown, for the same user on the same branch. */
export function isSameWorkspace(a: BuildRow, b: BuildRow): boolean {
  return a.workspace === b.workspace && (a.workspace !== '' || (a.author === b.author && a.branch === b.branch));
}

/** Lists the builds that ran before `build` in its workspace, newest first. */
export async function listWorkspaceBuilds(db: BuildsDb, build: BuildRow): Promise<BuildRow[]> {
  if (build.workspace === '') return [];
  return selectEarlierBuilds(db, build, 'workspace', build.created_at, MAX_WORKSPACE_BUILDS);
}

function selectEarlierBuilds(
  db: BuildsDb,
  build: BuildRow,
  column: (typeof RELATIONS)[number][0],
  until: number,
  limit: number,
): Promise<BuildRow[]> {
  return db.query
    .selectFrom('kiln_builds')
    .selectAll()
    .where(column, '=', build[column])
    .where('created_at', '<=', until)
    .where('id', '!=', build.id)
    .where('requests', '>', 0)
    .where('listed', '=', 1)
    .orderBy('created_at', 'desc')
    .limit(limit)
    .execute();
}
