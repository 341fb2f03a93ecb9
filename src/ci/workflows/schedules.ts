import { type Chore, newChore } from './chores.ts';
import { nextTime } from './file/crons.ts';
import type { WorkflowsGround } from './ground.ts';
import type { Reading } from './reading.ts';
import type { Repo } from './repos.ts';
import { NEVER, type Tx } from './tables.ts';
import type { Trigger } from './triggers.ts';

/** Called whenever the tip of the default branch has been read. What was due stays due. */
export async function noteCrons(
  { clock }: WorkflowsGround,
  tx: Tx,
  { id }: Repo,
  { actions, seenAt }: Reading,
): Promise<void> {
  const earlier = await tx
    .lock(tx.query.selectFrom('kiln_schedules').selectAll().where('id', '=', id))
    .executeTakeFirst();
  if (earlier && earlier.seen_at > seenAt) return;
  const crons = [...new Set(actions.flatMap(({ triggers }) => triggers.schedule?.crons ?? []))];
  const since = earlier && earlier.due_at <= clock.now() ? earlier.since : clock.now();
  const changes = { crons: JSON.stringify(crons), since, seen_at: seenAt, due_at: firstAfter(crons, since) };
  await tx.query
    .insertInto('kiln_schedules')
    .values({ ...newChore(id, id, NEVER), ...changes })
    .onConflict((conflict) => conflict.column('id').doUpdateSet(changes))
    .execute();
}

/** Times that passed while no server ran fire once, together. An event's key is its time, so none fires twice. */
export function fireSchedules(
  { db, repos, clock }: WorkflowsGround,
  note: (tx: Tx, repo: Repo, key: string, trigger: Trigger) => Promise<unknown>,
): Chore<'kiln_schedules'> {
  return {
    table: 'kiln_schedules',
    what: 'fire a schedule',
    async perform({ id }) {
      const repo = await repos.withId(id);
      await db.transaction(async (tx) => {
        const row = await tx
          .lock(tx.query.selectFrom('kiln_schedules').selectAll().where('id', '=', id))
          .executeTakeFirst();
        if (!row) return;
        const [all, now] = [JSON.parse(row.crons) as string[], clock.now()];
        const crons = all.filter((cron) => firstAfter([cron], row.since) <= now);
        const trigger: Trigger = { kind: 'schedule', commit: '', branch: repo.default_branch, crons };
        if (crons.length > 0) await note(tx, repo, `schedule ${firstAfter(crons, row.since)}`, trigger);
        const since = Math.max(now, row.since);
        await tx.query
          .updateTable('kiln_schedules')
          .set({ since, due_at: firstAfter(all, since) })
          .where('id', '=', id)
          .execute();
      });
    },
  };
}

function firstAfter(crons: readonly string[], after: number): number {
  return Math.min(NEVER, ...crons.map((cron) => nextTime(cron, after) ?? NEVER));
}
