import type { PassiveReader } from '../../../cache/storage/action-caches/entry-action-cache.ts';
import { readBlobs } from '../../../cache/storage/blob-store.ts';
import type { IndexedStore } from '../../../cache/storage/index/indexed-store.ts';
import { mapSequentially } from '../../../lib/async/batches.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { createBlob } from '../../../protocol/blob.ts';
import { deref } from '../../config/schema/tags.ts';
import type { ComponentRegistry } from './registry.ts';
import { openConfiguredStorage } from './storages.ts';

/**
 * Opens a way to read a storage's blobs without renewing them, by going around its indexes and caches. Returns
 * undefined if a store at the bottom counts every read as a use.
 */
export async function openPassiveReader(
  registry: ComponentRegistry,
  reference: ComponentConfig<'storage'>,
  instance: string,
): Promise<PassiveReader | undefined> {
  const config = deref(reference);
  const openInner = (inner: ComponentConfig<'storage'>): Promise<PassiveReader | undefined> =>
    openPassiveReader(registry, inner, instance);
  const openAll = async (inners: readonly ComponentConfig<'storage'>[]): Promise<PassiveReader | undefined> =>
    readFromFirst(await mapSequentially(inners, openInner));

  switch (config.tag) {
    case 'disk-storage':
    case 'sql-storage':
    case 's3-storage': {
      const store = await openConfiguredStorage(registry, reference, instance);
      return async (digest, signal) => (await readBlobs(store, [digest], signal))[0];
    }
    case 'sql-index':
    case 'redis-index': {
      const { index } = (await openConfiguredStorage(registry, reference, instance)) as IndexedStore;
      const readInline: PassiveReader = async (digest) => {
        const [bytes] = (await index.inline?.get([digest])) ?? [];
        // An index returns inline bytes unverified.
        return bytes && createBlob(digest.fn, bytes).digest.hash === digest.hash ? bytes : undefined;
      };
      return readFromFirst([readInline, await openInner(config.storage)]);
    }
    case 'redis-fmb-cache':
      return openInner(config.storage);
    case 'with-cache-storage':
      return openInner(config.fallback);
    case 'size-differentiated-storage':
      return openAll([...config.sizeLimitedStorages.map(({ storage }) => storage), config.fallback]);
    case 'sharded-storage':
      return openAll(config.shards.map(({ storage }) => storage));
    case 'replicated-storage':
      return openAll(config.storages);
    case 'embedded-storage':
    case 'lru-storage':
    case 'redis-storage':
    case 'remote-storage':
      return undefined;
  }
}

/** A blob is known to be absent only if every place can be read, so one missing reader leaves none. */
function readFromFirst(readers: readonly (PassiveReader | undefined)[]): PassiveReader | undefined {
  if (readers.includes(undefined)) return undefined;
  return async (digest, signal) => {
    for (const read of readers) {
      const bytes = await read?.(digest, signal);
      if (bytes) return bytes;
    }
    return undefined;
  };
}
