import { AssetIndex } from '../../../cache/assets/asset-index.ts';
import type { AssetDeps } from '../../../cache/assets/asset-services.ts';
import { AssetFetcher } from '../../../cache/assets/fetcher.ts';
import { addResultChecks, type InstanceCache } from '../../../cache/services/cache.ts';
import type { InstanceFeatures } from '../../../cache/services/capabilities-service.ts';
import type { HttpCacheDeps } from '../../../cache/services/http/bodies.ts';
import type { Spool } from '../../../cache/services/spool.ts';
import { createSelfManagedBackend } from '../../../cache/storage/backend.ts';
import type { BlobStore } from '../../../cache/storage/blob-store.ts';
import { ReadOnlyStore } from '../../../cache/storage/layers/read-only.ts';
import { mapSequentially } from '../../../lib/async/batches.ts';
import { type ComponentConfig, collectComponents } from '../../../lib/yaml/components.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { InstanceConfig } from '../../config/instances.ts';
import type { RemoteSettings } from '../../config/schema/connections.ts';
import { deref } from '../../config/schema/tags.ts';
import { acceptsResults, findOutputStorage, openBlobStore, openConfiguredActionCache } from './action-caches.ts';
import { openRemoteServer } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';
import { addScopes, openScopeAllowances } from './scopes.ts';
import { openConfiguredStorage } from './storages.ts';

/* Opens an instance's CAS and action cache in the form that each cache service needs. */

/**
 * Opens the storage of a service that a config tags `!cas` or `!bytestream`. Returns undefined if there is no such
 * service or storage.
 */
export async function openServedBlobs(
  registry: ComponentRegistry,
  service: { storage?: ComponentConfig<'storage'>; readOnly: boolean } | undefined,
  instance: string,
): Promise<BlobStore | undefined> {
  if (!service?.storage) return undefined;
  const blobs = await openBlobStore(registry, service.storage, instance);
  // `ReadOnlyStore` wraps a `StorageBackend`, so the store is first adapted to that interface.
  return service.readOnly ? new ReadOnlyStore(createSelfManagedBackend(blobs, 'a read-only CAS')) : blobs;
}

/**
 * Opens an instance's action cache, with checks that each result's outputs exist. An instance that only forwards to a
 * remote action cache has no storage to check them in, so it gets the bare cache and no `blobs`.
 */
export async function openServedResults(
  registry: ComponentRegistry,
  { name, actionCache: config, cas }: InstanceConfig,
): Promise<(Pick<InstanceCache, 'actionCache'> & Partial<InstanceCache>) | undefined> {
  if (!config) return undefined;
  const { limits, telemetry } = registry.context;
  const actionCache = await openConfiguredActionCache(registry, config, name);
  const storage = findOutputStorage(config) ?? cas?.storage;
  if (!storage) return { actionCache: await addScopes(registry, actionCache) };
  const checked = addResultChecks(
    { actionCache, blobs: await openBlobStore(registry, storage, name) },
    { limits, log: telemetry.log },
  );
  return { ...checked, actionCache: await addScopes(registry, checked.actionCache) };
}

/**
 * Opens what the HTTP cache needs. `spool` is the disk space for transfers whose digest is not yet known. Returns
 * undefined unless the instance has both a CAS and an action cache.
 */
export async function openHttpCache(
  registry: ComponentRegistry,
  instance: InstanceConfig,
  spool: Spool,
): Promise<HttpCacheDeps | undefined> {
  const { name, cas } = instance;
  const blobs = await openServedBlobs(registry, cas, name);
  const results = await openServedResults(registry, instance);
  if (!cas || !blobs || !results) return undefined;
  const { limits, clock } = registry.context;
  // `findSize` looks up a blob's size by its hash, since an HTTP client sends only the hash.
  const { findSize, maxBlobSize } = await openConfiguredStorage(registry, cas.storage, name);
  return {
    blobs,
    actionCache: results.actionCache,
    findSize,
    maxBlobSize: Math.min(maxBlobSize, limits.blobSize),
    limits,
    spool,
    allowances: await openScopeAllowances(registry),
    clock,
  };
}

/** Opens what the Remote Asset API needs. Returns undefined if the instance has no `!remote-asset`. */
export async function openAssets(
  registry: ComponentRegistry,
  instance: InstanceConfig,
  spool: Spool,
): Promise<AssetDeps | undefined> {
  const cache = instance.assets && (await openHttpCache(registry, instance, spool));
  if (!instance.assets || !cache) return undefined;
  const { limits, clock, telemetry, teardown } = registry.context;
  const { allowedHosts: hosts, allowedNetworks: networks, reuseUncheckedFor: reuseUncheckedMs } = instance.assets;
  const index = new AssetIndex(cache.actionCache, clock);
  const fetcher = new AssetFetcher({
    ...cache,
    index,
    policy: { hosts, networks },
    reuseUncheckedMs,
    limits,
    clock,
    log: telemetry.log,
  });
  return { blobs: cache.blobs, limits, index, fetcher: teardown.use(fetcher) };
}

/**
 * Collects what GetCapabilities reports for an instance. An instance with only Execution reports on the CAS and the
 * action cache that it uses, because a proxy in front of split servers sends GetCapabilities to Execution.
 */
export async function resolveCapabilities(
  registry: ComponentRegistry,
  { name, cas, byteStream, actionCache, execution }: InstanceConfig,
): Promise<InstanceFeatures> {
  const { batchSize, blobSize } = registry.context.limits;
  const servedStorage = cas?.storage ?? byteStream?.storage;
  const storage = servedStorage ?? execution?.storage;
  const cache = actionCache ?? (execution?.actionCache && deref(execution.actionCache));
  // This opens a client for each component with this YAML tag that `root` is built from, at any depth.
  const openRemotes = (root: unknown, tag: string): Promise<RemoteInstance[]> =>
    mapSequentially(
      [...collectComponents(root)].filter((component) => component.tag === tag),
      (component) => openRemoteServer(registry, component as ComponentConfig & RemoteSettings, name),
    );
  return {
    batchSize,
    maxBlobSize: Math.min(
      blobSize,
      storage ? (await openConfiguredStorage(registry, storage, name)).maxBlobSize : blobSize,
    ),
    executes: execution?.endpoints.has('execution') ?? false,
    acceptsResults: cache !== undefined && acceptsResults(cache),
    servesBlobs: servedStorage !== undefined,
    chunking: (await openServedBlobs(registry, cas, name))?.chunking,
    remoteStores: await openRemotes(storage, 'remote-storage'),
    remoteCaches: await openRemotes(cache, 'remote-action-cache'),
  };
}
