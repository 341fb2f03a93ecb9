import { Code, errorMessage, hasCode } from '../../lib/errors.ts';
import type { BackgroundTask } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { GitHubClient } from './github/client.ts';
import { NEVER_DUE, type StatusPosts, type StatusRow } from './tables.ts';

/*
 * Posts commit statuses to GitHub, which takes only 1,000 for a commit and context, and then shows the last for ever. A
 * schedule would use them up in days. So a context that has had many gets only the changes of its result, and one that
 * is nearly full is continued in another, `NAME (part 2)`.
 */

/** After this many posts, a status is posted only if its result has changed. */
const RATION_FROM = 100;
/** From this many posts on, a success ends the context, so that it does not keep the commit red or pending for ever. */
const END_FROM = 980;
const MAX_PARTS = 100;
/** A context has at most 255 characters, which must hold the part's number too. */
const MAX_CONTINUED_NAME_LENGTH = 240;

/**
 * Returns the task that posts statuses. It retries after a failure, even a bad token, since that can be replaced. Only
 * a status that GitHub rejects as invalid is dropped.
 */
export function createPostStatusTask(deps: WorkflowsDeps): BackgroundTask<'kiln_statuses'> {
  const { db, repos, log } = deps;
  return {
    table: 'kiln_statuses',
    description: 'post a commit status',
    async perform(status, signal) {
      const repo = await repos.findEvenIfRemoved(status.repo);
      const github = repo && repos.getGitHubClient(repo);
      let posts: StatusPosts | undefined;
      try {
        if (github && !isRationed(status)) posts = await post(deps, github, status, signal);
      } catch (error) {
        if (!hasCode(error, Code.INVALID_ARGUMENT)) throw error;
        // Earlier posts that Kiln has no count of filled the context. The row stays due, and goes to the next part.
        if (/maximum number of statuses/i.test(error.message) && status.part < MAX_PARTS)
          return updatePosts(deps, status, { part: status.part + 1, posts: 0, posted_state: '' });
        log.warn({ repo: repo?.name, commit: status.commit_id }, `dropped a commit status: ${errorMessage(error)}`);
      }
      await db.transaction(async ({ query }) => {
        const row = query.updateTable('kiln_statuses').where('id', '=', status.id);
        if (posts) await row.set(posts).execute();
        // If the status changed during the request, its revision differs, and the row stays due.
        await row.set({ due_at: NEVER_DUE }).where('revision', '=', status.revision).execute();
      });
    },
  };
}

/** Returns whether the status is left out, to save posts. GitHub then goes on showing the last result. */
function isRationed({ state, posted_state }: StatusRow): boolean {
  return posted_state !== '' && (state === 'pending' || state === posted_state);
}

/** Posts a status, and returns the row's new count of posts. */
async function post(
  deps: WorkflowsDeps,
  github: GitHubClient,
  status: StatusRow,
  signal: AbortSignal,
): Promise<StatusPosts> {
  const { context, state, part, posts } = status;
  const isRationing = part > 1 || posts >= RATION_FROM;
  const isLast = posts >= END_FROM && state === 'success';
  let remark = isRationing ? 'Updated only when the result changes' : '';
  if (isLast) remark = `If the result changes, see part ${part + 1}`;
  // A post can arrive although its answer is lost, so until the answer it is not known what GitHub shows.
  if (status.posted_state) await updatePosts(deps, status, { posted_state: '' });
  const posted = {
    ...status,
    context: part > 1 ? `${context.slice(0, MAX_CONTINUED_NAME_LENGTH)} (part ${part})` : context,
    remark,
  };
  await github.postStatus(posted, deps.siteUrl() && deps.siteUrl() + status.path, signal);
  const posted_state = isRationing ? state : '';
  return isLast ? { part: part + 1, posts: 0, posted_state } : { part, posts: posts + 1, posted_state };
}

async function updatePosts({ db }: WorkflowsDeps, { id }: StatusRow, posts: Partial<StatusPosts>): Promise<void> {
  await db.transaction(({ query }) => query.updateTable('kiln_statuses').set(posts).where('id', '=', id).execute());
}
