import { isDeepStrictEqual } from 'node:util';
import { Notifier } from '../../lib/async/notifier.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { type SchedulerDeps, schedulerTopics } from './deps.ts';
import type { OperationRecord } from './operation-record.ts';
import { getOperation } from './operations.ts';

export interface WatchOperationOptions {
  signal: AbortSignal;
  /** The watch ends after this long, even if the operation is not done. */
  timeoutMs?: number;
}

/**
 * Yields an operation's state immediately, after each change, and periodically while nothing changes, until it is done.
 * Throws NOT_FOUND if the operation does not exist or is deleted, and UNAVAILABLE if the server stops.
 */
export async function* watchOperation(
  deps: SchedulerDeps,
  name: string,
  { signal, timeoutMs = Number.POSITIVE_INFINITY }: WatchOperationOptions,
): AsyncGenerator<OperationRecord> {
  const { db, clock, policy, stopping } = deps;
  const deadline = clock.now() + timeoutMs;
  const first = await getOperation(deps, name);
  if (first.response) {
    yield first;
    return;
  }

  const notifier = new Notifier();
  // An operation's state is that of the job that runs its action, so its changes are announced under the job's id.
  using _changes = db.subscribe(schedulerTopics.job(first.job_id), notifier.notify);
  using _stop = notifier.notifyOnAbort(stopping);
  let lastSent: OperationRecord | undefined;
  let nextUpdateAt = 0;
  for (;;) {
    const record = await getOperation(deps, name);
    const isLast = record.response !== null || clock.now() >= deadline;
    // A notification means only that something may have changed, so compare before sending.
    if (isLast || clock.now() >= nextUpdateAt || !isDeepStrictEqual(record, lastSent)) {
      lastSent = record;
      nextUpdateAt = clock.now() + policy.quietUpdateMs;
      yield record;
    }
    if (isLast) return;
    if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping; resume with WaitExecution');
    await notifier.wait(clock, Math.min(nextUpdateAt, deadline) - clock.now(), signal);
    signal.throwIfAborted();
  }
}
