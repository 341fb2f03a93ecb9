import { createEvictionRecorder } from '../../cache/storage/eviction-metrics.ts';
import { type CleanupOptions, type CleanupReport, runCleanup } from '../../cache/storage/index/cleanup.ts';
import type { IndexedStore } from '../../cache/storage/index/indexed-store.ts';
import { runPeriodically } from '../../lib/async/periodic.ts';
import { errorMessage } from '../../lib/errors.ts';
import { formatDuration, formatSize } from '../../lib/units.ts';
import type { ConfigFile } from '../config/config-file.ts';
import type { ComponentRegistry } from './components/registry.ts';
import { openConfiguredStorage } from './components/storages.ts';

export type CleanupEntry = ConfigFile['cleanup'][number];

/**
 * Runs one pass of a `cleanup` entry in the config, which deletes the least recently used blobs that an index lists.
 * It warns in the log if the store is too small.
 */
export async function runCleanupPass(
  registry: ComponentRegistry,
  entry: CleanupEntry,
  options: Omit<CleanupOptions, 'clock'>,
): Promise<CleanupReport> {
  const { clock, limits, telemetry } = registry.context;
  const {
    highBlobCountWatermark: highCount = Number.POSITIVE_INFINITY,
    largeBlobThreshold: size,
    largeBlobLifetime: lifetimeMs,
  } = entry;
  const policy = {
    high: { bytes: entry.highWatermark, count: highCount },
    low: { bytes: entry.lowWatermark, count: entry.lowBlobCountWatermark ?? highCount },
    batchBytes: entry.batchSize,
    onlyIfUnusedForMs: entry.onlyIfUnusedFor,
    large: size !== undefined && lifetimeMs !== undefined ? { size, lifetimeMs } : undefined,
  };
  const store = (await openConfiguredStorage(registry, entry.index)) as IndexedStore;
  const report = await runCleanup(store, policy, { ...options, clock });
  // An entry's `instanceName` is only its label in the log.
  const log = telemetry.log.child({ index: entry.instanceName });
  // This is how long the most recently used of the evicted blobs had gone unused.
  const { shortestIdleMs = Number.POSITIVE_INFINITY } = report;
  if (report.stuck) {
    log.warn(
      'cleanup cannot reach the low watermark: every remaining blob was used within only-if-unused-for; lower that, or raise the watermarks',
    );
  }
  if (shortestIdleMs < limits.cacheRetention) {
    const idle = formatDuration(shortestIdleMs);
    const retention = formatDuration(limits.cacheRetention);
    log.warn(
      `the cache is too small: cleanup reached data that was used ${idle} ago, but builds count on ${retention}; raise the watermarks`,
    );
  }
  return report;
}

/** Cleans each entry's index at its interval, until the registry's teardown runs. */
export async function startPeriodicCleanup(
  registry: ComponentRegistry,
  entries: readonly CleanupEntry[],
): Promise<void> {
  const { clock, limits, telemetry, teardown, stopping } = registry.context;
  const { log } = telemetry;
  for (const entry of entries) {
    // Open the index now, so that a bad one fails the start instead of the first pass.
    await openConfiguredStorage(registry, entry.index);
    const onEviction = createEvictionRecorder(telemetry.metrics, limits.cacheRetention);
    const runPass = async (): Promise<void> => {
      const { deleted } = await runCleanupPass(registry, entry, { signal: stopping, onEviction });
      if (deleted.count > 0) log.info(`cleanup deleted ${deleted.count} blobs, ${formatSize(deleted.bytes)}`);
    };
    const onError = (error: unknown): void => {
      if (!stopping.aborted) log.error(`cleanup failed: ${errorMessage(error)}`);
    };
    teardown.use(runPeriodically(runPass, { clock, intervalMs: entry.interval, onError }));
  }
}
