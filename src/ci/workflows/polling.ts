import { randomUUID } from 'node:crypto';
import type { BackgroundTask } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { GitRemote } from './git-remote.ts';
import type { PullsState } from './github/pull-polling.ts';
import { enqueueRepoEvents } from './inbox.ts';
import { listRefsAndUpdateLanes } from './lane-checks.ts';
import { getForkLane, removeLane } from './lanes.ts';
import type { Repo } from './repos.ts';
import { RetryLaterError } from './retry-later-error.ts';
import type { PollRow } from './tables.ts';
import { createPushTrigger, type WorkflowTrigger } from './triggers.ts';

/** What the last poll of a repository's refs and pull requests found. It is stored as JSON in `kiln_polls.seen`. */
export interface PollState extends PullsState {
  readonly refs: readonly (readonly [ref: string, commit: string])[];
}

/** An event that may start CI runs, with the key that deduplicates it. A random key never matches another. */
type KeyedTrigger = [key: string, trigger: WorkflowTrigger];

/** Any further pushes are picked up by the next poll. */
const MAX_PUSHES_PER_POLL = 100;

/** Returns the task that polls a repository, and stores an event for each change since the last poll. */
export function createPollTask(deps: WorkflowsDeps): BackgroundTask<'kiln_polls'> {
  const { db, repos, clock } = deps;

  /** Stores the new state and its events, unless the row has changed. Two polls then never report the same change. */
  const advance = (row: PollRow, repo: Repo, seen: PollState, events: KeyedTrigger[]): Promise<PollRow> =>
    db.transaction(async (tx) => {
      const changes = { seen: JSON.stringify(seen), due_at: clock.now() + repo.pollMs };
      const unchanged = tx.query.updateTable('kiln_polls').where('id', '=', row.id).where('seen', '=', row.seen);
      if ((await unchanged.set(changes).executeTakeFirst()).numUpdatedRows > 0)
        await enqueueRepoEvents(deps, tx, repo, events);
      return { ...row, ...changes };
    });

  return {
    table: 'kiln_polls',
    description: 'poll a repository',
    async perform(row, signal) {
      const repo = await repos.getById(row.id);
      const previous: PollState = JSON.parse(row.seen);
      const { refs, events } = await findPushes(deps, repo, previous, signal);
      // The pushes are stored first, so that they are not held up if GitHub's API fails.
      const latest = await advance(row, repo, { ...previous, refs }, events);
      const github = repos.getGitHubClient(repo);
      if (!github) return;
      // This is imported on demand, so that a server does not load the payloads' schemas at startup.
      const { findPullChanges } = await import('./github/pull-polling.ts');
      const pulls = await findPullChanges(github, previous, new Map(previous.refs), signal).catch((error) => {
        // Git has no part in the API's rate limit, so pushes are still polled at the usual interval.
        throw error instanceof RetryLaterError ? new RetryLaterError(error.message, latest.due_at) : error;
      });
      for (const pull of pulls.closed) await db.transaction((tx) => removeLane(tx, repo.id, getForkLane(pull)));
      await advance(latest, repo, { refs, ...pulls.state }, pulls.events);
    },
  };
}

/** Returns the state of a newly added repository, so that what it already has triggers no runs. */
export async function readInitialPollState(remote: GitRemote, now: number): Promise<PollState> {
  return { refs: [...(await remote.listRefs())], pullsChangedAt: new Date(now).toISOString(), pulls: [] };
}

async function findPushes(
  deps: WorkflowsDeps,
  repo: Repo,
  previous: PollState,
  signal: AbortSignal,
): Promise<Pick<PollState, 'refs'> & { events: KeyedTrigger[] }> {
  const { db, repos } = deps;
  await using remote = await GitRemote.open(await repos.getGitAccess(repo), signal);
  const known = new Map(previous.refs);
  const current = await listRefsAndUpdateLanes(deps, repo.id, remote);
  const moved = [...current].filter(([ref, commit]) => known.get(ref) !== commit).slice(0, MAX_PUSHES_PER_POLL);
  const default_branch = moved.length > 0 ? await remote.getDefaultBranch() : undefined;
  if (default_branch && default_branch !== repo.default_branch)
    await db.transaction(({ query }) =>
      query.updateTable('kiln_repos').set({ default_branch }).where('id', '=', repo.id).execute(),
    );
  const triggers = moved.flatMap(([ref, commit]) => createPushTrigger(ref, commit) ?? []);
  return {
    // Deleted refs are dropped. A ref beyond `MAX_PUSHES_PER_POLL` keeps its old state, so the next poll finds it.
    refs: [...new Map([...known, ...moved])].filter(([ref]) => current.has(ref)),
    events: triggers.map((trigger) => [randomUUID(), trigger]),
  };
}
