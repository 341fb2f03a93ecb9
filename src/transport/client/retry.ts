import { sleep } from '../../lib/async/notifier.ts';
import type { Clock } from '../../lib/clock.ts';
import { Code, hasCode } from '../../lib/errors.ts';
import { isServerBusyError } from '../../protocol/status.ts';

/** Says how many times a call is retried after a transient failure, and how long to back off. */
export interface RetryPolicy {
  /** The number of attempts after the first. */
  readonly retries: number;
  /**
   * The number of retries for a stream that has already had a response, such as a wait for an operation. The work
   * continues on the server, so it is worth waiting out a server restart. The default is `retries`.
   */
  readonly resumeRetries?: number;
  readonly maxBackoffMs: number;
  readonly clock: Clock;
}

const FIRST_BACKOFF_MS = 100;

/** Whether the same call is likely to succeed later. */
function isTransient(error: unknown): boolean {
  return hasCode(error, Code.UNAVAILABLE, Code.ABORTED, Code.DEADLINE_EXCEEDED) || isServerBusyError(error);
}

/** Returns the policy for reconnecting a stream that has already had a response. */
export function toResumePolicy(policy: RetryPolicy): RetryPolicy {
  return { ...policy, retries: policy.resumeRetries ?? policy.retries };
}

/** Returns an exponential backoff with jitter, so that a fleet of clients does not retry in lockstep. */
export function computeBackoffMs(failures: number, maxMs: number): number {
  return Math.min(maxMs, FIRST_BACKOFF_MS * 2 ** failures) * (0.5 + Math.random() / 2);
}

/**
 * Waits before the next attempt. Throws `error` instead if it is not transient, the retries are used up or `signal` has
 * aborted. `failures` is the number of failures before this one.
 */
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
