import { create, fromBinary, type MessageInitShape } from '@bufbuild/protobuf';
import { timestampMs } from '@bufbuild/protobuf/wkt';
import { computeFactColumns, lockBuild } from '../../builds/build-queries.ts';
import { endHeldOutput } from '../../builds/events/held-output.ts';
import { redactText } from '../../builds/events/redact.ts';
import { setLastSeen } from '../../builds/events/stream-state.ts';
import { type RunRow, toStorableText } from '../../builds/tables.ts';
import type { BuildFacts, FileRef } from '../../builds/views.ts';
import { CANCELLED_STATUS } from '../../execution/scheduler/ending.ts';
import type { OperationRecord } from '../../execution/scheduler/operation-record.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { Code, errorMessage, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { MINUTE, SECOND } from '../../lib/units.ts';
import { ExecuteResponseSchema } from '../../protocol/proto/reapi.ts';
import { type RunsDeps, servesInstance } from './deps.ts';

/*
 * Ends CI runs. The scheduler's job is the source of truth for a run's state, whether it finishes, is cancelled or
 * expires. This module copies the job's outcome to the run's row, and to the build with the same id, through which the
 * web UI shows the run.
 */

const SWEEP_INTERVAL_MS = 5 * SECOND;
const RUNS_PER_SWEEP = 1000;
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
  { build, instance, action }: RunRow,
): Promise<OperationRecord | undefined> {
  // A pool is an instance's job queue and workers. The lookup throws for an instance that this server does not serve.
  const pool = tryOrError(() => pools(instance));
  if (pool instanceof KilnError) return undefined;
  return pool.scheduler.store.findOperation({ instance, action, operation: '', invocation: build });
}

/** Ends the run if its job has finished or is lost. Returns whether the run is over. */
export async function reconcileRun(deps: RunsDeps, run: RunRow): Promise<boolean> {
  if (run.ended || !servesInstance(deps, run.instance)) return run.ended === 1;
  const operation = await findRunOperation(deps, run);
  if (operation?.response) {
    await endRun(deps, run, fromBinary(ExecuteResponseSchema, operation.response));
    return true;
  }
  // A run with no job may be about to get one: it is queued just after it is recorded, or when a server next starts.
  // It counts as lost only a minute after the later of the two.
  if (operation || Math.max(run.created_at, deps.startedAt) > deps.builds.deps.clock.now() - MINUTE) return false;
  await endRun(deps, run, { status: { code: Code.ABORTED, message: "the run's job is no longer in the queue" } });
  return true;
}

/** Cancels a run, if this server serves its instance. A run that is already over keeps its outcome. */
export async function cancelRun(deps: RunsDeps, run: RunRow): Promise<void> {
  const operation = await findRunOperation(deps, run);
  if (!servesInstance(deps, run.instance)) return;
  if (!operation) return endRun(deps, run, { status: CANCELLED_STATUS });
  await deps.pools(run.instance).scheduler.store.cancelOperations([operation]);
  await reconcileRun(deps, run);
}

/** Records a run's outcome and artifacts on its build. It has no effect on a run that has already ended. */
export async function endRun(
  { builds: { deps } }: RunsDeps,
  { build: id, instance }: RunRow,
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

/**
 * Reconciles the unfinished runs periodically, until disposed. It also updates the last-seen time of those still in
 * progress, so that a silent run is not shown as disconnected.
 */
export function startRunReconciler(deps: RunsDeps): AsyncDisposable {
  const buildsDeps = deps.builds.deps;
  const { db, clock, telemetry, stopping } = buildsDeps;
  const sweep = async (): Promise<void> => {
    const unfinished = db.query
      .selectFrom('kiln_runs')
      .selectAll()
      .where('ended', '=', 0)
      .orderBy('created_at')
      .limit(RUNS_PER_SWEEP);
    const alive: string[] = [];
    for (const run of await unfinished.execute()) {
      if (servesInstance(deps, run.instance) && !(await reconcileRun(deps, run))) alive.push(run.build);
    }
    await setLastSeen(buildsDeps, alive, clock.now());
  };
  const onError = (error: unknown): void => {
    if (!stopping.aborted) telemetry.log.error(`cannot update the state of runs: ${errorMessage(error)}`);
  };
  return runPeriodically(sweep, { clock, intervalMs: SWEEP_INTERVAL_MS, onError });
}
