import type { ExecutionTimes } from '../../cache/services/request-observer.ts';

/*
 * The journal and the compacted log both store an execution's times as one text: `QUEUED,FETCH,RUN,UPLOAD,WORKER`, in
 * milliseconds. `WORKER` is empty if no worker took the action. Most requests are not executions, so a column for each
 * number would mostly hold zeros.
 */

export function formatExecutionTimes(times: ExecutionTimes): string {
  return `${times.queuedMs},${times.inputFetchMs},${times.runMs},${times.outputUploadMs},${times.workerMs ?? ''}`;
}

/** Returns undefined for the empty text, which is that of any request that was not a queued execution. */
export function parseExecutionTimes(text: string): ExecutionTimes | undefined {
  if (text === '') return undefined;
  const [queued, inputFetch, run, outputUpload, worker] = text.split(',');
  return {
    queuedMs: Number(queued),
    inputFetchMs: Number(inputFetch),
    runMs: Number(run),
    outputUploadMs: Number(outputUpload),
    workerMs: worker ? Number(worker) : undefined,
  };
}
