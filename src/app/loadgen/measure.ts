import { createHistogram } from 'node:perf_hooks';
import { forEachConcurrently } from '../../lib/async/batches.ts';
import { SECOND } from '../../lib/units.ts';

/** A workload that is set up and ready. */
export interface PreparedWorkload {
  /** Makes one call, and throws if the answer is wrong. */
  call(): Promise<void>;
  /** What one call moves: blobs, digests or actions, and their bytes. */
  readonly items: number;
  readonly bytes: number;
  /** The calls in flight that suit it. */
  readonly concurrency: number;
}

export interface Measurement {
  readonly workload: string;
  readonly concurrency: number;
  readonly calls: number;
  readonly itemsPerSecond: number;
  readonly bytesPerSecond: number;
  /** Of one call. */
  readonly p50Ms: number;
  readonly p99Ms: number;
}

const WARM_UP_FRACTION = 0.2;

/** A closed loop: each lane makes its next call when its last one returns. A warm-up goes first, unmeasured. */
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
    p50Ms: latencies.percentile(50) / 1e6,
    p99Ms: latencies.percentile(99) / 1e6,
  };
}

function* repeatUntilElapsed(ms: number): Generator<void> {
  const end = performance.now() + ms;
  do yield;
  while (performance.now() < end);
}
