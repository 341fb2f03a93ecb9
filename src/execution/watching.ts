import { Code, KilnError } from '../core/errors.ts';
import { SECOND } from '../core/units.ts';
import { Wakeup } from '../core/wakeup.ts';
import type { OperationRecord } from './operation-record.ts';
import { getOperation } from './operations.ts';
import { type Scheduler, topics } from './scheduler.ts';

/** Proxies close a stream that is silent for a minute, and so does Bazel with `--remote_execution_keepalive`. */
const QUIET_UPDATE_INTERVAL = 15 * SECOND;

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
  const { db, clock, stopping } = scheduler;
  const deadline = clock.now() + timeoutMs;
  const first = await getOperation(scheduler, name);
  if (first.response) return yield first;

  const news = new Wakeup();
  using _changes = db.subscribe(topics.job(first.job_id), news.ring);
  using _stop = news.ringOn(stopping);
  for (;;) {
    const record = await getOperation(scheduler, name);
    yield record;
    if (record.response || clock.now() >= deadline) return;
    if (stopping.aborted) throw new KilnError(Code.UNAVAILABLE, 'the server is stopping; resume with WaitExecution');
    await news.wait(clock, Math.min(QUIET_UPDATE_INTERVAL, deadline - clock.now()), signal);
    signal.throwIfAborted();
  }
}
