import { randomUUID } from 'node:crypto';
import type { Chore } from './chores.ts';
import type { PullRequestType } from './file/actions.ts';
import { GitRemote } from './git.ts';
import type { GitHub } from './github/client.ts';
import type { WorkflowsGround } from './ground.ts';
import { noteEvents } from './inbox.ts';
import type { Repo } from './repos.ts';
import type { PollRow } from './tables.ts';
import { pushTrigger, type Trigger } from './triggers.ts';

/** What the last poll found. What was there when the repository was added starts nothing. */
export interface Seen {
  readonly refs: readonly (readonly [ref: string, commit: string])[];
  /** GitHub's time of the last change to a pull request. */
  readonly pullsChangedAt: string;
  /** Those that changed last, the latest first. */
  readonly pulls: readonly SeenPull[];
}

interface SeenPull {
  readonly number: number;
  readonly commit: string;
  readonly base: string;
  readonly types: readonly PullRequestType[];
}

type Found = [key: string, trigger: Trigger];

/** The rest wait for the next poll. */
const MAX_PUSHES = 100;
const MAX_SEEN_PULLS = 1000;

export function pollRepos(ground: WorkflowsGround): Chore<'kiln_polls'> {
  const { db, repos, clock } = ground;

  /** Only if the row is still as it was read, so that two polls never both report a change. */
  const advance = (row: PollRow, repo: Repo, seen: Seen, events: Found[]): Promise<PollRow> =>
    db.transaction(async (tx) => {
      const changes = { seen: JSON.stringify(seen), due_at: clock.now() + repo.pollMs };
      const unchanged = tx.query.updateTable('kiln_polls').where('id', '=', row.id).where('seen', '=', row.seen);
      if ((await unchanged.set(changes).executeTakeFirst()).numUpdatedRows > 0)
        await noteEvents(ground, tx, repo, events);
      return { ...row, ...changes };
    });

  return {
    table: 'kiln_polls',
    what: 'poll a repository',
    async perform(row, signal) {
      const [repo, earlier] = [await repos.withId(row.id), JSON.parse(row.seen) as Seen];
      const { refs, events } = await findPushes(ground, repo, earlier, signal);
      const latest = await advance(row, repo, { ...earlier, refs }, events);
      const github = repos.gitHubOf(repo);
      if (!github) return;
      const { events: more, ...pulls } = await findPulls(github, earlier, signal);
      await advance(latest, repo, { refs, ...pulls }, more);
    },
  };
}

/** The state from which polling starts. */
export async function lookAround(remote: GitRemote, now: number): Promise<Seen> {
  return { refs: [...(await remote.refs())], pullsChangedAt: new Date(now).toISOString(), pulls: [] };
}

async function findPushes(
  { db, repos }: WorkflowsGround,
  repo: Repo,
  earlier: Seen,
  signal: AbortSignal,
): Promise<Pick<Seen, 'refs'> & { events: Found[] }> {
  await using remote = await GitRemote.open(await repos.accessOf(repo), signal);
  const [known, current] = [new Map(earlier.refs), await remote.refs()];
  const moved = [...current].filter(([ref, commit]) => known.get(ref) !== commit).slice(0, MAX_PUSHES);
  const default_branch = moved.length > 0 ? await remote.defaultBranch() : undefined;
  if (default_branch && default_branch !== repo.default_branch)
    await db.transaction(({ query }) =>
      query.updateTable('kiln_repos').set({ default_branch }).where('id', '=', repo.id).execute(),
    );
  const triggers = moved.flatMap(([ref, commit]) => pushTrigger(ref, commit) ?? []);
  return {
    refs: [...new Map([...known, ...moved])].filter(([ref]) => current.has(ref)),
    events: triggers.map((trigger) => [randomUUID(), trigger]),
  };
}

/** A comment changes a pull request too, so each is compared with how it was. A review counts once, by its key. */
async function findPulls(
  github: GitHub,
  earlier: Seen,
  signal: AbortSignal,
): Promise<Omit<Seen, 'refs'> & { events: Found[] }> {
  const { pullTrigger, readPulls, readReviews, reviewTrigger, typesSoFar } = await import('./github/payloads.ts');
  const since = Math.floor(Date.parse(earlier.pullsChangedAt) / 1000) * 1000;
  const changed = readPulls(await github.listPulls(signal)).filter(({ updated_at }) => Date.parse(updated_at) >= since);
  const [events, pulls]: [Found[], SeenPull[]] = [[], []];
  for (const pull of changed) {
    const now = { number: pull.number, commit: pull.head.sha, base: pull.base.ref, types: typesSoFar(pull) };
    const types = changesBetween(
      earlier.pulls.find(({ number }) => number === pull.number),
      now,
    );
    pulls.push(now);
    if (types.length > 0) events.push([randomUUID(), pullTrigger(pull, types, pull.user?.login)]);
    for (const review of readReviews(await github.listReviews(pull.number, signal))) {
      const trigger = reviewTrigger(pull, review);
      if (trigger) events.push([`review ${review.id}`, trigger]);
    }
  }
  const others = earlier.pulls.filter(({ number }) => !pulls.some((pull) => pull.number === number));
  return {
    pullsChangedAt: changed[0]?.updated_at ?? earlier.pullsChangedAt,
    pulls: [...pulls, ...others].slice(0, MAX_SEEN_PULLS),
    events,
  };
}

function changesBetween(before: SeenPull | undefined, now: SeenPull): PullRequestType[] {
  if (!before) return ['opened', 'synchronize'];
  return [
    ...(before.commit === now.commit ? [] : ['synchronize' as const]),
    ...(before.base === now.base ? [] : ['edited' as const]),
    ...now.types.filter((type) => !before.types.includes(type)),
  ];
}
