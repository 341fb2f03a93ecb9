import { createSelfManagedBackend, type StorageBackend } from '../../../cache/storage/backend.ts';
import { DiskDriver } from '../../../cache/storage/backends/disk.ts';
import { MemoryStore } from '../../../cache/storage/backends/memory.ts';
import { ObjectStore } from '../../../cache/storage/backends/object-store.ts';
import { RedisDriver } from '../../../cache/storage/backends/redis.ts';
import { BLOBS_SCHEMA, SqlDriver } from '../../../cache/storage/backends/sql.ts';
import { type EmbeddedStore, openEmbeddedStore } from '../../../cache/storage/embedded/embedded-store.ts';
import { IndexedStore } from '../../../cache/storage/index/indexed-store.ts';
import { RedisIndex } from '../../../cache/storage/index/redis-index.ts';
import { INDEX_SCHEMA, type IndexTables, SqlIndex } from '../../../cache/storage/index/sql-index.ts';
import { BlobCopier } from '../../../cache/storage/layers/copier.ts';
import { ExistenceCachingStore } from '../../../cache/storage/layers/existence-cache.ts';
import { ReplicatedStore } from '../../../cache/storage/layers/replicated.ts';
import { createShardedStore, createSizeRoutedStore } from '../../../cache/storage/layers/routed.ts';
import { WithCacheStore } from '../../../cache/storage/layers/with-cache.ts';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { observeFailures } from '../../../lib/health/observe-failures.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { deref, type StorageConfig } from '../../config/schema/tags.ts';
import { createFailureReporter, openMonitoredRedis, openMonitoredRemote } from '../backends/failed-calls.ts';
import { identifyDatabase, identifyDisk, identifyS3 } from '../backends/names.ts';
import { openMigratedDatabase, openS3Buckets } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

const MAX_QUEUED_COPIES = 10_000;
/**
 * The most digests in one query of an index. At five parameters per digest, this keeps a statement within SQLite's and
 * PostgreSQL's limits on parameters.
 */
const MAX_WINDOW_SIZE = 5000;
const REDIS_WINDOW_SIZE = 1000;

/**
 * Opens a storage with all the storages inside it. Services use `openBlobStore` instead, which wraps the storage in
 * REAPI's rules for blobs. `instance` matters only if a storage forwards the instance name to another server.
 */
export function openConfiguredStorage(
  registry: ComponentRegistry,
  reference: ComponentConfig<'storage'>,
  instance = '',
): Promise<StorageBackend> {
  return registry.getOrCreateForInstance(reference, instance, () =>
    createStorage(registry, deref(reference), instance),
  );
}

/** Opens the embedded store at a path only once, so that its storage and its action cache share it. */
export function openSharedEmbeddedStore(
  registry: ComponentRegistry,
  { path, maxSize }: { path: string; maxSize: number },
): Promise<EmbeddedStore> {
  const { limits, clock, teardown, telemetry, multiProcess } = registry.context;
  return registry.getOrCreate(path, 'embedded', async () =>
    teardown.use(
      await openEmbeddedStore({ path, maxSize, retentionMs: limits.cacheRetention, clock, telemetry, multiProcess }),
    ),
  );
}

/** Inner storages are opened one at a time, before the one that wraps them. The teardown closes them in reverse. */
async function createStorage(
  registry: ComponentRegistry,
  config: StorageConfig,
  instance: string,
): Promise<StorageBackend> {
  const { clock, teardown } = registry.context;
  const { log } = registry.context.telemetry;
  const openInner = (reference: ComponentConfig<'storage'>): Promise<StorageBackend> =>
    openConfiguredStorage(registry, reference, instance);
  // A copier copies blobs from one storage to another in the background.
  const createCopier = (concurrency: number, maxQueued = MAX_QUEUED_COPIES): BlobCopier =>
    teardown.use(new BlobCopier({ concurrency, maxQueued, clock, log }));

  switch (config.tag) {
    case 'embedded-storage': {
      const { blobs, findSize } = await openSharedEmbeddedStore(registry, config);
      const maxBlobSize = Math.floor(config.maxSize / 2);
      return { ...createSelfManagedBackend(blobs, 'an !embedded-storage', maxBlobSize), findSize };
    }
    case 'remote-storage':
      return createSelfManagedBackend(
        new CasClient(await openMonitoredRemote(registry, config, instance)),
        'a !remote-storage',
      );
    case 'lru-storage':
      return new MemoryStore(config.size);
    case 'disk-storage':
      return new ObjectStore(
        await DiskDriver.open(config.path),
        log,
        createFailureReporter(registry, identifyDisk(config)),
      );
    case 'redis-storage':
      return new ObjectStore(new RedisDriver(await openMonitoredRedis(registry, config)), log);
    case 'sql-storage':
      return new ObjectStore(
        new SqlDriver(await openMigratedDatabase(registry, config, BLOBS_SCHEMA)),
        log,
        createFailureReporter(registry, identifyDatabase(config)),
      );
    case 's3-storage': {
      const { S3Driver } = await import('../../../cache/storage/backends/s3.ts');
      return new ObjectStore(
        new S3Driver(await openS3Buckets(registry, config), { ...config, pathPrefix: config.pathPrefixString }),
        log,
        createFailureReporter(registry, identifyS3(config)),
      );
    }
    case 'with-cache-storage': {
      const cache = await openInner(config.cache);
      const fallback = await openInner(config.fallback);
      return new WithCacheStore({
        cache,
        fallback,
        copier: createCopier(config.fallbackWriterThreads),
        deferred: config.deferFallbackWrites,
      });
    }
    case 'size-differentiated-storage':
      return createSizeRoutedStore(
        await mapSequentially(config.sizeLimitedStorages, async ({ maxSize, storage }) => ({
          maxSize,
          store: await openInner(storage),
        })),
        await openInner(config.fallback),
      );
    case 'sharded-storage':
      return createShardedStore(
        await mapSequentially(config.shards, async ({ name, storage }) => ({ name, target: await openInner(storage) })),
      );
    case 'replicated-storage':
      return new ReplicatedStore({
        replicas: await mapSequentially(config.storages, openInner),
        // A queue size of 0 turns off only `repairOnLookup`. Other copies then get a queue of the default size.
        copier: createCopier(Math.max(1, config.replicationThreads), config.replicationQueueSize || undefined),
        repairOnLookup: config.replicationQueueSize > 0,
        repairOnRead: config.readReplication,
        log,
      });
    case 'sql-index': {
      const options = {
        clock,
        maxInlineSize: config.maxInlineBlobSize,
        refreshAfterMs: config.refreshAccesstimeOlderThan,
      };
      const db = await openMigratedDatabase<IndexTables>(registry, config, INDEX_SCHEMA);
      const index = observeFailures(
        new SqlIndex(db, options),
        createFailureReporter(registry, identifyDatabase(config)),
      );
      const windowSize = Math.min(
        config.windowSize,
        config.inclauseLimit > 0 ? config.inclauseLimit : MAX_WINDOW_SIZE,
        MAX_WINDOW_SIZE,
      );
      return new IndexedStore({
        index,
        store: await openInner(config.storage),
        windowSize,
        fallbackOnGet: config.fallbackOnGet,
        countFailovers: db.countFailovers,
        clock,
      });
    }
    case 'redis-index': {
      const redis = await openMonitoredRedis(registry, config);
      const index = new RedisIndex(redis, config.prefix, clock);
      return new IndexedStore({
        index,
        store: await openInner(config.storage),
        windowSize: REDIS_WINDOW_SIZE,
        fallbackOnGet: false,
        countFailovers: redis.countFailovers,
        clock,
      });
    }
    case 'redis-fmb-cache':
      return new ExistenceCachingStore(await openInner(config.storage), {
        redis: await openMonitoredRedis(registry, config),
        prefix: config.prefix ?? '',
        // The schema reads every duration as milliseconds, whatever the key's name.
        ttlMs: config.ttlSecs,
      });
  }
}
