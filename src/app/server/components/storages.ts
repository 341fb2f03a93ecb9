import { type Backend, selfManaged } from '../../../cache/storage/backend.ts';
import { DiskObjects } from '../../../cache/storage/backends/disk.ts';
import { MemoryStore } from '../../../cache/storage/backends/memory.ts';
import { ObjectStore } from '../../../cache/storage/backends/object-store.ts';
import { RedisObjects } from '../../../cache/storage/backends/redis.ts';
import { BLOBS_SCHEMA, SqlObjects } from '../../../cache/storage/backends/sql.ts';
import { type EmbeddedStore, openEmbeddedStore } from '../../../cache/storage/embedded/embedded-store.ts';
import { IndexedStore } from '../../../cache/storage/index/indexed-store.ts';
import { RedisIndex } from '../../../cache/storage/index/redis-index.ts';
import { INDEX_SCHEMA, SqlIndex } from '../../../cache/storage/index/sql-index.ts';
import { Copier } from '../../../cache/storage/layers/copier.ts';
import { PresenceCache } from '../../../cache/storage/layers/presence-cache.ts';
import { ReplicatedStore } from '../../../cache/storage/layers/replicated.ts';
import { bySize, sharded } from '../../../cache/storage/layers/routed.ts';
import { WithCacheStore } from '../../../cache/storage/layers/with-cache.ts';
import { inTurn } from '../../../lib/async/batches.ts';
import type { Part } from '../../../lib/yaml/parts.ts';
import { CasClient } from '../../../transport/client/cas-client.ts';
import { follow, type StoragePart } from '../../config/schema/vocabulary.ts';
import { bucketsOf, redisOf, remoteOf, tablesOf } from './connections.ts';
import type { Workshop } from './workshop.ts';

const MAX_QUEUED_COPIES = 10_000;
/** Five columns for each keeps a statement inside both databases' limits on parameters. */
const MAX_WINDOW = 5000;

export function storageOf(shop: Workshop, reference: Part<'storage'>, instance = ''): Promise<Backend> {
  return shop.onceFor(reference, instance, () => build(shop, follow(reference), instance));
}

export function embeddedStoreOf(
  shop: Workshop,
  { path, maxSize }: { path: string; maxSize: number },
): Promise<EmbeddedStore> {
  const { limits, clock, teardown, telemetry, sharing } = shop.site;
  return shop.once(path, 'embedded', async () =>
    teardown.use(
      await openEmbeddedStore({ path, maxSize, retentionMs: limits.cacheRetention, clock, telemetry, sharing }),
    ),
  );
}

/** Parts are built one after another, so that they close in the reverse of the order in which they need each other. */
async function build(shop: Workshop, part: StoragePart, instance: string): Promise<Backend> {
  const { clock, teardown } = shop.site;
  const { log } = shop.site.telemetry;
  const inner = (reference: Part<'storage'>): Promise<Backend> => storageOf(shop, reference, instance);
  const copier = (concurrency: number, maxQueued = MAX_QUEUED_COPIES): Copier =>
    teardown.use(new Copier({ concurrency, maxQueued, clock, log }));

  switch (part.tag) {
    case 'embedded-storage': {
      const { blobs, sizeOf } = await embeddedStoreOf(shop, part);
      return { ...selfManaged(blobs, 'an !embedded-storage', Math.floor(part.maxSize / 2)), sizeOf };
    }
    case 'remote-storage':
      return selfManaged(new CasClient(await remoteOf(shop, part, instance)), 'a !remote-storage');
    case 'lru-storage':
      return new MemoryStore(part.size);
    case 'disk-storage':
      return new ObjectStore(await DiskObjects.open(part.path), log);
    case 'redis-storage':
      return new ObjectStore(new RedisObjects(await redisOf(shop, part)), log);
    case 'sql-storage':
      return new ObjectStore(new SqlObjects(await tablesOf(shop, part, BLOBS_SCHEMA)), log);
    case 's3-storage': {
      const { S3Objects } = await import('../../../cache/storage/backends/s3.ts');
      return new ObjectStore(
        new S3Objects(await bucketsOf(shop, part), { ...part, pathPrefix: part.pathPrefixString }),
        log,
      );
    }
    case 'with-cache-storage': {
      const [cache, fallback] = [await inner(part.cache), await inner(part.fallback)];
      return new WithCacheStore({
        cache,
        fallback,
        copier: copier(part.fallbackWriterThreads),
        deferred: part.deferFallbackWrites,
      });
    }
    case 'size-differentiated-storage':
      return bySize(
        await inTurn(part.sizeLimitedStorages, async ({ maxSize, storage }) => ({
          maxSize,
          store: await inner(storage),
        })),
        await inner(part.fallback),
      );
    case 'sharded-storage':
      return sharded(await inTurn(part.shards, async ({ name, storage }) => ({ name, target: await inner(storage) })));
    case 'replicated-storage':
      return new ReplicatedStore({
        replicas: await inTurn(part.storages, inner),
        copier: copier(Math.max(1, part.replicationThreads), part.replicationQueueSize || undefined),
        mendOnLookup: part.replicationQueueSize > 0,
        mendOnRead: part.readReplication,
        log,
      });
    case 'sql-index': {
      const options = { clock, maxInlineSize: part.maxInlineBlobSize, refreshAfterMs: part.refreshAccesstimeOlderThan };
      const index = new SqlIndex(await tablesOf(shop, part, INDEX_SCHEMA), options);
      const windowSize = Math.min(
        part.windowSize,
        part.inclauseLimit > 0 ? part.inclauseLimit : MAX_WINDOW,
        MAX_WINDOW,
      );
      return new IndexedStore({
        index,
        store: await inner(part.storage),
        windowSize,
        fallbackOnGet: part.fallbackOnGet,
        clock,
      });
    }
    case 'redis-index': {
      const index = new RedisIndex(await redisOf(shop, part), part.prefix, clock);
      return new IndexedStore({
        index,
        store: await inner(part.storage),
        windowSize: 1000,
        fallbackOnGet: false,
        clock,
      });
    }
    case 'redis-fmb-cache':
      return new PresenceCache(await inner(part.storage), {
        redis: await redisOf(shop, part),
        prefix: part.prefix ?? '',
        ttlMs: part.ttlSecs,
      });
  }
}
