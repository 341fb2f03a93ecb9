import type { JobOutcome } from '../ending.ts';
import type { Job } from '../tables.ts';

/**
 * Something that a committed transaction did. Metrics, the log and log streams are updated from these events, because a
 * transaction may be rolled back or run twice.
 */
export type JobEvent =
  /** A job got its first lease. */
  | { readonly type: 'started'; readonly waitMs: number }
  /** `runMs` is absent if the job was not running. */
  | { readonly type: 'finished'; readonly outcome: JobOutcome; readonly runMs?: number }
  | { readonly type: 'leaseFailed'; readonly job: Pick<Job, 'id' | 'worker' | 'attempts'>; readonly reason: string }
  /** A lease that had log streams has ended. */
  | { readonly type: 'logsEnded'; readonly job: Pick<Job, 'id' | 'instance' | 'logs'> }
  | { readonly type: 'sessionExpired'; readonly worker: string; readonly reason: string };
