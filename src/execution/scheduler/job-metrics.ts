import { Code } from '../../lib/errors.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import type { ExecuteResponse } from '../../protocol/proto/reapi.ts';
import type { Job } from './tables.ts';

/** The upper bounds of the histograms' buckets, in milliseconds. */
const BUCKET_BOUNDS = [10, 50, 250, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR];

/**
 * Records the state changes of jobs (queued or running actions) that this process makes. Each replica counts only its
 * own. The label `pool` names the job's queue.
 */
export interface JobMetrics {
  /** Takes the job as it was before the lease, so `attempts` is 0 for its first. */
  recordLease(job: Job, now: number): void;
  recordFailedLease(job: Job): void;
  recordFinish(job: Job, response: ExecuteResponse, now: number): void;
}

export function createJobMetrics(metrics: Metrics): JobMetrics {
  const labels = ['pool'] as const;
  const observeWaitTime = metrics.timer(
    { name: 'kiln_job_wait_seconds', help: 'Time from queueing a job until its first lease.', labels },
    BUCKET_BOUNDS,
  );
  const observeRunTime = metrics.timer(
    { name: 'kiln_job_run_seconds', help: "Time from a job's last lease until it finished.", labels },
    BUCKET_BOUNDS,
  );
  const failedLeases = metrics.counter({
    name: 'kiln_job_failed_leases_total',
    help: 'Leases that ended without a usable result, because the worker failed or was lost.',
    labels,
  });
  const finishes = metrics.counter({
    name: 'kiln_jobs_finished_total',
    help: 'Finished jobs, by outcome: success, failure (a non-zero exit code), cancelled or error.',
    labels: ['pool', 'outcome'],
  });
  return {
    recordLease({ pool, attempts, queued_at }, now) {
      if (attempts === 0) observeWaitTime({ pool }, now - queued_at);
    },
    recordFailedLease: ({ pool }) => failedLeases.inc({ pool }),
    recordFinish({ pool, started_at }, response, now) {
      if (started_at !== null) observeRunTime({ pool }, now - started_at);
      finishes.inc({ pool, outcome: classifyOutcome(response) });
    },
  };
}

function classifyOutcome({ status, result }: ExecuteResponse): string {
  if (status?.code) return status.code === Code.CANCELLED ? 'cancelled' : 'error';
  return result?.exitCode === 0 ? 'success' : 'failure';
}
