import { sql } from 'kysely';
import type { WorkflowsDeps } from './deps.ts';
import type { WorkflowAtCommit } from './load-workflow.ts';
import type { WorkflowsTx } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';

/*
 * A lane is a line of commits that CI runs are for: a branch, a tag, a fork's pull request, or one commit that was
 * requested by its id. `kiln_lanes` holds each lane's tip as the git remote last gave it. The tip decides which runs
 * are a lane's status and which supersede others, so neither depends on the order of events or of runs.
 */

const FORK_PREFIX = 'fork #';
const TAG_PREFIX = 'tag ';
const COMMIT_PREFIX = 'commit ';

/** Matches the lanes of forks in SQL's `like`. */
export const FORK_LANE_PATTERN = `${FORK_PREFIX}%`;

/** A fork's branch may have any name, so its pull request identifies it. */
export function getForkLane(pull: number): string {
  return `${FORK_PREFIX}${pull}`;
}

/** Returns the branch, or else a label. Labels contain a space, so they cannot collide with a branch. */
export function getRunLane({ branch, tag, pull, commit }: WorkflowTrigger): string {
  if (pull?.isFork) return getForkLane(pull.number);
  return branch || (tag ? TAG_PREFIX + tag : COMMIT_PREFIX + commit.slice(0, 12));
}

/** Returns the full name of a lane's branch or tag, or undefined if the repository has no such ref for it. */
export function getLaneRef(lane: string): string | undefined {
  if (lane.startsWith(TAG_PREFIX)) return `refs/tags/${lane.slice(TAG_PREFIX.length)}`;
  return lane.includes(' ') ? undefined : `refs/heads/${lane}`;
}

/**
 * Returns the time to record for a lookup of tips that is about to start. It is later than that of every stored tip,
 * even if another server's clock is ahead of this one's.
 */
export async function getLookupTime({ db, clock }: WorkflowsDeps, repo: string): Promise<number> {
  const lanes = db.query.selectFrom('kiln_lanes').select('seen_at').where('repo', '=', repo);
  const latest = await lanes.orderBy('seen_at', 'desc').limit(1).executeTakeFirst();
  return Math.max(clock.now(), (latest?.seen_at ?? 0) + 1);
}

/**
 * Stores the tip that was found while loading a workflow, unless a later lookup is stored. Returns the lane's tip, or
 * '' if it has been deleted. The caller must hold the repository's lock.
 */
export async function updateLaneTip(
  tx: WorkflowsTx,
  repo: string,
  trigger: WorkflowTrigger,
  workflow: WorkflowAtCommit,
): Promise<string> {
  const { tip, seenAt } = workflow;
  const lane = getRunLane(trigger);
  const lanes = tx.query.selectFrom('kiln_lanes').selectAll().where('repo', '=', repo);
  const stored = await lanes.where('lane', '=', lane).executeTakeFirst();
  if (stored && stored.seen_at > seenAt) return stored.commit_id;
  if (!tip) {
    await removeLane(tx, repo, lane);
    return '';
  }
  // A closed pull request keeps its ref, and a rerun must not bring its lane back.
  if (!stored && trigger.rerunOf && trigger.pull?.isFork) return tip;
  const knownActions = stored?.commit_id === tip ? stored.actions : null;
  const changes = {
    commit_id: tip,
    seen_at: seenAt,
    actions: workflow.isTip ? JSON.stringify(listActionNames(workflow)) : knownActions,
  };
  await tx.query
    .insertInto('kiln_lanes')
    .values({ repo, lane, active_at: 0, ...changes })
    .onConflict((conflict) => conflict.columns(['repo', 'lane']).doUpdateSet(changes))
    .execute();
  return tip;
}

/** A file with errors has one failed run, which is named after the file. */
function listActionNames({ file, errors, actions }: WorkflowAtCommit): (string | undefined)[] {
  return errors ? [file] : actions.map(({ name }) => name);
}

/** Moves a lane to the top of the repository's page. A lane is listed there only once it has had a run. */
export async function markLaneActive({ query }: WorkflowsTx, repo: string, lane: string, at: number): Promise<void> {
  await query
    .updateTable('kiln_lanes')
    .set({ active_at: at })
    .where('repo', '=', repo)
    .where('lane', '=', lane)
    .execute();
}

/** Takes a lane off the repository's page. Its runs stay in the list of runs. */
export async function removeLane({ query }: WorkflowsTx, repo: string, lane: string): Promise<void> {
  await query.deleteFrom('kiln_lanes').where('repo', '=', repo).where('lane', '=', lane).execute();
}

/**
 * Removes the lanes with no event since `cutoff` whose runs have all expired. It removes idle lanes of forks and of
 * single commits too, since no deleted ref tells of their end.
 */
export async function deleteIdleLanes({ query }: WorkflowsTx, cutoff: number): Promise<void> {
  const hasNoRun = sql<boolean>`not exists (
    select 1 from kiln_workflow_runs as run where run.repo = kiln_lanes.repo and run.lane = kiln_lanes.lane
  )`;
  await query
    .deleteFrom('kiln_lanes')
    .where('seen_at', '<', cutoff)
    .where((is) => is.or([is('lane', 'like', FORK_LANE_PATTERN), is('lane', 'like', `${COMMIT_PREFIX}%`), hasNoRun]))
    .execute();
}
