import type { Assets } from '../../../cache/assets/asset-services.ts';
import { AssetCatalog } from '../../../cache/assets/catalog.ts';
import { Fetcher } from '../../../cache/assets/fetcher.ts';
import { type Cache, guardResults } from '../../../cache/services/cache.ts';
import type { Offer } from '../../../cache/services/capabilities-service.ts';
import type { HttpCache } from '../../../cache/services/http/bodies.ts';
import type { Spool } from '../../../cache/services/spool.ts';
import { selfManaged } from '../../../cache/storage/backend.ts';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { ReadOnlyStore } from '../../../cache/storage/layers/read-only.ts';
import { inTurn } from '../../../lib/async/batches.ts';
import { type Part, partsWithin } from '../../../lib/yaml/parts.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import type { RemoteSettings } from '../../config/schema/connections.ts';
import { follow } from '../../config/schema/vocabulary.ts';
import { actionCacheOf, blobsOf, outputStorageOf, takesResults } from './action-caches.ts';
import { remoteOf } from './connections.ts';
import { storageOf } from './storages.ts';
import type { Workshop } from './workshop.ts';

/* An instance's cache, as each of its services sees it. */

export async function servedBlobs(
  shop: Workshop,
  service: { storage?: Part<'storage'>; readOnly: boolean } | undefined,
  instance: string,
): Promise<BlobStore | undefined> {
  if (!service?.storage) return undefined;
  const blobs = await blobsOf(shop, service.storage, instance);
  return service.readOnly ? new ReadOnlyStore(selfManaged(blobs, 'a read-only CAS')) : blobs;
}

/** One that only passes calls on to another server has no blobs at hand. */
export async function servedResults(
  shop: Workshop,
  { name, actionCache: part, cas }: InstanceConfig,
): Promise<(Pick<Cache, 'actionCache'> & Partial<Cache>) | undefined> {
  if (!part) return undefined;
  const { limits, telemetry } = shop.site;
  const [actionCache, storage] = [await actionCacheOf(shop, part, name), outputStorageOf(part) ?? cas?.storage];
  if (!storage) return { actionCache };
  return guardResults({ actionCache, blobs: await blobsOf(shop, storage, name) }, { limits, log: telemetry.log });
}

export async function httpCacheOf(
  shop: Workshop,
  instance: InstanceConfig,
  spool: Spool,
): Promise<HttpCache | undefined> {
  const { name, cas } = instance;
  const [blobs, results] = [await servedBlobs(shop, cas, name), await servedResults(shop, instance)];
  if (!cas || !blobs || !results) return undefined;
  const { limits, clock } = shop.site;
  const { sizeOf, maxBlobSize } = await storageOf(shop, cas.storage, name);
  return {
    blobs,
    actionCache: results.actionCache,
    sizeOf,
    maxBlobSize: Math.min(maxBlobSize, limits.blobSize),
    limits,
    spool,
    clock,
  };
}

export async function assetsOf(shop: Workshop, instance: InstanceConfig, spool: Spool): Promise<Assets | undefined> {
  const cache = instance.assets && (await httpCacheOf(shop, instance, spool));
  if (!instance.assets || !cache) return undefined;
  const { limits, clock, telemetry, teardown } = shop.site;
  const { allowedHosts: hosts, allowedNetworks: networks, reuseUncheckedFor: reuseUncheckedMs } = instance.assets;
  const catalog = new AssetCatalog(cache.actionCache, clock);
  const fetcher = new Fetcher({
    ...cache,
    catalog,
    policy: { hosts, networks },
    reuseUncheckedMs,
    limits,
    clock,
    log: telemetry.log,
  });
  return { blobs: cache.blobs, limits, catalog, fetcher: teardown.use(fetcher) };
}

/** An instance that only executes answers for the CAS and the action cache that it uses, as a proxy needs it to. */
export async function offerOf(
  shop: Workshop,
  { name, cas, byteStream, actionCache, execution }: InstanceConfig,
): Promise<Offer> {
  const { batchSize, blobSize } = shop.site.limits;
  const served = cas?.storage ?? byteStream?.storage;
  const storage = served ?? execution?.storage;
  const cache = actionCache ?? (execution?.actionCache && follow(execution.actionCache));
  const remotesIn = (root: unknown, tag: string): Promise<Remote[]> =>
    inTurn(
      [...partsWithin(root)].filter((part) => part.tag === tag),
      (part) => remoteOf(shop, part as Part & RemoteSettings, name),
    );
  return {
    batchSize,
    maxBlobSize: Math.min(blobSize, storage ? (await storageOf(shop, storage, name)).maxBlobSize : blobSize),
    executes: execution?.endpoints.has('execution') ?? false,
    takesResults: cache !== undefined && takesResults(cache),
    servesBlobs: served !== undefined,
    chunking: (await servedBlobs(shop, cas, name))?.chunking,
    remoteStores: await remotesIn(storage, 'remote-storage'),
    remoteCaches: await remotesIn(cache, 'remote-action-cache'),
  };
}
