import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import type { JobEvent } from './store/events.ts';

/** The upper bounds of the histograms' buckets, in milliseconds. */
const BUCKET_BOUNDS = [10, 50, 250, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR];

/**
 * Returns a function that records the state changes of jobs (queued or running actions) that this process makes. Each
 * replica counts only its own. The label `pool` names the job's queue.
 */
export function createJobMetrics(metrics: Metrics, pool: string): (event: JobEvent) => void {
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
  return (event) => {
    if (event.type === 'started') observeWaitTime({ pool }, event.waitMs);
    if (event.type === 'leaseFailed') failedLeases.inc({ pool });
    if (event.type !== 'finished') return;
    if (event.runMs !== undefined) observeRunTime({ pool }, event.runMs);
    finishes.inc({ pool, outcome: event.outcome });
  };
}
