import { sql } from 'kysely';
import { parsePosition, viewOf } from '../../builds/catalog.ts';
import type { Page } from '../../builds/views.ts';
import { runStateOf } from '../runs/progress.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Repo } from './repos.ts';
import { NEVER } from './tables.ts';
import { describeTrigger, type Trigger } from './triggers.ts';
import type { EventView, RepoDetail, RepoView, WorkflowRunView } from './views.ts';

interface Wanted {
  readonly repo: string;
  readonly id?: string;
  readonly lane?: string;
  readonly after?: string;
  readonly limit: number;
}

interface Listed {
  readonly view: WorkflowRunView;
  /** That of its snapshots, if it is trusted and a runner has had it. */
  readonly key?: string;
}

const PAGE_SIZE = 50;
/** How far back a summary looks. */
const RECENT = 200;
const MAX_LANES = 20;
const MAX_EVENTS = 20;

export async function pageOfRuns(
  ground: WorkflowsGround,
  wanted: Omit<Wanted, 'limit'>,
): Promise<Page<WorkflowRunView>> {
  const found = (await listRuns(ground, { ...wanted, limit: PAGE_SIZE + 1 })).map(({ view }) => view);
  const last = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1] : undefined;
  return { rows: found.slice(0, PAGE_SIZE), next: last && `${last.startedAt}:${last.id}` };
}

export async function summarize(ground: WorkflowsGround, repo: Repo): Promise<RepoView & { recent: Listed[] }> {
  const { id, name, default_branch: defaultBranch, pollMs } = repo;
  const recent = await listRuns(ground, { repo: id, limit: RECENT });
  const latest = latestOfEach(await listRuns(ground, { repo: id, lane: defaultBranch, limit: PAGE_SIZE })).map(
    ({ view }) => view,
  );
  const coldActions: string[] = [];
  const saved = ground.db.query
    .selectFrom('kiln_runs')
    .select('build')
    .where('branch', '=', defaultBranch)
    .where('saved_at', '>', 0);
  for (const { view, key = '' } of latestOfEach(recent.filter(({ key }) => key))) {
    const isComing = latest.some(
      ({ action, state }) => action === view.action && (state === 'queued' || state === 'running'),
    );
    if (!isComing && !(await saved.where('key', '=', key).limit(1).executeTakeFirst())) coldActions.push(view.action);
  }
  return { name, defaultBranch, pollMs, latest, coldActions, problems: await problemsOf(ground, repo), recent };
}

export async function describeRepo(ground: WorkflowsGround, repo: Repo): Promise<RepoDetail> {
  const { recent, ...summary } = await summarize(ground, repo);
  const others = [...new Set(recent.map(({ view }) => view.lane))].filter((lane) => lane !== repo.default_branch);
  const lanes = others.slice(0, MAX_LANES).map((name) => ({
    name,
    latest: latestOfEach(recent.filter(({ view }) => view.lane === name)).map(({ view }) => view),
  }));
  const { query } = ground.db;
  const events = query
    .selectFrom('kiln_repo_events')
    .selectAll()
    .where('repo', '=', repo.id)
    .orderBy('created_at', 'desc');
  const schedule = await query
    .selectFrom('kiln_schedules')
    .select('due_at')
    .where('id', '=', repo.id)
    .where('due_at', '<', NEVER)
    .executeTakeFirst();
  return {
    ...summary,
    lanes: [{ name: repo.default_branch, latest: summary.latest }, ...lanes],
    events: (await events.limit(MAX_EVENTS).execute()).map(
      ({ id, created_at: at, cause, note, problem }): EventView => {
        const trigger: Trigger = JSON.parse(cause);
        return {
          id,
          at,
          cause: describeTrigger(trigger),
          commit: trigger.commit,
          note: note || problem || 'being read',
        };
      },
    ),
    nextScheduledAt: schedule?.due_at,
  };
}

/** The newest first. */
async function listRuns({ db, clock }: WorkflowsGround, { repo, id, lane, after, limit }: Wanted): Promise<Listed[]> {
  let query = db.query
    .selectFrom('kiln_workflow_runs as own')
    .innerJoin('kiln_runs as run', 'run.build', 'own.id')
    .innerJoin('kiln_builds as build', 'build.id', 'own.id')
    .selectAll('build')
    .select(['own.action', 'own.lane', 'own.cause', 'own.created_at as recordedAt', 'run.attempt', 'run.key'])
    .where('own.repo', '=', repo);
  if (id) query = query.where('own.id', '=', id);
  if (lane) query = query.where('own.lane', '=', lane);
  if (after) query = query.where(sql<boolean>`(own.created_at, own.id) < (${sql.join(parsePosition(after))})`);
  const rows = await query.orderBy('own.created_at', 'desc').orderBy('own.id', 'desc').limit(limit).execute();
  return rows.map((row) => {
    const trigger: Trigger = JSON.parse(row.cause);
    const view = {
      id: row.id,
      action: row.action,
      state: runStateOf(row.outcome, row.attempt),
      lane: row.lane,
      commit: trigger.commit,
      cause: describeTrigger(trigger),
      actor: trigger.actor,
      startedAt: row.recordedAt,
      durationMs: viewOf(row, clock.now()).durationMs,
    };
    return { view, key: row.attempt > 0 && !trigger.pull?.isFork ? row.key : undefined };
  });
}

function latestOfEach(runs: readonly Listed[]): Listed[] {
  const byAction = new Map(runs.toReversed().map((run) => [run.view.action, run]));
  return [...byAction.values()].sort((a, b) => a.view.action.localeCompare(b.view.action));
}

async function problemsOf({ db }: WorkflowsGround, { id }: Repo): Promise<string[]> {
  const chores = {
    kiln_polls: 'Polling fails',
    kiln_repo_events: 'An event cannot be acted on',
    kiln_statuses: 'A commit status cannot be posted',
  };
  const problems: string[] = [];
  for (const [table, words] of Object.entries(chores) as [keyof typeof chores, string][]) {
    const failing = db.query
      .selectFrom(table)
      .select('problem')
      .where('due_at', '<', NEVER)
      .where('repo', '=', id)
      .where('failures', '>', 0);
    const row = await failing.limit(1).executeTakeFirst();
    if (row) problems.push(`${words}: ${row.problem}`);
  }
  return problems;
}
