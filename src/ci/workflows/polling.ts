import { randomUUID } from 'node:crypto';
import type { BackgroundTask } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { PullRequestType } from './file/actions.ts';
import { GitRemote } from './git-remote.ts';
import type { GitHubClient } from './github/client.ts';
import { enqueueRepoEvents } from './inbox.ts';
import type { Repo } from './repos.ts';
import type { PollRow } from './tables.ts';
import { createPushTrigger, type WorkflowTrigger } from './triggers.ts';

/** What the last poll of a repository's refs and pull requests found. It is stored as JSON in `kiln_polls.seen`. */
export interface PollState {
  readonly refs: readonly (readonly [ref: string, commit: string])[];
  /** The `updated_at` of the most recently updated pull request. */
  readonly pullsChangedAt: string;
  /** The pull requests, most recently updated first. */
  readonly pulls: readonly PolledPull[];
}

interface PolledPull {
  readonly number: number;
  /** The pull request's head commit. */
  readonly commit: string;
  /** The branch that the pull request would merge into. */
  readonly base: string;
  /** The event types that the state implies, such as `ready_for_review` for a pull request that is not a draft. */
  readonly types: readonly PullRequestType[];
}

/** An event that may start CI runs, with the key that deduplicates it. A random key never matches another. */
type KeyedTrigger = [key: string, trigger: WorkflowTrigger];

/** Any further pushes are picked up by the next poll. */
const MAX_PUSHES_PER_POLL = 100;
const MAX_TRACKED_PULLS = 1000;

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
      const { events: pullEvents, ...pulls } = await findPulls(github, previous, signal);
      await advance(latest, repo, { refs, ...pulls }, pullEvents);
    },
  };
}

/** Returns the state of a newly added repository, so that what it already has triggers no runs. */
export async function readInitialPollState(remote: GitRemote, now: number): Promise<PollState> {
  return { refs: [...(await remote.listRefs())], pullsChangedAt: new Date(now).toISOString(), pulls: [] };
}

async function findPushes(
  { db, repos }: WorkflowsDeps,
  repo: Repo,
  previous: PollState,
  signal: AbortSignal,
): Promise<Pick<PollState, 'refs'> & { events: KeyedTrigger[] }> {
  await using remote = await GitRemote.open(await repos.getGitAccess(repo), signal);
  const known = new Map(previous.refs);
  const current = await remote.listRefs();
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

/**
 * Finds the events of pull requests. Even a comment updates a pull request, so each is compared with its previous
 * state. Reviews are found again on later polls, and deduplicated by their keys.
 */
async function findPulls(
  github: GitHubClient,
  previous: PollState,
  signal: AbortSignal,
): Promise<Omit<PollState, 'refs'> & { events: KeyedTrigger[] }> {
  // The payload schemas are imported on demand, so that a server does not load them at startup.
  const { createPullTrigger, parsePulls, parseReviews, createReviewTrigger, getTypesSoFar } = await import(
    './github/payloads.ts'
  );
  // GitHub's timestamps are in whole seconds.
  const since = Math.floor(Date.parse(previous.pullsChangedAt) / 1000) * 1000;
  const changed = parsePulls(await github.listPulls(signal)).filter(
    ({ updated_at }) => Date.parse(updated_at) >= since,
  );
  const events: KeyedTrigger[] = [];
  const pulls: PolledPull[] = [];
  for (const pull of changed) {
    const current = { number: pull.number, commit: pull.head.sha, base: pull.base.ref, types: getTypesSoFar(pull) };
    const types = diffPull(
      previous.pulls.find(({ number }) => number === pull.number),
      current,
    );
    pulls.push(current);
    if (types.length > 0) events.push([randomUUID(), createPullTrigger(pull, types, pull.user?.login)]);
    for (const review of parseReviews(await github.listReviews(pull.number, signal))) {
      const trigger = createReviewTrigger(pull, review);
      if (trigger) events.push([`review ${review.id}`, trigger]);
    }
  }
  const others = previous.pulls.filter(({ number }) => !pulls.some((pull) => pull.number === number));
  return {
    // GitHub lists the most recently updated pull request first.
    pullsChangedAt: changed[0]?.updated_at ?? previous.pullsChangedAt,
    pulls: [...pulls, ...others].slice(0, MAX_TRACKED_PULLS),
    events,
  };
}

/** Returns the types of webhook event that GitHub sends for such a change. `synchronize` means a new head commit. */
function diffPull(before: PolledPull | undefined, current: PolledPull): PullRequestType[] {
  if (!before) return ['opened', 'synchronize'];
  return [
    ...(before.commit === current.commit ? [] : ['synchronize' as const]),
    ...(before.base === current.base ? [] : ['edited' as const]),
    ...current.types.filter((type) => !before.types.includes(type)),
  ];
}
