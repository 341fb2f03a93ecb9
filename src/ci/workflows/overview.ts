import { sql } from 'kysely';
import { findColdActions } from './cold-actions.ts';
import type { WorkflowsDeps } from './deps.ts';
import { readFileWarnings } from './file-warnings.ts';
import type { Repo } from './repos.ts';
import { describeLanes } from './run-listings.ts';
import { NEVER_DUE } from './tables.ts';
import { describeTrigger, type WorkflowTrigger } from './triggers.ts';
import type { EventView, RepoDetail, RepoView } from './views.ts';

/*
 * The queries behind the web UI's repository pages. An "action" is a job in the workflow file. A "lane" is a branch, or
 * a label such as `tag v1`, and its status is that of its tip. A `cause` column holds a trigger as JSON.
 */

const MAX_LANES = 20;
const MAX_EVENTS = 20;

export async function summarizeRepo(deps: WorkflowsDeps, repo: Repo): Promise<RepoView> {
  const { id, name, default_branch: defaultBranch, pollMs } = repo;
  const lanes = deps.db.query.selectFrom('kiln_lanes').selectAll().where('repo', '=', id);
  const row = await lanes.where('lane', '=', defaultBranch).executeTakeFirst();
  const [{ commit, latest = [] } = {}] = await describeLanes(deps, row ? [row] : []);
  const actions: string[] = row?.actions ? JSON.parse(row.actions) : latest.map(({ action }) => action);
  const coldActions = await findColdActions(deps, repo, actions, latest);
  return { name, defaultBranch, pollMs, commit, latest, coldActions, problems: await listProblems(deps, repo) };
}

export async function describeRepo(deps: WorkflowsDeps, repo: Repo): Promise<Omit<RepoDetail, 'mayStart'>> {
  const summary = await summarizeRepo(deps, repo);
  const { query } = deps.db;
  const others = query
    .selectFrom('kiln_lanes')
    .where('repo', '=', repo.id)
    .where('active_at', '>', 0)
    .where('lane', '!=', repo.default_branch);
  const shown = await others.selectAll().orderBy('active_at', 'desc').limit(MAX_LANES).execute();
  const { count } = await others.select(sql<number>`count(*)`.as('count')).executeTakeFirstOrThrow();
  const events = query
    .selectFrom('kiln_repo_events')
    .selectAll()
    .where('repo', '=', repo.id)
    .orderBy('created_at', 'desc');
  // A row whose `due_at` is `NEVER_DUE` has no work left to do.
  const schedule = await query
    .selectFrom('kiln_schedules')
    .select('due_at')
    .where('id', '=', repo.id)
    .where('due_at', '<', NEVER_DUE)
    .executeTakeFirst();
  return {
    ...summary,
    lanes: [
      { name: repo.default_branch, commit: summary.commit, latest: summary.latest },
      ...(await describeLanes(deps, shown)),
    ],
    omittedLanes: Math.max(0, Number(count) - MAX_LANES),
    events: (await events.limit(MAX_EVENTS).execute()).map(
      ({ id, created_at: at, cause, note, problem }): EventView => {
        const trigger: WorkflowTrigger = JSON.parse(cause);
        return {
          id,
          at,
          cause: describeTrigger(trigger),
          commit: trigger.commit,
          note: note || problem || 'being processed',
        };
      },
    ),
    warnings: await readFileWarnings(deps.db, repo.id),
    nextScheduledAt: schedule?.due_at,
  };
}

/** Returns the last error of one failing background task of each kind. */
async function listProblems({ db }: WorkflowsDeps, { id }: Repo): Promise<string[]> {
  const labels = {
    kiln_polls: 'Polling fails',
    kiln_lane_checks: 'The branches cannot be listed',
    kiln_repo_events: 'An event cannot be processed',
    kiln_statuses: 'A commit status cannot be posted',
  };
  const problems: string[] = [];
  for (const [table, label] of Object.entries(labels) as [keyof typeof labels, string][]) {
    const failing = db.query
      .selectFrom(table)
      .select('problem')
      .where('due_at', '<', NEVER_DUE)
      .where('repo', '=', id)
      .where('failures', '>', 0);
    const row = await failing.limit(1).executeTakeFirst();
    if (row) problems.push(`${label}: ${row.problem}`);
  }
  return problems;
}
