import { type BackgroundTask, createTaskRow } from './background-tasks.ts';
import type { WorkflowsDeps } from './deps.ts';
import { getNextCronTime } from './file/crons.ts';
import type { WorkflowAtCommit } from './load-workflow.ts';
import type { Repo } from './repos.ts';
import { NEVER_DUE, type WorkflowsTx } from './tables.ts';
import type { WorkflowTrigger } from './triggers.ts';

/**
 * Stores the cron schedules of the workflow file at the default branch's tip. A time that is already due still fires.
 * In the row, `since` is the time up to which the schedules have fired, and `seen_at` is when the tip was looked up.
 */
export async function updateSchedules(
  { clock }: WorkflowsDeps,
  tx: WorkflowsTx,
  { id }: Repo,
  { actions, seenAt }: WorkflowAtCommit,
): Promise<void> {
  const previous = await tx
    .lock(tx.query.selectFrom('kiln_schedules').selectAll().where('id', '=', id))
    .executeTakeFirst();
  // The stored schedules come from a more recent look at the branch.
  if (previous && previous.seen_at > seenAt) return;
  const crons = [...new Set(actions.flatMap(({ triggers }) => triggers.schedule?.crons ?? []))];
  const since = previous && previous.due_at <= clock.now() ? previous.since : clock.now();
  const changes = { crons: JSON.stringify(crons), since, seen_at: seenAt, due_at: getNextDueTime(crons, since) };
  await tx.query
    .insertInto('kiln_schedules')
    // A repository has one schedule row, so its id is both the task's id and the task's `repo`.
    .values({ ...createTaskRow(id, id, NEVER_DUE), ...changes })
    .onConflict((conflict) => conflict.column('id').doUpdateSet(changes))
    .execute();
}

/**
 * Returns the task that fires schedules, by passing an event to `enqueue`. Times that were missed while no server ran
 * fire together, as one event. An event's key is its scheduled time, so no time fires twice.
 */
export function createScheduleTask(
  { db, repos, clock }: WorkflowsDeps,
  enqueue: (tx: WorkflowsTx, repo: Repo, key: string, trigger: WorkflowTrigger) => Promise<unknown>,
): BackgroundTask<'kiln_schedules'> {
  return {
    table: 'kiln_schedules',
    description: 'fire a schedule',
    async perform({ id }) {
      const repo = await repos.getById(id);
      await db.transaction(async (tx) => {
        const row = await tx
          .lock(tx.query.selectFrom('kiln_schedules').selectAll().where('id', '=', id))
          .executeTakeFirst();
        if (!row) return;
        const allCrons: string[] = JSON.parse(row.crons);
        const now = clock.now();
        const crons = allCrons.filter((cron) => getNextDueTime([cron], row.since) <= now);
        // The empty commit stands for the tip of the branch.
        const trigger: WorkflowTrigger = { kind: 'schedule', commit: '', branch: repo.default_branch, crons };
        if (crons.length > 0) await enqueue(tx, repo, `schedule ${getNextDueTime(crons, row.since)}`, trigger);
        const since = Math.max(now, row.since);
        await tx.query
          .updateTable('kiln_schedules')
          .set({ since, due_at: getNextDueTime(allCrons, since) })
          .where('id', '=', id)
          .execute();
      });
    },
  };
}

function getNextDueTime(crons: readonly string[], after: number): number {
  return Math.min(NEVER_DUE, ...crons.map((cron) => getNextCronTime(cron, after) ?? NEVER_DUE));
}
