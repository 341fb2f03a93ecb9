import { Code, KilnError, quote } from '../../../lib/errors.ts';
import { schedulerTopics } from '../topics.ts';
import type { JobStoreDeps, JobStoreTx } from './deps.ts';

/*
 * A drained worker finishes its jobs, and is leased no more. A drain belongs to a worker's name, and is kept in
 * `kiln_drains`. Each session has a copy in its `drained` column, so that leasing a job needs no further read.
 */

/** An autoscaler may drain every worker before deleting it, so only the latest drains of absent workers are kept. */
const MAX_ABSENT_DRAINS = 1000;

/** Throws NOT_FOUND for an unknown name, which is most likely mistyped. Draining a worker again changes nothing. */
export async function drainWorker(deps: JobStoreDeps, tx: JobStoreTx, name: string, caller: string): Promise<void> {
  const { pool, clock } = deps;
  const hasSession = await markSessions(deps, tx, name, 1);
  if (await isDrained(deps, tx, name)) return;
  if (!hasSession) throw unknownWorkerError(name);
  const drain = { pool, bot_id: name, drained_by: caller, drained_at: clock.now() };
  await tx.query.insertInto('kiln_drains').values(drain).execute();
  await forgetOldDrains(deps, tx);
}

/** Lets a worker take jobs again. Throws NOT_FOUND for an unknown name. */
export async function undrainWorker(deps: JobStoreDeps, tx: JobStoreTx, name: string): Promise<void> {
  const hasSession = await markSessions(deps, tx, name, 0);
  if (!hasSession && !(await isDrained(deps, tx, name))) throw unknownWorkerError(name);
  await tx.query.deleteFrom('kiln_drains').where('pool', '=', deps.pool).where('bot_id', '=', name).execute();
}

export async function isDrained({ pool }: JobStoreDeps, tx: JobStoreTx, name: string): Promise<boolean> {
  const drains = tx.query.selectFrom('kiln_drains').select('bot_id').where('pool', '=', pool);
  return (await drains.where('bot_id', '=', name).executeTakeFirst()) !== undefined;
}

export function unknownWorkerError(name: string): KilnError {
  return new KilnError(
    Code.NOT_FOUND,
    `no worker named ${quote(name)} is connected or drained; see the names with kiln worker list`,
  );
}

/** Updates a worker's sessions and wakes their long polls. Returns whether it has any, even one that has just closed. */
async function markSessions({ pool }: JobStoreDeps, tx: JobStoreTx, name: string, drained: 0 | 1): Promise<boolean> {
  // PostgreSQL rejects text that contains a NUL, and no worker has such a name.
  if (name.includes('\0')) throw unknownWorkerError(name);
  // `openBotSession` takes the same lock, so a session that is opening cannot miss the change.
  await tx.lockName(`bot ${name}`);
  const sessions = await tx.query
    .updateTable('kiln_sessions')
    .set({ drained })
    .where('pool', '=', pool)
    .where('bot_id', '=', name)
    .returning('id')
    .execute();
  for (const { id } of sessions) tx.notify(schedulerTopics.session(id));
  tx.notify(schedulerTopics.bots(pool));
  return sessions.length > 0;
}

async function forgetOldDrains({ pool }: JobStoreDeps, { query }: JobStoreTx): Promise<void> {
  const present = query.selectFrom('kiln_sessions').select('bot_id').where('pool', '=', pool);
  const latestAbsent = query
    .selectFrom('kiln_drains')
    .select('bot_id')
    .where('pool', '=', pool)
    .where('bot_id', 'not in', present)
    .orderBy('drained_at', 'desc')
    .limit(MAX_ABSENT_DRAINS);
  await query
    .deleteFrom('kiln_drains')
    .where('pool', '=', pool)
    .where('bot_id', 'not in', present)
    .where('bot_id', 'not in', latestAbsent)
    .execute();
}
