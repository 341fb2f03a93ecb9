import type { RunRow } from '../../builds/tables.ts';
import { parseProgress } from '../runs/progress.ts';
import type { WorkflowsDeps } from './deps.ts';
import { FORK_LANE_PATTERN } from './lanes.ts';
import type { Repo } from './repos.ts';
import type { WorkflowRunView } from './views.ts';

/** The number of a repository's latest runs that are searched for each action's snapshot key. */
const RECENT_RUN_COUNT = 200;

/**
 * Returns those of `actions` that have run lately, but have no snapshot of the default branch to resume and no run
 * that may be about to save one. `tipRuns` are the runs of the default branch's tip. Runs on runners that recycle
 * directories do not count, since any branch starts warm there with no snapshot.
 */
export async function findColdActions(
  { db }: WorkflowsDeps,
  repo: Repo,
  actions: readonly string[],
  tipRuns: readonly WorkflowRunView[],
): Promise<string[]> {
  const recent = db.query
    .selectFrom('kiln_workflow_runs')
    .select(['id', 'action', 'lane', 'created_at'])
    .where('repo', '=', repo.id)
    .orderBy('created_at', 'desc')
    .limit(RECENT_RUN_COUNT);
  // A run's key is final once a runner has begun it. A fork's runs have keys of their own.
  const begun = await db.query
    .selectFrom(recent.as('recent'))
    .innerJoin('kiln_runs as run', 'run.build', 'recent.id')
    .select(['recent.action', 'run.key', 'run.progress', 'run.saved_at'])
    .where('run.attempt', '>', 0)
    .where('recent.lane', 'not like', FORK_LANE_PATTERN)
    .orderBy('recent.created_at')
    .execute();
  const latestKeys = new Map(begun.filter(usedSnapshots).map(({ action, key }) => [action, key]));
  const saved = db.query
    .selectFrom('kiln_runs')
    .select('saved_at')
    .where('branch', '=', repo.default_branch)
    .where('saved_at', '>', 0)
    .limit(1);
  const cold: string[] = [];
  for (const [action, key] of latestKeys) {
    const isInProgress = tipRuns.some((run) => run.action === action && ['queued', 'running'].includes(run.state));
    if (actions.includes(action) && !isInProgress && !(await saved.where('key', '=', key).executeTakeFirst()))
      cold.push(action);
  }
  return cold.sort((a, b) => a.localeCompare(b));
}

/** An older server did not record the kind of runner, which then shows only in a snapshot that was resumed or saved. */
function usedSnapshots(run: Pick<RunRow, 'progress' | 'saved_at'>): boolean {
  const { takesSnapshots, resumed } = parseProgress(run);
  return takesSnapshots ?? (resumed !== undefined || run.saved_at > 0);
}
