import { hash } from 'node:crypto';
import { toStorableText } from '../../builds/tables.ts';
import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import { type BackgroundTask, createTaskRow, notifyTaskDue } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { Repo } from './repos.ts';
import { NEVER_DUE, type StatusRow, type WorkflowsTx } from './tables.ts';

/*
 * Posts commit statuses to GitHub. A row holds a status's desired state, not a queue of changes, so GitHub gets the
 * latest state and never an older one after it.
 */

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
  const id = hash('sha256', `${repo.id} ${status.commit_id} ${status.context.toLowerCase()}`);
  const changes = {
    ...status,
    description: toStorableText(status.description),
    changed_at: clock.now(),
    due_at: clock.now(),
  };
  await tx.query
    .insertInto('kiln_statuses')
    // The row is also a background task, which posts the status once the time `due_at` has come.
    .values({ ...createTaskRow(id, repo.id, changes.due_at), ...changes, revision: 0 })
    .onConflict((conflict) =>
      conflict
        .column('id')
        .doUpdateSet((set) => ({ ...changes, revision: set('kiln_statuses.revision', '+', 1) }))
        .where('kiln_statuses.rank', '<=', replacesRank),
    )
    .execute();
  notifyTaskDue(tx, 'kiln_statuses');
}

/**
 * Returns the task that posts statuses. It retries after a failure, even a bad token, since that can be replaced. Only
 * a status that GitHub rejects as invalid is dropped.
 */
export function createPostStatusTask({ db, repos, siteUrl, log }: WorkflowsDeps): BackgroundTask<'kiln_statuses'> {
  return {
    table: 'kiln_statuses',
    description: 'post a commit status',
    async perform(status, signal) {
      const [repo] = await repos.findBy('id', status.repo);
      try {
        if (repo) await repos.getGitHubClient(repo)?.postStatus(status, siteUrl() && siteUrl() + status.path, signal);
      } catch (error) {
        if (!hasCode(error, Code.INVALID_ARGUMENT)) throw error;
        log.warn({ repo: repo?.name, commit: status.commit_id }, `dropped a commit status: ${errorMessage(error)}`);
      }
      // If the status changed during the request, its revision differs, and the row stays due.
      await db.transaction(({ query }) =>
        query
          .updateTable('kiln_statuses')
          .set({ due_at: NEVER_DUE })
          .where('id', '=', status.id)
          .where('revision', '=', status.revision)
          .execute(),
      );
    },
  };
}

export function getRunPagePath(id: string): string {
  return `/invocation/${id}`;
}
