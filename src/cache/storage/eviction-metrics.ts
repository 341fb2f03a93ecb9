import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { DAY, HOUR, MINUTE } from '../../lib/units.ts';

const AGE_BUCKETS = [MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 12 * HOUR, DAY, 3 * DAY, 7 * DAY, 30 * DAY];

/** Returns what to call for each value that goes for lack of room, with the time since its last use. */
export function createEvictionRecorder(metrics: Metrics, retentionMs: number): (idleMs: number) => void {
  const evictions = metrics.counterSeries({
    name: 'kiln_store_evictions_total',
    help: 'Values evicted. early="true" counts those used within the retention time: the cache is too small.',
    labels: ['early'],
  });
  const early = evictions({ early: 'true' });
  const normal = evictions({ early: 'false' });
  const observeAge = metrics.timerSeries(
    { name: 'kiln_store_evicted_age_seconds', help: 'How long an evicted value had gone unused.' },
    AGE_BUCKETS,
  )({});
  return (idleMs) => {
    (idleMs < retentionMs ? early : normal).value++;
    observeAge(idleMs);
  };
}
