import { Code, KilnError, quote } from '../../lib/errors.ts';
import { ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { parseScopedName } from '../../protocol/resource-name.ts';
import { type SchedulerDeps, schedulerTopics } from './deps.ts';
import { finishJob, lockJob } from './jobs.ts';
import { CANCELLED_RESPONSE, loadOperations, type OperationRecord } from './operation-record.ts';

/** Loads the operation named `INSTANCE/ID`, or throws NOT_FOUND. */
export async function getOperation(deps: SchedulerDeps, name: string): Promise<OperationRecord> {
  const { instance, id } = parseScopedName(name, 'name');
  // PostgreSQL rejects text that contains a NUL, and no operation has such an id.
  const [record] = id.includes('\0') ? [] : await loadOperations(deps, [id]);
  if (record?.instance !== instance) throw new KilnError(Code.NOT_FOUND, `there is no operation ${quote(name)}`);
  return record;
}

/**
 * Cancels an operation. Identical requests share one job, which runs the action, so the job is cancelled only if no
 * other operation is waiting for it.
 */
export async function cancelOperation(deps: SchedulerDeps, name: string): Promise<void> {
  const { id, job_id } = await getOperation(deps, name);
  await deps.db.transaction(async (tx) => {
    const job = await lockJob(tx, job_id);
    if (!job || job.stage === Stage.COMPLETED) return;
    await tx.query
      .updateTable('kiln_operations')
      .set({ cancelled_at: deps.clock.now() })
      .where('id', '=', id)
      .where('cancelled_at', 'is', null)
      .execute();
    // This wakes the calls that are watching the job, so that they see the change.
    tx.notify(schedulerTopics.job(job.id));
    const other = await tx.query
      .selectFrom('kiln_operations')
      .select('id')
      .where('job_id', '=', job.id)
      .where('cancelled_at', 'is', null)
      .limit(1)
      .executeTakeFirst();
    if (!other) await finishJob(deps, tx, job, CANCELLED_RESPONSE);
  });
}

/** Deletes an operation. As the Operations API specifies, this does not cancel its job. */
export async function deleteOperation(deps: SchedulerDeps, name: string): Promise<void> {
  const { id, job_id } = await getOperation(deps, name);
  await deps.db.transaction(async (tx) => {
    await tx.query.deleteFrom('kiln_operations').where('id', '=', id).execute();
    tx.notify(schedulerTopics.job(job_id));
  });
}
