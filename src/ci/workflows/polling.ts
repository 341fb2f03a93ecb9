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

/** What the last poll found. What was there when the repository was added starts nothing. */
export interface PollState {
  readonly refs: readonly (readonly [ref: string, commit: string])[];
  /** GitHub's time of the last change to a pull request. */
  readonly pullsChangedAt: string;
  /** Those that changed last, the latest first. */
  readonly pulls: readonly PolledPull[];
}

interface PolledPull {
  readonly number: number;
  readonly commit: string;
  readonly base: string;
  readonly types: readonly PullRequestType[];
}

type KeyedTrigger = [key: string, trigger: WorkflowTrigger];

/** The rest wait for the next poll. */
const MAX_PUSHES_PER_POLL = 100;
const MAX_TRACKED_PULLS = 1000;

export function createPollTask(deps: WorkflowsDeps): BackgroundTask<'kiln_polls'> {
  const { db, repos, clock } = deps;

  /** Only if the row is still as it was read, so that two polls never both report a change. */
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
      const [repo, previous] = [await repos.getById(row.id), JSON.parse(row.seen) as PollState];
      const { refs, events } = await findPushes(deps, repo, previous, signal);
      const latest = await advance(row, repo, { ...previous, refs }, events);
      const github = repos.getGitHubClient(repo);
      if (!github) return;
      const { events: pullEvents, ...pulls } = await findPulls(github, previous, signal);
      await advance(latest, repo, { refs, ...pulls }, pullEvents);
    },
  };
}

/** The state from which polling starts. */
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
  const [known, current] = [new Map(previous.refs), await remote.listRefs()];
  const moved = [...current].filter(([ref, commit]) => known.get(ref) !== commit).slice(0, MAX_PUSHES_PER_POLL);
  const default_branch = moved.length > 0 ? await remote.getDefaultBranch() : undefined;
  if (default_branch && default_branch !== repo.default_branch)
    await db.transaction(({ query }) =>
      query.updateTable('kiln_repos').set({ default_branch }).where('id', '=', repo.id).execute(),
    );
  const triggers = moved.flatMap(([ref, commit]) => createPushTrigger(ref, commit) ?? []);
  return {
    refs: [...new Map([...known, ...moved])].filter(([ref]) => current.has(ref)),
    events: triggers.map((trigger) => [randomUUID(), trigger]),
  };
}

/** A comment changes a pull request too, so each is compared with how it was. A review counts once, by its key. */
async function findPulls(
  github: GitHubClient,
  previous: PollState,
  signal: AbortSignal,
): Promise<Omit<PollState, 'refs'> & { events: KeyedTrigger[] }> {
  const { createPullTrigger, parsePulls, parseReviews, createReviewTrigger, getTypesSoFar } = await import(
    './github/payloads.ts'
  );
  const since = Math.floor(Date.parse(previous.pullsChangedAt) / 1000) * 1000;
  const changed = parsePulls(await github.listPulls(signal)).filter(
    ({ updated_at }) => Date.parse(updated_at) >= since,
  );
  const [events, pulls]: [KeyedTrigger[], PolledPull[]] = [[], []];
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
    pullsChangedAt: changed[0]?.updated_at ?? previous.pullsChangedAt,
    pulls: [...pulls, ...others].slice(0, MAX_TRACKED_PULLS),
    events,
  };
}

function diffPull(before: PolledPull | undefined, current: PolledPull): PullRequestType[] {
  if (!before) return ['opened', 'synchronize'];
  return [
    ...(before.commit === current.commit ? [] : ['synchronize' as const]),
    ...(before.base === current.base ? [] : ['edited' as const]),
    ...current.types.filter((type) => !before.types.includes(type)),
  ];
}
