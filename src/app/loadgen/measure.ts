import { createHistogram } from 'node:perf_hooks';
import { forEachConcurrently } from '../../lib/async/batches.ts';
import { SECOND } from '../../lib/units.ts';

/** A workload whose data is already stored on the server, so it is ready to measure. */
export interface PreparedWorkload {
  /** Makes one call, and throws if the response is wrong. */
  call(): Promise<void>;
  /** The number of blobs, digests or actions in one call. */
  readonly items: number;
  /** The number of blob bytes that one call transfers. */
  readonly bytes: number;
  /** The default number of calls in flight. */
  readonly concurrency: number;
}

/** The result of one workload, as printed by `kiln bench --json`. */
export interface Measurement {
  readonly workload: string;
  readonly concurrency: number;
  readonly calls: number;
  readonly itemsPerSecond: number;
  readonly bytesPerSecond: number;
  /** The median latency of one call. */
  readonly p50Ms: number;
  readonly p99Ms: number;
}

const WARM_UP_FRACTION = 0.2;
const NANOSECONDS_PER_MS = 1e6;

/**
 * Measures a workload in a closed loop: each of `concurrency` callers makes its next call when its last one returns. An
 * unmeasured warm-up runs first.
 */
export async function measureWorkload(
  workload: string,
  load: PreparedWorkload,
  durationMs: number,
): Promise<Measurement> {
  const { concurrency } = load;
  await forEachConcurrently(repeatUntilElapsed(durationMs * WARM_UP_FRACTION), concurrency, load.call);
  const latencies = createHistogram();
  const start = performance.now();
  await forEachConcurrently(repeatUntilElapsed(durationMs), concurrency, async () => {
    const calledAt = process.hrtime.bigint();
    await load.call();
    latencies.record(process.hrtime.bigint() - calledAt);
  });
  const callsPerSecond = (latencies.count * SECOND) / (performance.now() - start);
  return {
    workload,
    concurrency,
    calls: latencies.count,
    itemsPerSecond: callsPerSecond * load.items,
    bytesPerSecond: callsPerSecond * load.bytes,
    p50Ms: latencies.percentile(50) / NANOSECONDS_PER_MS,
    p99Ms: latencies.percentile(99) / NANOSECONDS_PER_MS,
  };
}

/** Yields at least once, and then until `ms` have passed. */
function* repeatUntilElapsed(ms: number): Generator<void> {
  const end = performance.now() + ms;
  do yield;
  while (performance.now() < end);
}
