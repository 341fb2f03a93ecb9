import { actionCacheService } from '../cache/action-cache-service.ts';
import { byteStreamService } from '../cache/bytestream-service.ts';
import { guardResults } from '../cache/cache.ts';
import { capabilitiesService, type Offer } from '../cache/capabilities-service.ts';
import { casService } from '../cache/cas-service.ts';
import { referenceService } from '../cache/reference-service.ts';
import { Uploads } from '../cache/uploads.ts';
import type { Remote } from '../client/remote.ts';
import type { ExecutionConfig, InstanceConfig } from '../config/instances.ts';
import type { RemoteSettings } from '../config/schema/connections.ts';
import { follow } from '../config/schema/vocabulary.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { type Part, partsWithin } from '../config/yaml/parts.ts';
import { inTurn } from '../core/batches.ts';
import type { Instances } from '../core/instances.ts';
import { GiB } from '../core/units.ts';
import { botsService } from '../execution/bots-service.ts';
import { executionService } from '../execution/execution-service.ts';
import { operationsService } from '../execution/operations-service.ts';
import type { Pool } from '../execution/pool.ts';
import type { Service } from '../rpc/service.ts';
import { selfManaged } from '../storage/backend.ts';
import type { BlobStore } from '../storage/blob-store.ts';
import { ReadOnlyStore } from '../storage/layers/read-only.ts';
import { memoryEntries } from '../storage/results/entries.ts';
import { byInstance } from './by-instance.ts';
import { actionCacheOf, blobsOf, outputStorageOf, takesResults } from './parts/action-caches.ts';
import { remoteOf } from './parts/connections.ts';
import { poolsOf } from './parts/pools.ts';
import { storageOf } from './parts/storages.ts';
import type { Workshop } from './parts/workshop.ts';

/** Opens what the instances need, and builds every gRPC service that one of them has. */
export async function buildServices(shop: Workshop, config: ServerConfig, stopping: AbortSignal): Promise<Service[]> {
  const { instances, limits, forcedLimits } = config;
  const { clock, telemetry, teardown } = shop.site;
  const services: Service[] = [];
  async function serve<T>(
    what: string,
    partOf: (instance: InstanceConfig) => Promise<T | undefined>,
    serviceOf: (served: Instances<T>) => Service,
  ): Promise<T[]> {
    const served = new Map<string, T>();
    for (const instance of instances) {
      const part = await partOf(instance);
      if (part !== undefined) served.set(instance.name, part);
    }
    if (served.size > 0) services.push(serviceOf(byInstance(served, what)));
    return [...served.values()];
  }

  const offers = await serve('a service', (instance) => offerOf(shop, instance), capabilitiesService);
  const maxBlobSize = Math.min(MAX_UPLOAD_SCALE, ...offers.map((offer) => offer.maxBlobSize));
  await serve(
    'a CAS',
    ({ name, cas }) => servedBlobs(shop, cas, name),
    (stores) => casService(stores, limits),
  );
  await serve(
    'ByteStream',
    ({ name, byteStream }) => servedBlobs(shop, byteStream, name),
    (stores) =>
      byteStreamService(stores, teardown.use(new Uploads({ idleTimeoutMs: limits.idleTransfer, maxBlobSize, clock }))),
  );
  await serve(
    'an action cache',
    async ({ name, actionCache: part, cas }) => {
      if (!part) return undefined;
      const [actionCache, storage] = [await actionCacheOf(shop, part, name), outputStorageOf(part) ?? cas?.storage];
      if (!storage) return { actionCache };
      return guardResults({ actionCache, blobs: await blobsOf(shop, storage, name) }, { limits, log: telemetry.log });
    },
    actionCacheService,
  );
  await serve(
    'references',
    async ({ name, references }) =>
      references && {
        entries: memoryEntries(references.maxCachedRefs),
        blobs: await blobsOf(shop, references.storage, name),
        allowUpdates: references.allowUpdates,
      },
    referenceService,
  );

  const pools = await poolsOf(shop, instances, { forcedLimits, stopping });
  const poolFor =
    (endpoint: Endpoint): ((instance: InstanceConfig) => Promise<Pool | undefined>) =>
    async ({ name, execution }) =>
      execution?.endpoints.has(endpoint) ? pools.get(name) : undefined;
  await serve('Execution', poolFor('execution'), executionService);
  await serve('Operations', poolFor('operations'), operationsService);
  await serve('Bots', poolFor('bots'), botsService);
  return services;
}

type Endpoint = ExecutionConfig['endpoints'] extends ReadonlySet<infer Name> ? Name : never;

/** Unfinished uploads are bounded by the largest blob. A store that takes any size is treated as if it took this. */
const MAX_UPLOAD_SCALE = 16 * GiB;

async function servedBlobs(
  shop: Workshop,
  service: { storage?: Part<'storage'>; readOnly: boolean } | undefined,
  instance: string,
): Promise<BlobStore | undefined> {
  if (!service?.storage) return undefined;
  const blobs = await blobsOf(shop, service.storage, instance);
  return service.readOnly ? new ReadOnlyStore(selfManaged(blobs, 'a read-only CAS')) : blobs;
}

/** An instance that only executes answers for the CAS and the action cache that it uses, as a proxy needs it to. */
async function offerOf(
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
    remoteStores: await remotesIn(storage, 'remote-storage'),
    remoteCaches: await remotesIn(cache, 'remote-action-cache'),
  };
}
