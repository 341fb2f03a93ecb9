import { SQL_BATCH_LIMITS } from '../../builds/tables.ts';
import { splitIntoBatches } from '../../lib/async/batches.ts';
import { HOUR } from '../../lib/units.ts';
import { type BackgroundTask, createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { GitRemote } from './git-remote.ts';
import { getLaneRef, getLookupTime } from './lanes.ts';
import type { LaneRow, WorkflowsTx } from './tables.ts';

/*
 * Compares the stored tips of a repository's branches and tags with its git remote. Each poll does so. A repository
 * that sends webhooks is checked when one reports a deletion, and periodically, since a webhook may be lost.
 */

const CHECK_INTERVAL_MS = HOUR;
const MAX_MOVES_PER_CHECK = 200;

/** Lists a remote's branches and tags, and brings the repository's lanes in line with them. */
export async function listRefsAndUpdateLanes(
  deps: WorkflowsDeps,
  repo: string,
  remote: GitRemote,
): Promise<Map<string, string>> {
  const seenAt = await getLookupTime(deps, repo);
  const refs = await remote.listRefs();
  const findChanges = async ({ query }: Pick<WorkflowsTx, 'query'>): Promise<Pick<LaneRow, 'lane' | 'commit_id'>[]> => {
    const lanes = query.selectFrom('kiln_lanes').select(['lane', 'commit_id']).where('repo', '=', repo);
    return (await lanes.where('seen_at', '<', seenAt).execute()).flatMap(({ lane, commit_id }) => {
      const ref = getLaneRef(lane);
      return ref && refs.get(ref) !== commit_id ? { lane, commit_id: refs.get(ref) ?? '' } : [];
    });
  };
  // Most checks find no change, and so need no lock.
  if ((await findChanges(deps.db)).length === 0) return refs;
  await deps.db.transaction(async (tx) => {
    await tx.lockName(`repo ${repo}`);
    const changes = await findChanges(tx);
    const deleted = changes.filter(({ commit_id }) => !commit_id).map(({ lane }) => lane);
    for (const lanes of splitIntoBatches(deleted, SQL_BATCH_LIMITS))
      await tx.query.deleteFrom('kiln_lanes').where('repo', '=', repo).where('lane', 'in', lanes).execute();
    for (const { lane, commit_id } of changes.filter(({ commit_id }) => commit_id).slice(0, MAX_MOVES_PER_CHECK)) {
      const row = tx.query.updateTable('kiln_lanes').where('repo', '=', repo).where('lane', '=', lane);
      await row.set({ commit_id, seen_at: seenAt, actions: null }).execute();
    }
  });
  return refs;
}

/** Makes a repository's check due now. */
export async function requestLaneCheck({ clock }: WorkflowsDeps, tx: WorkflowsTx, repo: string): Promise<void> {
  await tx.query
    .updateTable('kiln_lane_checks')
    .set((row) => ({ due_at: clock.now(), revision: row('revision', '+', 1) }))
    .where('id', '=', repo)
    .execute();
  notifyTaskDue(tx, 'kiln_lane_checks');
}

/**
 * Makes sure that a tip which was looked up at `seenAt`, and has just been stored, will be checked. If a check has
 * begun since, it may have found the branch deleted before there was a lane to remove, so it is repeated at once.
 */
export async function scheduleLaneCheck(
  deps: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: string,
  seenAt: number,
): Promise<void> {
  const checks = tx.query.selectFrom('kiln_lane_checks').select('seen_at');
  const check = await checks.where('id', '=', repo).executeTakeFirst();
  if (check) return check.seen_at >= seenAt ? requestLaneCheck(deps, tx, repo) : undefined;
  // A repository has one check, so its id is both the task's id and the task's `repo`.
  const task = createTaskRow(repo, repo, deps.clock.now() + CHECK_INTERVAL_MS);
  await tx.query
    .insertInto('kiln_lane_checks')
    .values({ ...task, seen_at: 0, revision: 0 })
    .execute();
}

export function createLaneCheckTask(deps: WorkflowsDeps): BackgroundTask<'kiln_lane_checks'> {
  const { db, repos, clock } = deps;
  return {
    table: 'kiln_lane_checks',
    description: "list a repository's branches",
    async perform({ id, revision }, signal) {
      const repo = await repos.getById(id);
      if (repo.pollMs === 0) {
        const seen_at = await getLookupTime(deps, id);
        await db.transaction(({ query }) =>
          query.updateTable('kiln_lane_checks').set({ seen_at }).where('id', '=', id).execute(),
        );
        await using remote = await GitRemote.open(await repos.getGitAccess(repo), signal);
        await listRefsAndUpdateLanes(deps, id, remote);
      }
      // If another check was requested meanwhile, the revision differs, and the row stays due.
      await db.transaction(({ query }) =>
        query
          .updateTable('kiln_lane_checks')
          .set({ due_at: clock.now() + CHECK_INTERVAL_MS })
          .where('id', '=', id)
          .where('revision', '=', revision)
          .execute(),
      );
    },
  };
}
