import { sql } from 'kysely';
import { viewOf } from '../builds/catalog.ts';
import type { BuildView } from '../builds/views.ts';
import { Code, KilnError, messageOf } from '../core/errors.ts';
import { formatDuration, SECOND } from '../core/units.ts';
import { cancelRun, endRun, jobOf, settleRun } from '../runs/endings.ts';
import { findRun } from '../runs/ground.ts';
import { queueRun } from '../runs/starting.ts';
import type { Chore } from './chores.ts';
import type { WorkflowsGround } from './ground.ts';
import { runPath, type Status, setStatus } from './statuses.ts';
import { NEVER, type WorkflowRunRow } from './tables.ts';

/* A recorded run's way through the queue, and into its commit's status. Every step may be taken again, by any server. */

const RUNS_PER_PASS = 1000;
/** A run that ends with another code failed for no fault of its commit. */
const OWN_FAULTS = [Code.INVALID_ARGUMENT, Code.FAILED_PRECONDITION, Code.DEADLINE_EXCEEDED].map((code) => Code[code]);

/** The queue may be in another database, so this cannot be part of the transaction that records a run. */
export function queueRuns({ db, runs }: WorkflowsGround): Chore<'kiln_workflow_runs'> {
  return {
    table: 'kiln_workflow_runs',
    what: "queue a workflow's run",
    async perform({ id, refusal, starter }) {
      const run = await findRun(runs, id);
      if (run && refusal)
        await endRun(runs, run, { status: new KilnError(Code.FAILED_PRECONDITION, refusal).toStatus() });
      else if (run && !run.ended && !(await jobOf(runs, run))) await queueRun(runs, run, JSON.parse(starter));
      await db.transaction(({ query }) =>
        query.updateTable('kiln_workflow_runs').set({ due_at: NEVER }).where('id', '=', id).execute(),
      );
    },
  };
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
  const { db, runs, repos, clock } = ground;
  const run = await findRun(runs, row.id);
  if (run && row.isOvertaken) await cancelRun(runs, run);
  const stage = !run || (await settleRun(runs, run)) ? 'over' : run.attempt > 0 ? 'running' : 'queued';
  if (stage === row.stage) return;
  const build = await db.query.selectFrom('kiln_builds').selectAll().where('id', '=', row.id).executeTakeFirst();
  const verdict =
    stage === 'over'
      ? verdictOf(build && viewOf(build, clock.now()), row)
      : { state: 'pending' as const, description: 'Running' };
  const [repo] = await repos.where('id', row.repo);
  await db.transaction(async (tx) => {
    const { numUpdatedRows } = await tx.query
      .updateTable('kiln_workflow_runs')
      .set({ stage, ...(stage === 'over' && { issued: new Uint8Array(0) }) })
      .where('id', '=', row.id)
      .where('stage', '=', row.stage)
      .executeTakeFirst();
    const status = { commit_id: row.commit_id, context: row.action, rank: row.rank, path: runPath(row.id) };
    if (numUpdatedRows > 0 && repo) await setStatus(ground, tx, repo, { ...status, ...verdict });
  });
}

function verdictOf(
  build: BuildView | undefined,
  { isOvertaken }: { isOvertaken: number },
): Pick<Status, 'state' | 'description'> {
  if (!build) return { state: 'error', description: 'The run is no longer kept' };
  const { exit = '', failure } = build.facts;
  const time = formatDuration(Math.max(SECOND, Math.round(build.durationMs / SECOND) * SECOND));
  if (build.state === 'succeeded') return { state: 'success', description: `Passed in ${time}` };
  if (build.state === 'cancelled')
    return { state: 'error', description: isOvertaken ? 'Cancelled by a newer run' : 'Cancelled' };
  if (!failure) return { state: 'failure', description: `Failed with exit code ${exit} after ${time}` };
  return { state: OWN_FAULTS.includes(exit) ? 'failure' : 'error', description: failure.split('\n', 1)[0] ?? '' };
}
