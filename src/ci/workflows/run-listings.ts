import { sql } from 'kysely';
import { parsePageCursor, toBuildView } from '../../builds/build-queries.ts';
import type { ResultPage } from '../../builds/views.ts';
import { getRunState } from '../runs/progress.ts';
import type { WorkflowsDeps } from './deps.ts';
import type { LaneRow } from './tables.ts';
import { describeTrigger, type WorkflowTrigger } from './triggers.ts';
import type { LaneView, WorkflowRunView } from './views.ts';

/* Lists the CI runs of workflows for the web UI. Each query reads an index, so a long history does not slow it. */

const PAGE_SIZE = 50;

/** Returns a page of a repository's runs, newest first. `after` is the `next` cursor of the previous page. */
export async function listWorkflowRuns(
  deps: WorkflowsDeps,
  { repo, lane, after }: { repo: string; lane?: string; after?: string },
): Promise<ResultPage<WorkflowRunView>> {
  let query = deps.db.query.selectFrom('kiln_workflow_runs').select(['id', 'created_at']).where('repo', '=', repo);
  if (lane) query = query.where('lane', '=', lane);
  if (after) query = query.where(sql<boolean>`(created_at, id) < (${sql.join(parsePageCursor(after))})`);
  const found = await query
    .where(sql<boolean>`exists (select 1 from kiln_runs where build = kiln_workflow_runs.id)`)
    .orderBy('created_at', 'desc')
    .orderBy('id', 'desc')
    .limit(PAGE_SIZE + 1)
    .execute();
  const last = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1] : undefined;
  const ids = found.slice(0, PAGE_SIZE).map(({ id }) => id);
  return { rows: await loadWorkflowRuns(deps, ids), next: last && `${last.created_at}:${last.id}` };
}

/** Returns each lane with the run that is the status of each action at its tip. */
export async function describeLanes(deps: WorkflowsDeps, lanes: readonly LaneRow[]): Promise<LaneView[]> {
  const runs = await loadWorkflowRuns(deps, await findTipRunIds(deps, lanes));
  runs.sort((a, b) => a.action.localeCompare(b.action));
  return lanes.map(({ lane: name, commit_id: commit, actions }) => {
    // The tip may have a run that failed because its file could not be read, and later runs for which it could.
    const names: string[] | undefined = actions ? JSON.parse(actions) : undefined;
    const latest = runs.filter(({ lane, action }) => lane === name && (names?.includes(action) ?? true));
    return { name, commit, latest };
  });
}

/** Finds the newest run of each action at the lanes' tips. A cancelled run counts only if the action has no other. */
async function findTipRunIds({ db }: WorkflowsDeps, lanes: readonly LaneRow[]): Promise<string[]> {
  if (lanes.length === 0) return [];
  const actions = lanes.map(
    ({ repo, lane, commit_id }) => sql`select distinct repo, lane, commit_id, action from kiln_workflow_runs
      where repo = ${repo} and lane = ${lane} and commit_id = ${commit_id}`,
  );
  const selectNewest = (condition: string): unknown => sql`(
    select run.id from kiln_workflow_runs as run join kiln_builds as build on build.id = run.id
    where run.repo = tip.repo and run.lane = tip.lane and run.commit_id = tip.commit_id and run.action = tip.action
      and ${sql.raw(condition)}
    order by run.rank desc limit 1
  )`;
  const { rows } = await sql<{ id: string | null }>`
    select coalesce(${selectNewest("coalesce(build.outcome, '') != 'cancelled'")}, ${selectNewest('true')}) as id
    from (${sql.join(actions, sql` union all `)}) as tip`.execute(db.query);
  return rows.flatMap(({ id }) => id ?? []);
}

/** Returns the runs that are still kept, in the order of `ids`. */
export async function loadWorkflowRuns(
  { db, clock }: WorkflowsDeps,
  ids: readonly string[],
): Promise<WorkflowRunView[]> {
  if (ids.length === 0) return [];
  const rows = await db.query
    .selectFrom('kiln_workflow_runs as workflow_run')
    .innerJoin('kiln_builds as build', 'build.id', 'workflow_run.id')
    .selectAll('build')
    .select(['workflow_run.action', 'workflow_run.lane', 'workflow_run.cause', 'workflow_run.created_at as recordedAt'])
    .where('workflow_run.id', 'in', ids)
    .execute();
  const byId = new Map(rows.map((row) => [row.id, row]));
  return ids
    .flatMap((id) => byId.get(id) ?? [])
    .map((row) => {
      const { durationMs, queuedMs } = toBuildView(row, clock.now());
      const trigger: WorkflowTrigger = JSON.parse(row.cause);
      return {
        id: row.id,
        action: row.action,
        state: getRunState(row),
        lane: row.lane,
        commit: trigger.commit,
        cause: describeTrigger(trigger),
        actor: trigger.actor,
        startedAt: row.recordedAt,
        durationMs,
        queuedMs,
      };
    });
}
