import { hash } from 'node:crypto';
import { toStorableText } from '../../builds/tables.ts';
import { createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { getRepoPagePath, type Repo } from './repos.ts';
import type { StatusRow, WorkflowsTx } from './tables.ts';

/*
 * Stores the commit statuses that post-status.ts sends to GitHub. A row holds a status's desired state, not a queue of
 * changes, so GitHub gets the latest state and never an older one after it.
 */

/** The context of the status that says that an event of the commit could not be processed. */
export const GAVE_UP_CONTEXT = 'Kiln';

/** `path` is the page on this server that the status links to. `setCommitStatus` explains `context` and `rank`. */
export type CommitStatus = Pick<StatusRow, 'commit_id' | 'context' | 'rank' | 'state' | 'description' | 'path'>;

/**
 * Sets the status to post for a commit and context (GitHub's name for one check), unless the stored status has a rank
 * above `replacesRank`. A newer CI run has a higher rank, so by default an older run cannot overwrite its status.
 */
export async function setCommitStatus(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  status: CommitStatus,
  replacesRank = status.rank,
): Promise<void> {
  // `repo.statuses` is empty if the repository has no GitHub credential to post with.
  if (!repo.statuses) return;
  const id = getStatusId(repo, status.commit_id, status.context);
  const changes = {
    ...status,
    description: toStorableText(status.description),
    changed_at: clock.now(),
    due_at: clock.now(),
  };
  await tx.query
    .insertInto('kiln_statuses')
    // The row is also a background task, which posts the status once the time `due_at` has come.
    .values({
      ...createTaskRow(id, repo.id, changes.due_at),
      ...changes,
      revision: 0,
      part: 1,
      posts: 0,
      posted_state: '',
    })
    .onConflict((conflict) =>
      conflict
        .column('id')
        .doUpdateSet((set) => ({ ...changes, revision: set('kiln_statuses.revision', '+', 1) }))
        .where('kiln_statuses.rank', '<=', replacesRank),
    )
    .execute();
  notifyTaskDue(tx, 'kiln_statuses');
}

/** Turns green those of a commit's statuses with these contexts that have failed. GitHub cannot delete a status. */
export async function clearFailedStatuses(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  repo: Repo,
  commit: string,
  contexts: readonly string[],
): Promise<void> {
  const now = clock.now();
  const { numUpdatedRows } = await tx.query
    .updateTable('kiln_statuses')
    .set({ state: 'success', description: 'The workflow was read on a later try', path: getRepoPagePath(repo) })
    .set((row) => ({ changed_at: now, due_at: now, revision: row('revision', '+', 1) }))
    .where(
      'id',
      'in',
      contexts.map((context) => getStatusId(repo, commit, context)),
    )
    .where('state', 'in', ['failure', 'error'])
    .executeTakeFirst();
  if (numUpdatedRows > 0) notifyTaskDue(tx, 'kiln_statuses');
}

/** GitHub ignores the case of a context. */
export function getStatusId(repo: Repo, commit: string, context: string): string {
  return hash('sha256', `${repo.id} ${commit} ${context.toLowerCase()}`);
}

export function getRunPagePath(id: string): string {
  return `/invocation/${id}`;
}
