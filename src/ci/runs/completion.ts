import { create, fromBinary, type MessageInitShape } from '@bufbuild/protobuf';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { computeFactColumns, lockBuild } from '../../builds/build-queries.ts';
import { endHeldOutput } from '../../builds/events/held-output.ts';
import { redactText } from '../../builds/events/redact.ts';
import { type RunRow, toStorableText } from '../../builds/tables.ts';
import type { BuildFacts, FileRef } from '../../builds/views.ts';
import { CANCELLED_STATUS } from '../../execution/scheduler/ending.ts';
import type { OperationRecord } from '../../execution/scheduler/operation-record.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MINUTE } from '../../lib/units.ts';
import { ExecuteResponseSchema, ExecutionStage_Value as Stage } from '../../protocol/proto/reapi.ts';
import { recordCancellation } from './cancellations.ts';
import { type RunsDeps, servesInstance } from './deps.ts';
import { recordRequeue } from './queue-time.ts';
import type { RunCancellation } from './views.ts';

/*
 * Ends CI runs. The scheduler's job is the source of truth for a run's state, whether it finishes, is cancelled or
 * expires. This module copies the job's outcome to the run's row, and to the build with the same id, through which the
 * web UI shows the run.
 */

/** The columns that `reconcileRun` reads. They leave out the spec, which may be large. */
export const RECONCILED_COLUMNS = [
  'build',
  'instance',
  'action',
  'created_at',
  'ended',
  'cancellation',
  'credential',
] as const;
type ReconciledRun = Pick<RunRow, (typeof RECONCILED_COLUMNS)[number]>;

const MAX_ARTIFACTS = 200;

/**
 * Returns the identity under which a run's build events are stored. A build accepts events from only one identity, and
 * no caller can have this name, so none can add events to a run.
 */
export function getRunPublisher(id: string): string {
  return `run:${id}`;
}

/** Finds a run's operation. Returns undefined if it has none, or if this server does not serve the run's instance. */
export async function findRunOperation(
  { pools }: RunsDeps,
  { build, instance, action }: ReconciledRun,
): Promise<OperationRecord | undefined> {
  // A pool is an instance's job queue and workers. The lookup throws for an instance that this server does not serve.
  const pool = tryOrError(() => pools(instance));
  if (pool instanceof KilnError) return undefined;
  return pool.scheduler.store.findOperation({ instance, action, operation: '', invocation: build });
}

/**
 * Cancels the run's job if a cancellation has been recorded, and ends the run if its job has finished or is lost.
 * Returns whether the run is over.
 */
export async function reconcileRun(deps: RunsDeps, run: ReconciledRun): Promise<boolean> {
  if (run.ended || !servesInstance(deps, run.instance)) return run.ended === 1;
  let operation = await findRunOperation(deps, run);
  if (run.cancellation && operation && !operation.response) {
    await cancelRunJob(deps, run);
    operation = await findRunOperation(deps, run);
  }
  if (operation?.response) {
    await endRun(deps, run, fromBinary(ExecuteResponseSchema, operation.response));
    return true;
  }
  if (operation?.stage === Stage.QUEUED && run.credential) await recordRequeue(deps, run);
  if (operation) return false;
  if (run.cancellation) {
    await endRun(deps, run, { status: CANCELLED_STATUS });
    // Another server may have queued the run meanwhile, and found that it had not ended.
    await cancelRunJob(deps, run);
    return true;
  }
  // A run with no job may be about to get one: it is queued just after it is recorded, or when a server next starts.
  // It counts as lost only a minute after the later of the two.
  if (Math.max(run.created_at, deps.startedAt) > deps.builds.deps.clock.now() - MINUTE) return false;
  await endRun(deps, run, { status: { code: Code.ABORTED, message: "the run's job is no longer in the queue" } });
  return true;
}

/** Cancels a run. A run that is already over keeps its outcome. */
export async function cancelRun(deps: RunsDeps, run: RunRow, cancellation: RunCancellation): Promise<void> {
  await deps.builds.deps.db.transaction((tx) => recordCancellation(tx, [run.build], cancellation));
  await reconcileRun(deps, { ...run, cancellation: JSON.stringify(cancellation) });
}

/** Cancels a run's job, if it has one that has not finished. */
export async function cancelRunJob(deps: RunsDeps, run: ReconciledRun): Promise<void> {
  const operation = await findRunOperation(deps, run);
  if (operation && !operation.response) await deps.pools(run.instance).scheduler.store.cancelOperations([operation]);
}

/** Records a run's outcome and artifacts on its build. It has no effect on a run that has already ended. */
export async function endRun(
  { builds: { deps } }: RunsDeps,
  { build: id, instance }: ReconciledRun,
  response: MessageInitShape<typeof ExecuteResponseSchema>,
): Promise<void> {
  const { status, result } = create(ExecuteResponseSchema, response);
  const { worker = '', workerCompletedTimestamp: end } = result?.executionMetadata ?? {};
  const { code = Code.OK, message = '' } = status ?? {};
  const artifacts = (result?.outputFiles ?? []).slice(0, MAX_ARTIFACTS).map(
    ({ path, digest }): FileRef => ({
      name: toStorableText(path),
      blob: { instance, digest: `${digest?.hash}/${digest?.sizeBytes}` },
    }),
  );
  await endHeldOutput(deps, id);
  return deps.db.transaction(async (tx) => {
    const now = deps.clock.now();
    const ended = await tx.query
      .updateTable('kiln_runs')
      .set({ ended: 1 })
      .where('build', '=', id)
      .where('ended', '=', 0)
      .executeTakeFirst();
    if (ended.numUpdatedRows === 0n) return;
    // The caller's name is used only if the build's row does not exist yet.
    const build = await lockBuild(tx, id, '', now);
    // A build's facts are the summary that its page shows, stored as JSON.
    const facts: BuildFacts = {
      ...JSON.parse(build.facts),
      artifacts,
      startedAt: build.created_at,
      finishedAt: end ? timestampMs(end) : now,
      host: toStorableText(worker),
      exit: code === Code.OK ? String(result?.exitCode ?? 0) : Code[code],
      failure: code === Code.CANCELLED ? '' : toStorableText(redactText(message), 8192),
    };
    const outcome = toOutcome(code, result?.exitCode);
    await tx.query
      .updateTable('kiln_builds')
      .set({ ...computeFactColumns(build, facts), outcome, active_at: now })
      .where('id', '=', id)
      .execute();
  });
}

function toOutcome(code: number, exitCode: number | undefined): 'succeeded' | 'failed' | 'cancelled' {
  if (code === Code.CANCELLED) return 'cancelled';
  return code !== Code.OK || exitCode ? 'failed' : 'succeeded';
}
