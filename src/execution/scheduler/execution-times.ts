import { type Timestamp, timestampMs } from '@bufbuild/protobuf/wkt';
import type { ExecutionTimes } from '../../cache/services/request-observer.ts';
import type { ExecutedActionMetadata } from '../../protocol/proto/reapi.ts';
import type { Job } from './tables.ts';

/** When a call began and ended, by the server's clock. */
interface CallPeriod {
  readonly start: number;
  readonly end: number;
}

/**
 * Divides the time that one call waited for a job. A call may join a job that is already queued or running, so only what
 * happened during the call counts. A worker's clock may differ from the server's, so only the lengths of its phases are
 * taken from `metadata`. If it gives no times for the run, all of the worker's time counts as running.
 */
export function measureExecution(
  { queued_at: queuedAt, started_at: startedAt }: Pick<Job, 'queued_at' | 'started_at'>,
  call: CallPeriod,
  metadata?: ExecutedActionMetadata,
): ExecutionTimes {
  const clip = (start: number, end: number): number =>
    Math.round(Math.max(0, Math.min(end, call.end) - Math.max(start, call.start)));
  const queuedMs = clip(queuedAt, startedAt ?? call.end);
  if (startedAt === null) return { queuedMs, inputFetchMs: 0, runMs: 0, outputUploadMs: 0 };
  const workerMs = clip(startedAt, call.end);
  const run = subtract(metadata?.executionCompletedTimestamp, metadata?.executionStartTimestamp);
  if (run === undefined) return { queuedMs, inputFetchMs: 0, runMs: workerMs, outputUploadMs: 0, workerMs };
  const fetch = subtract(metadata?.inputFetchCompletedTimestamp, metadata?.inputFetchStartTimestamp) ?? 0;
  const upload = subtract(metadata?.outputUploadCompletedTimestamp, metadata?.outputUploadStartTimestamp) ?? 0;
  const runStart = startedAt + fetch;
  const runEnd = runStart + run;
  return {
    queuedMs,
    inputFetchMs: clip(startedAt, runStart),
    runMs: clip(runStart, runEnd),
    outputUploadMs: clip(runEnd, runEnd + upload),
    workerMs,
  };
}

function subtract(end: Timestamp | undefined, start: Timestamp | undefined): number | undefined {
  return end && start && Math.max(0, timestampMs(end) - timestampMs(start));
}
