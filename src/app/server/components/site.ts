import { LRUCache } from 'lru-cache';
import type { IndexedStore } from '../../../cache/storage/index/indexed-store.ts';
import type { Pool } from '../../../execution/scheduler/pool.ts';
import { inTurn } from '../../../lib/async/batches.ts';
import { MINUTE } from '../../../lib/units.ts';
import { partsWithin } from '../../../lib/yaml/parts.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import { ANY_INSTANCE } from '../../config/schema/names.ts';
import type { StoragePart } from '../../config/schema/vocabulary.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import type { InstanceParts } from '../../web/site.ts';
import type { StoreView } from '../../web/views.ts';
import { blobsOf } from './action-caches.ts';
import { servedResults } from './caches.ts';
import { logsOf } from './logs.ts';
import { embeddedStoreOf, storageOf } from './storages.ts';
import type { Workshop } from './workshop.ts';

/** Each instance as those see it who only look. One that is not served has no parts. */
export async function partsByInstance(
  shop: Workshop,
  instances: readonly InstanceConfig[],
  pools: ReadonlyMap<string, Pool>,
): Promise<(instance: string) => InstanceParts> {
  const parts = new Map<string, InstanceParts>();
  for (const instance of instances) {
    const { name, cas, byteStream, execution, logs } = instance;
    const storage = cas?.storage ?? byteStream?.storage ?? execution?.storage;
    parts.set(name, {
      blobs: storage && (await blobsOf(shop, storage, name)),
      actionCache: (await servedResults(shop, instance))?.actionCache,
      scheduler: pools.get(name)?.scheduler,
      logs: logs && (await logsOf(shop, logs)),
    });
  }
  return (instance) => parts.get(instance) ?? parts.get(ANY_INSTANCE) ?? {};
}

/** Reads the stores that know their own size. */
export async function storeReader(
  shop: Workshop,
  { instances, cleanup }: ServerConfig,
): Promise<() => Promise<StoreView[]>> {
  const { clock } = shop.site;
  const readers: (() => Promise<StoreView>)[] = [];
  for (const part of partsWithin(instances) as Set<StoragePart>) {
    if (part.tag === 'embedded-storage') {
      const store = await embeddedStoreOf(shop, part);
      readers.push(async () => ({ name: 'Embedded store', ...(await store.usage()) }));
    } else if (part.tag === 'sql-index' || part.tag === 'redis-index') {
      const { index } = (await storageOf(shop, part)) as IndexedStore;
      const maxBytes = cleanup.find((entry) => entry.index === part)?.highWatermark;
      // Summing an index reads all of it.
      const recent = new LRUCache<'view', StoreView>({
        max: 1,
        ttl: MINUTE,
        async fetchMethod() {
          const [{ bytes, count }, [oldest]] = await Promise.all([
            index.usage(),
            index.oldest(clock.now(), { skip: 0, limit: 1 }),
          ]);
          const oldestMs = oldest ? clock.now() - oldest.usedAt : 0;
          return { name: `!${part.storage.tag} behind a !${part.tag}`, bytes, maxBytes, entries: count, oldestMs };
        },
      });
      readers.push(() => recent.forceFetch('view'));
    }
  }
  return () => inTurn(readers, (read) => read());
}
