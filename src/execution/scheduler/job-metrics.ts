import { Code } from '../../lib/errors.ts';
import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { HOUR, MINUTE, SECOND } from '../../lib/units.ts';
import type { ExecuteResponse } from '../../protocol/proto/reapi.ts';
import type { Job } from './tables.ts';

const BOUNDS = [10, 50, 250, SECOND, 5 * SECOND, 15 * SECOND, MINUTE, 5 * MINUTE, 15 * MINUTE, HOUR];

/** Counts what this process does to jobs. */
export interface JobMetrics {
  leased(job: Job, now: number): void;
  retried(job: Job): void;
  finished(job: Job, response: ExecuteResponse, now: number): void;
}

export function jobMetrics(metrics: Metrics): JobMetrics {
  const labels = ['pool'] as const;
  const waits = metrics.timer(
    { name: 'kiln_job_wait_seconds', help: 'From Execute to a first lease.', labels },
    BOUNDS,
  );
  const runs = metrics.timer(
    { name: 'kiln_job_run_seconds', help: "From a job's last lease to its end.", labels },
    BOUNDS,
  );
  const retries = metrics.counter({
    name: 'kiln_job_failed_leases_total',
    help: 'Leases that came to nothing.',
    labels,
  });
  const ends = metrics.counter({
    name: 'kiln_jobs_finished_total',
    help: 'Jobs that ended: in success, in failure by their exit code, cancelled, or with another error.',
    labels: ['pool', 'outcome'],
  });
  return {
    leased({ pool, attempts, queued_at }, now) {
      if (attempts === 0) waits({ pool }, now - queued_at);
    },
    retried: ({ pool }) => retries.inc({ pool }),
    finished({ pool, started_at }, response, now) {
      if (started_at !== null) runs({ pool }, now - started_at);
      ends.inc({ pool, outcome: outcomeOf(response) });
    },
  };
}

function outcomeOf({ status, result }: ExecuteResponse): string {
  if (status?.code) return status.code === Code.CANCELLED ? 'cancelled' : 'error';
  return result?.exitCode === 0 ? 'success' : 'failure';
}
