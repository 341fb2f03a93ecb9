import { sleep } from '../../lib/async/notifier.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { isServerBusyError } from '../../protocol/wire/messages.ts';

export interface RetryPolicy {
  /** Tries after the first. */
  readonly retries: number;
  /** The same for a wait that has been answered once: its work goes on, and a restart of the server is worth sitting out. */
  readonly resumeRetries?: number;
  readonly maxBackoffMs: number;
  readonly clock: Clock;
}

const FIRST_BACKOFF_MS = 100;

/** Whether the same call may well succeed later. */
function isTransient(error: unknown): boolean {
  return hasCode(error, Code.UNAVAILABLE, Code.ABORTED, Code.DEADLINE_EXCEEDED) || isServerBusyError(error);
}

export function toResumePolicy(policy: RetryPolicy): RetryPolicy {
  return { ...policy, retries: policy.resumeRetries ?? policy.retries };
}

/** Doubles with each failure, and is spread out so that a fleet does not come back in step. */
export function computeBackoffMs(failures: number, maxMs: number): number {
  return Math.min(maxMs, FIRST_BACKOFF_MS * 2 ** failures) * (0.5 + Math.random() / 2);
}

/** Waits before another try, or throws `error` if there is to be none. `failures` counts those before this one. */
export async function backOffOrThrow(
  error: unknown,
  failures: number,
  policy: RetryPolicy,
  signal?: AbortSignal,
): Promise<void> {
  if (signal?.aborted || !isTransient(error) || failures >= policy.retries) throw error;
  await sleep(policy.clock, computeBackoffMs(failures, policy.maxBackoffMs), signal);
  signal?.throwIfAborted();
}

export async function withRetries<T>(
  policy: RetryPolicy,
  signal: AbortSignal | undefined,
  call: () => Promise<T>,
): Promise<T> {
  for (let failures = 0; ; failures++) {
    try {
      return await call();
    } catch (error) {
      await backOffOrThrow(error, failures, policy, signal);
    }
  }
}
