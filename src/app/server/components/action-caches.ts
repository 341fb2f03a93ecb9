import { CompleteResults } from '../../../cache/services/complete-results.ts';
import type { ActionCache } from '../../../cache/storage/action-cache.ts';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { ProtocolRules } from '../../../cache/storage/protocol-rules.ts';
import { memoryEntries, redisEntries } from '../../../cache/storage/results/entries.ts';
import { type Entries, EntryCache } from '../../../cache/storage/results/entry-cache.ts';
import {
  mirrored,
  type ResultPolicy,
  shardedResults,
  withPolicy,
  withResultCache,
  writeOnce,
} from '../../../cache/storage/results/layers.ts';
import { remoteResults } from '../../../cache/storage/results/remote-results.ts';
import { inTurn } from '../../../lib/async/batches.ts';
import type { Part } from '../../../lib/yaml/parts.ts';
import { type ActionCachePart, follow, type StoragePart } from '../../config/schema/vocabulary.ts';
import { purgesOf } from './builds.ts';
import { bucketsOf, redisOf, remoteOf } from './connections.ts';
import { embeddedStoreOf, storageOf } from './storages.ts';
import type { Workshop } from './workshop.ts';

export function actionCacheOf(shop: Workshop, reference: Part<'action cache'>, instance = ''): Promise<ActionCache> {
  return shop.onceFor(reference, instance, async () => {
    const part = follow(reference);
    const [built, { builds }] = [await build(shop, part, instance), shop.site];
    // Beneath every layer, or one that is write-once would never let a purged result be replaced.
    const cache = builds && innerCaches(part).length === 0 ? (await purgesOf(shop, builds)).applyTo(built) : built;
    const policy = policyOf(part);
    return policy ? withPolicy(cache, policy) : cache;
  });
}

/** A storage as clients see it. */
export async function blobsOf(shop: Workshop, storage: Part<'storage'>, instance: string): Promise<BlobStore> {
  const backend = await storageOf(shop, storage, instance);
  return new ProtocolRules(backend, Math.min(backend.maxBlobSize, shop.site.limits.blobSize));
}

/** Where a cache's results have their outputs. A remote cache does not say. */
export function outputStorageOf(part: ActionCachePart): Part<'storage'> | undefined {
  return innerCaches(part).map(outputStorageOf).find(Boolean) ?? ('storage' in part ? part.storage : undefined);
}

export function takesResults(part: ActionCachePart): boolean {
  return (policyOf(part)?.allowUpdates ?? true) && innerCaches(part).every(takesResults);
}

function innerCaches(part: ActionCachePart): ActionCachePart[] {
  switch (part.tag) {
    case 'action-cache':
      return part.cache ? [follow(part.cache)] : [];
    case 'write-once-action-cache':
      return [follow(part.actionCache)];
    case 'with-cache-action-cache':
      return [part.fallback, part.cache].map(follow);
    case 'mirrored-action-cache':
      return [part.first, part.second].map(follow);
    case 'sharded-action-cache':
      return part.shards.map(({ cache }) => follow(cache));
    default:
      return [];
  }
}

/** A service that names its cache can forbid writes to it, and leaves it to that cache which results are kept. */
function policyOf(part: ActionCachePart): ResultPolicy | undefined {
  if (part.tag === 'action-cache' && part.cache) return { allowUpdates: part.allowUpdates, cacheFailedActions: true };
  return 'allowUpdates' in part ? part : undefined;
}

async function build(shop: Workshop, part: ActionCachePart, instance: string): Promise<ActionCache> {
  const { limits, telemetry, resultsByInstance: byInstance = false } = shop.site;
  const inner = (reference: Part<'action cache'>): Promise<ActionCache> => actionCacheOf(shop, reference, instance);
  const over = async (entries: Entries): Promise<ActionCache> => {
    const blobs = await blobsOf(shop, outputStorageOf(part) as Part<'storage'>, instance);
    const [holds, migrate] =
      'entryType' in part ? [part.entryType, part.migrateEntries] : ['action-result' as const, false];
    return new EntryCache(entries, { byInstance, blobs, holds, migrate });
  };

  switch (part.tag) {
    case 'action-cache':
      return part.cache ? inner(part.cache) : over(memoryEntries(part.maxCachedRefs ?? 0));
    case 'lru-action-cache':
      return over(memoryEntries(part.maxCachedRefs));
    case 'redis-action-cache':
      return over(redisEntries(await redisOf(shop, part), part.cacheKeySalt));
    case 's3action-cache': {
      const { s3Entries } = await import('../../../cache/storage/results/s3-entries.ts');
      return over(s3Entries(await bucketsOf(shop, part), part.cacheKeySalt));
    }
    case 'embedded-action-cache':
      return (await embeddedStoreOf(shop, follow(part.storage) as Extract<StoragePart, { tag: 'embedded-storage' }>))
        .actionCache;
    case 'remote-action-cache':
      return remoteResults(await remoteOf(shop, part, instance));
    case 'write-once-action-cache': {
      // A result that has lost its outputs must be replaceable, or its action would never be a hit again.
      const [cache, storage] = [await inner(part.actionCache), outputStorageOf(part)];
      const blobs = storage && (await blobsOf(shop, storage, instance));
      return writeOnce(blobs ? new CompleteResults(cache, { blobs, limits, log: telemetry.log }) : cache);
    }
    case 'with-cache-action-cache':
      return withResultCache(await inner(part.cache), await inner(part.fallback));
    case 'mirrored-action-cache':
      return mirrored(await inner(part.first), await inner(part.second));
    case 'sharded-action-cache':
      return shardedResults(
        await inTurn(part.shards, async ({ name, cache }) => ({ name, target: await inner(cache) })),
        part.cacheKeySalt,
      );
  }
}
