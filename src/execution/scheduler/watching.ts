import { isDeepStrictEqual } from 'node:util';
import { Wakeup } from '../../lib/async/wakeup.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import type { OperationRecord } from './operation-record.ts';
import { getOperation } from './operations.ts';
import { type Scheduler, topics } from './scheduler.ts';

export interface WatchOptions {
  signal: AbortSignal;
  /** The watch ends after this long, even if the operation has not. */
  timeoutMs?: number;
}

/** An operation now, after each change, and at intervals when there is none, until it is done. */
export async function* watchOperation(
  scheduler: Scheduler,
  name: string,
  { signal, timeoutMs = Number.POSITIVE_INFINITY }: WatchOptions,
): AsyncGenerator<OperationRecord> {
  const { db, clock, policy, stopping } = scheduler;
  const deadline = clock.now() + timeoutMs;
  const first = await getOperation(scheduler, name);
  if (first.response) return yield first;

  const news = new Wakeup();
  using _changes = db.subscribe(topics.job(first.job_id), news.ring);
  using _stop = news.ringOn(stopping);
  let sent: OperationRecord | undefined;
  let dueAt = 0;
  for (;;) {
    const record = await getOperation(scheduler, name);
    const isLast = record.response !== null || clock.now() >= deadline;
    // A notification only says that something may have changed.
    if (isLast || clock.now() >= dueAt || !isDeepStrictEqual(record, sent)) {
      sent = record;
      dueAt = clock.now() + policy.quietUpdateMs;
      yield record;
    }
    if (isLast) return;
    if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping; resume with WaitExecution');
    await news.wait(clock, Math.min(dueAt, deadline) - clock.now(), signal);
    signal.throwIfAborted();
  }
}
