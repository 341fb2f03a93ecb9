import { randomUUID } from 'node:crypto';
import type { Chore } from './chores.ts';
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
}

type Found = [key: string, trigger: Trigger];

/** The rest wait for the next poll. */
const MAX_PUSHES = 100;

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
      const { pullsChangedAt, events: more } = await findPulls(github, earlier, signal);
      if (more.length > 0) await advance(latest, repo, { refs, pullsChangedAt }, more);
    },
  };
}

/** The state from which polling starts. */
export async function lookAround(remote: GitRemote, now: number): Promise<Seen> {
  return { refs: [...(await remote.refs())], pullsChangedAt: new Date(now).toISOString() };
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

/** A comment changes a pull request too. The keys see to it that a commit, or a review, counts once. */
async function findPulls(
  github: GitHub,
  earlier: Seen,
  signal: AbortSignal,
): Promise<Pick<Seen, 'pullsChangedAt'> & { events: Found[] }> {
  const { pullTrigger, readPulls, readReviews, reviewTrigger, typesSoFar } = await import('./github/payloads.ts');
  const since = Math.floor(Date.parse(earlier.pullsChangedAt) / 1000) * 1000;
  const pulls = readPulls(await github.listPulls(signal)).filter(({ updated_at }) => Date.parse(updated_at) >= since);
  const events: Found[] = [];
  for (const pull of pulls) {
    const types = typesSoFar(pull);
    events.push([
      `pull ${pull.number} ${pull.head.sha} ${pull.base.ref} ${types}`,
      pullTrigger(pull, types, pull.user?.login),
    ]);
    for (const review of readReviews(await github.listReviews(pull.number, signal))) {
      const trigger = reviewTrigger(pull, review);
      if (trigger) events.push([`review ${review.id}`, trigger]);
    }
  }
  return { pullsChangedAt: pulls[0]?.updated_at ?? earlier.pullsChangedAt, events };
}
