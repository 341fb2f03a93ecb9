import { isDeepStrictEqual } from 'node:util';
import { Notifier } from '../../lib/async/notifier.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { type SchedulerDeps, schedulerTopics } from './deps.ts';
import type { OperationRecord } from './operation-record.ts';
import { getOperation } from './operations.ts';

export interface WatchOperationOptions {
  signal: AbortSignal;
  /** The watch ends after this long, even if the operation has not. */
  timeoutMs?: number;
}

/** An operation now, after each change, and at intervals when there is none, until it is done. */
export async function* watchOperation(
  deps: SchedulerDeps,
  name: string,
  { signal, timeoutMs = Number.POSITIVE_INFINITY }: WatchOperationOptions,
): AsyncGenerator<OperationRecord> {
  const { db, clock, policy, stopping } = deps;
  const deadline = clock.now() + timeoutMs;
  const first = await getOperation(deps, name);
  if (first.response) return yield first;

  const notifier = new Notifier();
  using _changes = db.subscribe(schedulerTopics.job(first.job_id), notifier.notify);
  using _stop = notifier.notifyOnAbort(stopping);
  let lastSent: OperationRecord | undefined;
  let nextUpdateAt = 0;
  for (;;) {
    const record = await getOperation(deps, name);
    const isLast = record.response !== null || clock.now() >= deadline;
    // A notification only says that something may have changed.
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
