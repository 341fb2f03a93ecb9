import { sql } from 'kysely';
import { DAY } from '../../lib/units.ts';
import { recordCancellation } from '../runs/cancellations.ts';
import { notifyTaskDue } from './background-tasks.ts';
import { setCommitStatus } from './commit-statuses.ts';
import type { WorkflowsDeps } from './deps.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import { trackWorkflowRuns } from './run-tracking.ts';
import { asBuildsTx, NEVER_DUE, type WorkflowsTx } from './tables.ts';

/*
 * Removes a repository. GitHub must still be told that its pending statuses are over, so its row moves to
 * `kiln_removed_repos`, where its credentials serve only that purpose.
 */

/** The credentials are deleted after this long, even if GitHub has not taken the last statuses. */
const LAST_STATUSES_TIMEOUT_MS = DAY;

const REPO_TABLES = [
  'kiln_repo_secrets',
  'kiln_approvals',
  'kiln_file_warnings',
  'kiln_repo_events',
  'kiln_polls',
  'kiln_schedules',
  'kiln_lanes',
  'kiln_lane_checks',
] as const;

/** Removes a repository and its secrets, and cancels its unfinished runs. Its runs stay as builds until they expire. */
export async function unregisterRepo(deps: WorkflowsDeps, repo: Repo): Promise<void> {
  const { id } = repo;
  await deps.db.transaction(async (tx) => {
    const { query } = tx;
    const now = deps.clock.now();
    // Transactions that change the repository's runs or secrets take the same advisory lock.
    await tx.lockName(`repo ${id}`);
    const row = await query.deleteFrom('kiln_repos').where('id', '=', id).returningAll().executeTakeFirst();
    if (!row) return;
    for (const table of REPO_TABLES) await query.deleteFrom(table).where('repo', '=', id).execute();
    const runs = query.selectFrom('kiln_workflow_runs').select('id').where('repo', '=', id);
    const unfinished = (await runs.where(sql<boolean>`stage != 'over'`).execute()).map((run) => run.id);
    await recordCancellation(asBuildsTx(tx), unfinished, { reason: 'repo-removed' });
    // A pending status that links to the repository's page is a fork's, which waits for approval and has no run.
    await query
      .updateTable('kiln_statuses')
      .set({ state: 'error', description: 'The repository was removed from Kiln', changed_at: now, due_at: now })
      .set((status) => ({ revision: status('revision', '+', 1) }))
      .where('repo', '=', id)
      .where('state', '=', 'pending')
      .where('path', '=', getRepoPagePath(repo))
      .execute();
    notifyTaskDue(tx, 'kiln_statuses');
    if (repo.statuses)
      await query
        .insertInto('kiln_removed_repos')
        .values({ ...row, removed_at: now })
        .execute();
  });
  // The periodic tracking would do this too, but a runner could take one of the runs before then.
  await trackWorkflowRuns(deps, id);
}

/**
 * Gives a repository that has been added again the statuses that were not posted after its removal. Otherwise one of
 * them could arrive after the status of a new run, and hide it.
 */
export async function adoptUnpostedStatuses(deps: WorkflowsDeps, tx: WorkflowsTx, repo: Repo): Promise<void> {
  if (!repo.statuses) return;
  const removed = tx.query.selectFrom('kiln_removed_repos').select('id').where('name', '=', repo.name);
  const unposted = await tx.query
    .deleteFrom('kiln_statuses')
    .where('due_at', '<', NEVER_DUE)
    .where('repo', 'in', removed)
    .returning(['commit_id', 'context', 'rank', 'state', 'description', 'path'])
    .execute();
  for (const status of unposted) await setCommitStatus(deps, tx, repo, status);
}

/** Deletes the credentials of the removed repositories that have nothing more to post, and their statuses. */
export async function forgetRemovedRepos({ query }: WorkflowsTx, now: number): Promise<void> {
  const isDone = sql<boolean>`(
    id not in (select repo from kiln_workflow_runs where stage != 'over')
    and id not in (select repo from kiln_statuses where due_at < ${NEVER_DUE})
  )`;
  const forgotten = await query
    .deleteFrom('kiln_removed_repos')
    .where((is) => is.or([is('removed_at', '<', now - LAST_STATUSES_TIMEOUT_MS), isDone]))
    .returning('id')
    .execute();
  for (const { id } of forgotten) await query.deleteFrom('kiln_statuses').where('repo', '=', id).execute();
}
