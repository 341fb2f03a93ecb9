import { sql } from 'kysely';
import { parsePageCursor, toBuildView } from '../../builds/build-queries.ts';
import type { ResultPage } from '../../builds/views.ts';
import { toRunState } from '../runs/progress.ts';
import type { WorkflowsDeps } from './deps.ts';
import { readFileWarnings } from './file-warnings.ts';
import type { Repo } from './repos.ts';
import { NEVER_DUE } from './tables.ts';
import { describeTrigger, type WorkflowTrigger } from './triggers.ts';
import type { EventView, RepoDetail, RepoView, WorkflowRunView } from './views.ts';

/*
 * The queries behind the web UI's repository pages, which list CI runs. An "action" is a job in the workflow file. A
 * run's "lane" is its branch, or a label such as `tag v1` if it has none. A `cause` column holds a trigger as JSON.
 */

interface RunQuery {
  /** The repository's id. */
  readonly repo: string;
  /** Selects the one run that has this id. */
  readonly id?: string;
  readonly lane?: string;
  /** The `next` cursor of the previous page. */
  readonly after?: string;
  readonly limit: number;
}

interface ListedRun {
  readonly view: WorkflowRunView;
  /**
   * The key that the run's snapshots, its saved workspaces, are stored under. It is set once a runner has started the
   * run, unless the run is for a pull request from a fork.
   */
  readonly key?: string;
}

const PAGE_SIZE = 50;
/** The number of runs that a summary is computed from. */
const RECENT_RUN_COUNT = 200;
const MAX_LANES = 20;
const MAX_EVENTS = 20;

export async function listWorkflowRuns(
  deps: WorkflowsDeps,
  filter: Omit<RunQuery, 'limit'>,
): Promise<ResultPage<WorkflowRunView>> {
  const found = (await queryRuns(deps, { ...filter, limit: PAGE_SIZE + 1 })).map(({ view }) => view);
  const last = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1] : undefined;
  return { rows: found.slice(0, PAGE_SIZE), next: last && `${last.startedAt}:${last.id}` };
}

export async function summarizeRepo(deps: WorkflowsDeps, repo: Repo): Promise<RepoView & { recent: ListedRun[] }> {
  const { id, name, default_branch: defaultBranch, pollMs } = repo;
  const recent = await queryRuns(deps, { repo: id, limit: RECENT_RUN_COUNT });
  const latest = pickLatestPerAction(await queryRuns(deps, { repo: id, lane: defaultBranch, limit: PAGE_SIZE })).map(
    ({ view }) => view,
  );
  // An action is cold if the default branch has no snapshot for it to resume, and no run that may be about to save one.
  const coldActions: string[] = [];
  const saved = deps.db.query
    .selectFrom('kiln_runs')
    .select('build')
    .where('branch', '=', defaultBranch)
    .where('saved_at', '>', 0);
  for (const { view, key = '' } of pickLatestPerAction(recent.filter(({ key }) => key))) {
    const isInProgress = latest.some(
      ({ action, state }) => action === view.action && (state === 'queued' || state === 'running'),
    );
    if (!isInProgress && !(await saved.where('key', '=', key).limit(1).executeTakeFirst()))
      coldActions.push(view.action);
  }
  return { name, defaultBranch, pollMs, latest, coldActions, problems: await listProblems(deps, repo), recent };
}

export async function describeRepo(deps: WorkflowsDeps, repo: Repo): Promise<Omit<RepoDetail, 'mayStart'>> {
  const { recent, ...summary } = await summarizeRepo(deps, repo);
  const others = [...new Set(recent.map(({ view }) => view.lane))].filter((lane) => lane !== repo.default_branch);
  const lanes = others.slice(0, MAX_LANES).map((name) => ({
    name,
    latest: pickLatestPerAction(recent.filter(({ view }) => view.lane === name)).map(({ view }) => view),
  }));
  const { query } = deps.db;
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
    lanes: [{ name: repo.default_branch, latest: summary.latest }, ...lanes],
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

/** Returns the matching runs, newest first. */
async function queryRuns(
  { db, clock }: WorkflowsDeps,
  { repo, id, lane, after, limit }: RunQuery,
): Promise<ListedRun[]> {
  // A run has a row with the same id in each of three tables. `run.attempt` is 0 until a runner starts it.
  let query = db.query
    .selectFrom('kiln_workflow_runs as workflow_run')
    .innerJoin('kiln_runs as run', 'run.build', 'workflow_run.id')
    .innerJoin('kiln_builds as build', 'build.id', 'workflow_run.id')
    .selectAll('build')
    .select([
      'workflow_run.action',
      'workflow_run.lane',
      'workflow_run.cause',
      'workflow_run.created_at as recordedAt',
      'run.attempt',
      'run.key',
    ])
    .where('workflow_run.repo', '=', repo);
  if (id) query = query.where('workflow_run.id', '=', id);
  if (lane) query = query.where('workflow_run.lane', '=', lane);
  if (after)
    query = query.where(
      sql<boolean>`(workflow_run.created_at, workflow_run.id) < (${sql.join(parsePageCursor(after))})`,
    );
  const rows = await query
    .orderBy('workflow_run.created_at', 'desc')
    .orderBy('workflow_run.id', 'desc')
    .limit(limit)
    .execute();
  return rows.map((row) => {
    const trigger: WorkflowTrigger = JSON.parse(row.cause);
    const view = {
      id: row.id,
      action: row.action,
      state: toRunState(row.outcome, row.attempt),
      lane: row.lane,
      commit: trigger.commit,
      cause: describeTrigger(trigger),
      actor: trigger.actor,
      startedAt: row.recordedAt,
      durationMs: toBuildView(row, clock.now()).durationMs,
    };
    return { view, key: row.attempt > 0 && !trigger.pull?.isFork ? row.key : undefined };
  });
}

/** Returns the latest run of each action, sorted by action name. `runs` must be newest first. */
function pickLatestPerAction(runs: readonly ListedRun[]): ListedRun[] {
  const byAction = new Map(runs.toReversed().map((run) => [run.view.action, run]));
  return [...byAction.values()].sort((a, b) => a.view.action.localeCompare(b.view.action));
}

/** Returns the last error of one failing background task of each kind. */
async function listProblems({ db }: WorkflowsDeps, { id }: Repo): Promise<string[]> {
  const labels = {
    kiln_polls: 'Polling fails',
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
