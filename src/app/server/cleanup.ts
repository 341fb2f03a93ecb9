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

/** One pass over the index of a config's `cleanup` entry. It logs what an operator should know of it. */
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
  const report = await runCleanup((await openConfiguredStorage(registry, entry.index)) as IndexedStore, policy, {
    ...options,
    clock,
  });
  const log = telemetry.log.child({ index: entry.instanceName });
  const { shortestIdleMs = Number.POSITIVE_INFINITY } = report;
  if (report.stuck)
    log.warn('cleanup cannot reach the low watermark: all that is left was used within only-if-unused-for');
  if (shortestIdleMs < limits.cacheRetention) {
    const [idle, retention] = [shortestIdleMs, limits.cacheRetention].map(formatDuration);
    log.warn(
      `the cache is too small: cleanup reaches data that was used ${idle} ago, and builds count on ${retention}`,
    );
  }
  return report;
}

export async function startPeriodicCleanup(
  registry: ComponentRegistry,
  entries: readonly CleanupEntry[],
): Promise<void> {
  const { clock, limits, telemetry, teardown, stopping } = registry.context;
  const { log } = telemetry;
  for (const entry of entries) {
    await openConfiguredStorage(registry, entry.index);
    const onEviction = createEvictionRecorder(telemetry.metrics, limits.cacheRetention);
    const runPass = async (): Promise<void> => {
      const { deleted } = await runCleanupPass(registry, entry, { signal: stopping, onEviction });
      if (deleted.count > 0) log.info(`cleanup deleted ${deleted.count} blobs, ${formatSize(deleted.bytes)}`);
    };
    const onError = (error: unknown): void =>
      void (stopping.aborted || log.error(`cleanup failed: ${errorMessage(error)}`));
    teardown.use(runPeriodically(runPass, { clock, intervalMs: entry.interval, onError }));
  }
}
