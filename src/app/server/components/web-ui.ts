import { LRUCache } from 'lru-cache';
import type { IndexedStore } from '../../../cache/storage/index/indexed-store.ts';
import type { SchedulerPool } from '../../../execution/scheduler/pool.ts';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { MINUTE } from '../../../lib/units.ts';
import { collectComponents } from '../../../lib/yaml/components.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import { ANY_INSTANCE } from '../../config/schema/names.ts';
import type { StorageConfig } from '../../config/schema/tags.ts';
import type { ServerConfig } from '../../config/server-config.ts';
import type { InstanceComponents } from '../../web/deps.ts';
import type { StoreView } from '../../web/views.ts';
import { openBlobStore } from './action-caches.ts';
import { openServedResults } from './caches.ts';
import { openLogStreams } from './logs.ts';
import type { ComponentRegistry } from './registry.ts';
import { openConfiguredStorage, openSharedEmbeddedStore } from './storages.ts';

/** Returns a lookup of each instance's stores and scheduler, for the web UI to read. An unknown instance has none. */
export async function openInstanceComponents(
  registry: ComponentRegistry,
  instances: readonly InstanceConfig[],
  pools: ReadonlyMap<string, SchedulerPool>,
): Promise<(instance: string) => InstanceComponents> {
  const byName = new Map<string, InstanceComponents>();
  for (const instance of instances) {
    const { name, cas, byteStream, execution, logs } = instance;
    const storage = cas?.storage ?? byteStream?.storage ?? execution?.storage;
    byName.set(name, {
      blobs: storage && (await openBlobStore(registry, storage, name)),
      actionCache: (await openServedResults(registry, instance))?.actionCache,
      scheduler: pools.get(name)?.scheduler,
      logs: logs && (await openLogStreams(registry, logs)),
    });
  }
  return (instance) => byName.get(instance) ?? byName.get(ANY_INSTANCE) ?? {};
}

/** Returns a function that reads the usage of each store that tracks its own size: embedded stores and indexes. */
export async function createStoreUsageReader(
  registry: ComponentRegistry,
  { instances, cleanup }: ServerConfig,
): Promise<() => Promise<StoreView[]>> {
  const { clock } = registry.context;
  const readers: (() => Promise<StoreView>)[] = [];
  // A component is a tagged node of the config, such as `!sql-index`. Those that are not stores match neither branch.
  for (const component of collectComponents(instances) as Set<StorageConfig>) {
    if (component.tag === 'embedded-storage') {
      const store = await openSharedEmbeddedStore(registry, component);
      readers.push(async () => ({ name: 'Embedded store', ...(await store.usage()) }));
    } else if (component.tag === 'sql-index' || component.tag === 'redis-index') {
      const { index } = (await openConfiguredStorage(registry, component)) as IndexedStore;
      // An index has a size limit only if a `cleanup` entry names it.
      const maxBytes = cleanup.find((entry) => entry.index === component)?.highWatermark;
      // Computing an index's usage scans the whole index, so the answer is cached.
      const cachedView = new LRUCache<'view', StoreView>({
        max: 1,
        ttl: MINUTE,
        async fetchMethod() {
          const [{ bytes, count }, [oldest]] = await Promise.all([
            index.usage(),
            index.listOldest(clock.now(), { limit: 1 }),
          ]);
          // This is the time since the least recently used blob was accessed.
          const oldestMs = oldest ? clock.now() - oldest.accessTime : 0;
          return {
            name: `!${component.storage.tag} behind a !${component.tag}`,
            bytes,
            maxBytes,
            entries: count,
            oldestMs,
          };
        },
      });
      readers.push(() => cachedView.forceFetch('view'));
    }
  }
  return () => mapSequentially(readers, (read) => read());
}
