import type { Metrics } from '../../lib/telemetry/metrics.ts';
import { DAY, HOUR, MINUTE } from '../../lib/units.ts';

const AGE_BUCKETS = [MINUTE, 10 * MINUTE, HOUR, 3 * HOUR, 12 * HOUR, DAY, 3 * DAY, 7 * DAY, 30 * DAY];

/**
 * Registers the eviction metrics. Returns a function to call for each evicted value, with the time since its last
 * access. `retentionMs` is how long after its last access clients expect a value to remain.
 */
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
    const counter = idleMs < retentionMs ? early : normal;
    counter.value++;
    observeAge(idleMs);
  };
}
