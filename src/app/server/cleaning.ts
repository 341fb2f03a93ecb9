import { evictionRecorder } from '../../cache/storage/evictions.ts';
import { type CleanupOptions, type CleanupReport, cleanUp } from '../../cache/storage/index/cleanup.ts';
import type { IndexedStore } from '../../cache/storage/index/indexed-store.ts';
import { periodically } from '../../lib/async/periodic.ts';
import { messageOf } from '../../lib/errors.ts';
import { formatDuration, formatSize } from '../../lib/units.ts';
import type { ConfigFile } from '../config/config-file.ts';
import { storageOf } from './components/storages.ts';
import type { Workshop } from './components/workshop.ts';

export type CleanupEntry = ConfigFile['cleanup'][number];

/** One pass over the index of a config's `cleanup` entry. It logs what an operator should know of it. */
export async function cleanOnce(
  shop: Workshop,
  entry: CleanupEntry,
  options: Omit<CleanupOptions, 'clock'>,
): Promise<CleanupReport> {
  const { clock, limits, telemetry } = shop.site;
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
  const report = await cleanUp((await storageOf(shop, entry.index)) as IndexedStore, policy, { ...options, clock });
  const log = telemetry.log.child({ index: entry.instanceName });
  const { shortestIdleMs = Number.POSITIVE_INFINITY } = report;
  if (report.stuck)
    log.warn('cleanup cannot reach the low watermark: all that is left was used within only-if-unused-for');
  if (shortestIdleMs < limits.cacheRetention) {
    const [idle, promised] = [shortestIdleMs, limits.cacheRetention].map(formatDuration);
    log.warn(`the cache is too small: cleanup reaches data that was used ${idle} ago, and builds count on ${promised}`);
  }
  return report;
}

export async function startCleaning(shop: Workshop, entries: readonly CleanupEntry[]): Promise<void> {
  const { clock, limits, telemetry, teardown, stopping } = shop.site;
  const { log } = telemetry;
  for (const entry of entries) {
    await storageOf(shop, entry.index);
    const onEviction = evictionRecorder(telemetry.metrics, limits.cacheRetention);
    const pass = async (): Promise<void> => {
      const { deleted } = await cleanOnce(shop, entry, { signal: stopping, onEviction });
      if (deleted.count > 0) log.info(`cleanup deleted ${deleted.count} blobs, ${formatSize(deleted.bytes)}`);
    };
    const onError = (error: unknown): void =>
      void (stopping.aborted || log.error(`cleanup failed: ${messageOf(error)}`));
    teardown.use(periodically(pass, { clock, intervalMs: entry.interval, onError }));
  }
}
