import { sql } from 'kysely';
import { viewOf } from '../../builds/catalog.ts';
import type { RunRow } from '../../builds/tables.ts';
import type { BuildView } from '../../builds/views.ts';
import { Code, KilnError, messageOf } from '../../lib/errors.ts';
import { formatDuration, SECOND } from '../../lib/units.ts';
import { errorToStatus } from '../../protocol/status.ts';
import { cancelRun, endRun, jobOf, settleRun } from '../runs/endings.ts';
import { findRun, type RunsGround, serves } from '../runs/ground.ts';
import { queueRun } from '../runs/starting.ts';
import type { Chore } from './chores.ts';
import type { WorkflowsGround } from './ground.ts';
import { runPath, type Status, setStatus } from './statuses.ts';
import { NEVER, type Tx, type WorkflowRunRow } from './tables.ts';
import { TryLater } from './try-later.ts';

/* A recorded run's way through the queue, and into its commit's status. Every step may be taken again, by any server. */

const RUNS_PER_PASS = 1000;
/** They take less than the minute after which a run with no job is given up. */
const QUEUEING_TRIES = 5;
/** A run that ends with another code failed for no fault of its commit. */
const OWN_FAULTS = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.DEADLINE_EXCEEDED].map((code) => Code[code]);

/** The queue may be in another database, so this cannot be part of the transaction that records a run. */
export function queueRuns({ db, runs }: WorkflowsGround): Chore<'kiln_workflow_runs'> {
  return {
    table: 'kiln_workflow_runs',
    what: "queue a workflow's run",
    async perform(row) {
      const { id } = row;
      const run = await findRun(runs, id);
      if (run && !run.ended) await queueOrEnd(runs, run, row);
      await db.transaction(({ query }) =>
        query.updateTable('kiln_workflow_runs').set({ due_at: NEVER }).where('id', '=', id).execute(),
      );
    },
  };
}

async function queueOrEnd(
  runs: RunsGround,
  run: RunRow,
  { refusal, starter, failures }: WorkflowRunRow,
): Promise<void> {
  if (refusal) return endRun(runs, run, { status: errorToStatus(new KilnError(Code.FAILED_PRECONDITION, refusal)) });
  if (!serves(runs, run.instance))
    throw new TryLater('another server has its instance', runs.builds.archive.clock.now() + SECOND);
  try {
    if (!(await jobOf(runs, run))) await queueRun(runs, run, JSON.parse(starter));
  } catch (error) {
    if (failures < QUEUEING_TRIES) throw error;
    return endRun(runs, run, { status: errorToStatus(KilnError.from(error)) });
  }
  // It may have been cancelled while it had no job.
  if ((await findRun(runs, run.build))?.ended) await cancelRun(runs, run);
}

/** Cancels the runs that newer ones have overtaken, and brings the statuses of the rest up to date. */
export async function followRuns(ground: WorkflowsGround): Promise<void> {
  // A delivery that comes late, or a second go at an old commit, does not cancel the run of the branch's tip.
  const isOvertaken = sql<number>`case when exists (
    select 1 from kiln_workflow_runs as newer
    where newer.repo = run.repo and newer.lane = run.lane and newer.action = run.action and newer.rank > run.rank
      and newer.cancels_older = 1 and newer.is_tip >= run.is_tip
  ) then 1 else 0 end`;
  const open = ground.db.query
    .selectFrom('kiln_workflow_runs as run')
    .selectAll()
    .select(isOvertaken.as('isOvertaken'))
    .where(sql<boolean>`stage != 'over'`)
    .orderBy('created_at')
    .limit(RUNS_PER_PASS);
  for (const row of await open.execute())
    await follow(ground, row).catch((error) => ground.log.warn(`cannot follow the run ${row.id}: ${messageOf(error)}`));
}

async function follow(ground: WorkflowsGround, row: WorkflowRunRow & { isOvertaken: number }): Promise<void> {
  const { db, runs, repos } = ground;
  const run = await findRun(runs, row.id);
  if (run && row.isOvertaken) await cancelRun(runs, run);
  const stage = !run || (await settleRun(runs, run)) ? 'over' : run.attempt > 0 ? 'running' : 'queued';
  if (stage === row.stage) return;
  const [repo] = await repos.where('id', row.repo);
  await db.transaction(async (tx) => {
    await tx.lockName(`repo ${row.repo}`);
    const { numUpdatedRows } = await tx.query
      .updateTable('kiln_workflow_runs')
      .set({ stage, ...(stage === 'over' && { issued: new Uint8Array(0) }) })
      .where('id', '=', row.id)
      .where('stage', '=', row.stage)
      .executeTakeFirst();
    if (numUpdatedRows === 0n || !repo) return;
    const own = await statusOf(ground, tx, { ...row, stage });
    // A commit that is on another branch too may have a run there, which a cancelled one must not hide.
    const other = own.isCancelled ? await standIn(tx, row) : undefined;
    await setStatus(ground, tx, repo, other ? (await statusOf(ground, tx, other)).status : own.status, row.rank);
  });
}

function standIn({ query }: Tx, { repo, commit_id, action }: WorkflowRunRow): Promise<WorkflowRunRow | undefined> {
  return query
    .selectFrom('kiln_workflow_runs as run')
    .innerJoin('kiln_builds as build', 'build.id', 'run.id')
    .selectAll('run')
    .where('repo', '=', repo)
    .where('commit_id', '=', commit_id)
    .where('action', '=', action)
    .where(sql<boolean>`coalesce(outcome, '') != 'cancelled'`)
    .orderBy('rank', 'desc')
    .limit(1)
    .executeTakeFirst();
}

async function statusOf(
  { clock }: WorkflowsGround,
  { query }: Tx,
  { id, commit_id, action, rank, stage, isOvertaken }: WorkflowRunRow & { isOvertaken?: number },
): Promise<{ status: Status; isCancelled: boolean }> {
  const build = await query.selectFrom('kiln_builds').selectAll().where('id', '=', id).executeTakeFirst();
  const verdict =
    stage === 'over'
      ? verdictOf(build && viewOf(build, clock.now()), Boolean(isOvertaken))
      : { state: 'pending' as const, description: stage === 'queued' ? 'Queued' : 'Running' };
  return {
    status: { commit_id, context: action, rank, path: runPath(id), ...verdict },
    isCancelled: build?.outcome === 'cancelled',
  };
}

function verdictOf(build: BuildView | undefined, isOvertaken: boolean): Pick<Status, 'state' | 'description'> {
  if (!build) return { state: 'error', description: 'The run is no longer kept' };
  const { exit = '', failure } = build.facts;
  const time = formatDuration(Math.max(SECOND, Math.round(build.durationMs / SECOND) * SECOND));
  if (build.state === 'succeeded') return { state: 'success', description: `Passed in ${time}` };
  if (build.state === 'cancelled')
    return { state: 'error', description: isOvertaken ? 'Cancelled by a newer run' : 'Cancelled' };
  if (!failure) return { state: 'failure', description: `Failed with exit code ${exit} after ${time}` };
  return { state: OWN_FAULTS.includes(exit) ? 'failure' : 'error', description: failure.split('\n', 1)[0] ?? '' };
}
