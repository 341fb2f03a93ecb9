import { randomUUID } from 'node:crypto';
import { sql } from 'kysely';
import { NEVER_DUE } from '../../ci/workflows/tables.ts';
import { encodeEnding } from '../../execution/scheduler/ending.ts';
import { Code } from '../../lib/errors.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import type { StoredQuery } from './tables.ts';

/*
 * The work that was unfinished at a backup has most likely been done since. Doing it again could deploy an old commit,
 * or put an old status on one.
 */

const REASON = 'the server was restored from a backup in which this had not finished';

/** Fails the queued and running jobs, and with them their runs. Returns their number. */
export async function endStaleJobs(query: StoredQuery, now: number): Promise<number> {
  const { response } = encodeEnding({ status: { code: Code.ABORTED, message: REASON } });
  const ending = { stage: Stage.COMPLETED, completed_at: now, due_at: null, response, response_bytes: response.length };
  const { numUpdatedRows } = await query
    .updateTable('kiln_jobs')
    .set({ ...ending, merge_key: null, session_id: null, lease_state: null, progress: null })
    .where('stage', '!=', Stage.COMPLETED)
    .executeTakeFirstOrThrow();
  // A worker whose session is gone starts a new one.
  await query.deleteFrom('kiln_sessions').execute();
  return Number(numUpdatedRows);
}

/** Keeps a request from sharing the result of a finished job, which no purge would hide. */
export async function unshareFinishedJobs(query: StoredQuery): Promise<void> {
  const shared = query.updateTable('kiln_jobs').where('merge_key', 'is not', null);
  await shared.set({ merge_key: null }).where('stage', '=', Stage.COMPLETED).execute();
}

/** Drops the events that wait to start runs, the runs that wait to be queued, and the statuses that wait to be posted. */
export async function dropStaleWorkflowTasks(query: StoredQuery): Promise<void> {
  const done = { due_at: NEVER_DUE };
  const isWaiting = sql<boolean>`due_at < ${NEVER_DUE}`;
  await query
    .updateTable('kiln_repo_events')
    .set({ ...done, note: `skipped: ${REASON}` })
    .where(isWaiting)
    .execute();
  await query.updateTable('kiln_statuses').set(done).where(isWaiting).execute();
  // A run that counts as over posts no status when it fails.
  const over = { ...done, stage: 'over', issued: new Uint8Array(0) } as const;
  await query.updateTable('kiln_workflow_runs').set(over).where('stage', '!=', 'over').execute();
  // A runner's workspaces may hold secrets that were set after the backup, which later runs would not know to mask.
  for (const { id } of await query.selectFrom('kiln_repos').select('id').execute())
    await query.updateTable('kiln_repos').set({ epoch: randomUUID() }).where('id', '=', id).execute();
}
