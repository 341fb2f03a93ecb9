import { CompletenessCheckingActionCache } from '../../../cache/services/completeness-checking-action-cache.ts';
import type { ActionCache } from '../../../cache/storage/action-cache.ts';
import { type ActionEntryStore, EntryActionCache } from '../../../cache/storage/action-caches/entry-action-cache.ts';
import {
  type ActionCachePolicy,
  createMirroredActionCache,
  createShardedActionCache,
  createTieredActionCache,
  createWriteOnceActionCache,
  withActionCachePolicy,
} from '../../../cache/storage/action-caches/layers.ts';
import { createMemoryEntryStore } from '../../../cache/storage/action-caches/memory-entry-store.ts';
import { createRedisEntryStore } from '../../../cache/storage/action-caches/redis-entry-store.ts';
import { createRemoteActionCache } from '../../../cache/storage/action-caches/remote-action-cache.ts';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { ProtocolRulesStore } from '../../../cache/storage/protocol-rules-store.ts';
import type { InspectableActionCache } from '../../../cache/storage/result-inspector.ts';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { observeFailures } from '../../../lib/health/observe-failures.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { type ActionCacheConfig, deref, type StorageConfig } from '../../config/schema/tags.ts';
import { createFailureReporter, openMonitoredRedis, openMonitoredRemote } from '../backends/failed-calls.ts';
import { identifyS3 } from '../backends/names.ts';
import { openPurges } from './builds.ts';
import { openS3Buckets } from './connections.ts';
import { openPassiveReader } from './passive-storage.ts';
import type { ComponentRegistry } from './registry.ts';
import { openConfiguredStorage, openSharedEmbeddedStore } from './storages.ts';

/**
 * Opens an action cache with its write policy and its purges, which are an administrator's rules that hide poisoned
 * results. It does not check that a hit's outputs exist, except inside a write-once cache.
 */
export function openConfiguredActionCache(
  registry: ComponentRegistry,
  reference: ComponentConfig<'action cache'>,
  instance = '',
): Promise<ActionCache> {
  return registry.getOrCreateForInstance(reference, instance, async () => {
    // `deref` only casts a reference to the component's full type.
    const config = deref(reference);
    const cache = await createActionCache(registry, config, instance);
    const policy = getResultPolicy(config);
    return policy ? withActionCachePolicy(cache, policy) : cache;
  });
}

/** Opens a storage for clients to use, adding REAPI's rules, such as for the empty blob, and the limit `blob-size`. */
export async function openBlobStore(
  registry: ComponentRegistry,
  storage: ComponentConfig<'storage'>,
  instance: string,
): Promise<BlobStore> {
  const backend = await openConfiguredStorage(registry, storage, instance);
  return new ProtocolRulesStore(backend, Math.min(backend.maxBlobSize, registry.context.limits.blobSize));
}

/** Finds the storage that holds the outputs of a cache's results. A remote cache's config names none. */
export function findOutputStorage(config: ActionCacheConfig): ComponentConfig<'storage'> | undefined {
  return (
    listInnerCaches(config).map(findOutputStorage).find(Boolean) ?? ('storage' in config ? config.storage : undefined)
  );
}

/** Whether a cache and every cache inside it allow updates. */
export function acceptsResults(config: ActionCacheConfig): boolean {
  return (getResultPolicy(config)?.allowUpdates ?? true) && listInnerCaches(config).every(acceptsResults);
}

function listInnerCaches(config: ActionCacheConfig): ActionCacheConfig[] {
  switch (config.tag) {
    case 'action-cache':
      return config.cache ? [deref(config.cache)] : [];
    case 'write-once-action-cache':
      return [deref(config.actionCache)];
    case 'with-cache-action-cache':
      return [config.fallback, config.cache].map(deref);
    case 'mirrored-action-cache':
      return [config.first, config.second].map(deref);
    case 'sharded-action-cache':
      return config.shards.map(({ cache }) => deref(cache));
    default:
      return [];
  }
}

/** An `!action-cache` service that wraps a cache can forbid writes, but leaves `cache-failed-actions` to that cache. */
function getResultPolicy(config: ActionCacheConfig): ActionCachePolicy | undefined {
  if (config.tag === 'action-cache' && config.cache)
    return { allowUpdates: config.allowUpdates, cacheFailedActions: true };
  return 'allowUpdates' in config ? config : undefined;
}

async function createActionCache(
  registry: ComponentRegistry,
  config: ActionCacheConfig,
  instance: string,
): Promise<ActionCache> {
  const { limits, telemetry, builds, resultsByInstance: byInstance = false } = registry.context;
  const openInner = (reference: ComponentConfig<'action cache'>): Promise<ActionCache> =>
    openConfiguredActionCache(registry, reference, instance);
  // Purges apply to the innermost caches. Otherwise a write-once layer would never let a purged result be replaced.
  const applyPurges = async (cache: InspectableActionCache): Promise<ActionCache> =>
    builds ? (await openPurges(registry, builds)).applyTo(cache, { isWritable: acceptsResults(config) }) : cache;
  // An entry store is a plain key-value store. An entry holds a result or, if `entryType` says so, the digest of a copy
  // in `blobs`. With `migrate`, a read rewrites an entry of the other type.
  const createEntryCache = async (entries: ActionEntryStore): Promise<ActionCache> => {
    const storage = findOutputStorage(config) as ComponentConfig<'storage'>;
    const blobs = await openBlobStore(registry, storage, instance);
    const readPassively = await openPassiveReader(registry, storage, instance);
    const entryType = 'entryType' in config ? config.entryType : 'action-result';
    const migrate = 'migrateEntries' in config && config.migrateEntries;
    return applyPurges(new EntryActionCache(entries, { byInstance, blobs, readPassively, entryType, migrate }));
  };

  switch (config.tag) {
    case 'action-cache':
      return config.cache
        ? openInner(config.cache)
        : createEntryCache(createMemoryEntryStore(config.maxCachedRefs ?? 0));
    case 'lru-action-cache':
      return createEntryCache(createMemoryEntryStore(config.maxCachedRefs));
    case 'redis-action-cache':
      return createEntryCache(createRedisEntryStore(await openMonitoredRedis(registry, config), config.cacheKeySalt));
    case 's3action-cache': {
      const { createS3EntryStore } = await import('../../../cache/storage/action-caches/s3-entry-store.ts');
      const entries = createS3EntryStore(await openS3Buckets(registry, config), config.cacheKeySalt);
      return createEntryCache(observeFailures(entries, createFailureReporter(registry, identifyS3(config))));
    }
    case 'embedded-action-cache': {
      const storage = deref(config.storage) as Extract<StorageConfig, { tag: 'embedded-storage' }>;
      return applyPurges((await openSharedEmbeddedStore(registry, storage)).actionCache);
    }
    case 'remote-action-cache':
      return applyPurges(createRemoteActionCache(await openMonitoredRemote(registry, config, instance)));
    case 'write-once-action-cache': {
      // A result that has lost its outputs must be replaceable, or its action would never be a hit again.
      const cache = await openInner(config.actionCache);
      const storage = findOutputStorage(config);
      const blobs = storage && (await openBlobStore(registry, storage, instance));
      return createWriteOnceActionCache(
        blobs ? new CompletenessCheckingActionCache(cache, { blobs, limits, log: telemetry.log }) : cache,
      );
    }
    case 'with-cache-action-cache':
      return createTieredActionCache(await openInner(config.cache), await openInner(config.fallback));
    case 'mirrored-action-cache':
      return createMirroredActionCache(await openInner(config.first), await openInner(config.second));
    case 'sharded-action-cache':
      return createShardedActionCache(
        await mapSequentially(config.shards, async ({ name, cache }) => ({ name, target: await openInner(cache) })),
        config.cacheKeySalt,
      );
  }
}
