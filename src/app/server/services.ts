import { tmpdir } from 'node:os';
import { createFetchService, createPushService } from '../../cache/assets/asset-services.ts';
import { createActionCacheService } from '../../cache/services/action-cache-service.ts';
import { createBlobResources } from '../../cache/services/blob-resources.ts';
import { createCapabilitiesService } from '../../cache/services/capabilities-service.ts';
import { createCasService } from '../../cache/services/cas-service.ts';
import { createBazelCacheRoutes } from '../../cache/services/http/bazel-routes.ts';
import { createKvRoutes } from '../../cache/services/http/kv-routes.ts';
import { createLookupCounter, withLookupCounting } from '../../cache/services/lookups.ts';
import { ReaderUploads } from '../../cache/services/reader-uploads.ts';
import { createReferenceService } from '../../cache/services/reference-service.ts';
import type { RequestObserver } from '../../cache/services/request-observer.ts';
import { Spool } from '../../cache/services/spool.ts';
import { UploadRegistry } from '../../cache/services/upload-registry.ts';
import { createMemoryEntryStore } from '../../cache/storage/action-caches/memory-entry-store.ts';
import { isLogName } from '../../execution/logstream/log-name.ts';
import { createLogResources, createLogStreamService } from '../../execution/logstream/log-services.ts';
import { createBotsService } from '../../execution/scheduler/bots-service.ts';
import { createExecutionService } from '../../execution/scheduler/execution-service.ts';
import { type CancellationObserver, createOperationsService } from '../../execution/scheduler/operations-service.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import { createWorkersService } from '../../execution/scheduler/workers-service.ts';
import { GiB } from '../../lib/units.ts';
import type { InstanceLookup } from '../../protocol/instances.ts';
import { createAccessService } from '../../transport/grpc/access-service.ts';
import { createByteStreamService } from '../../transport/grpc/bytestream-service.ts';
import type { RpcService } from '../../transport/grpc/service.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { ExecutionConfig, InstanceConfig } from '../config/instances.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { createSetupService } from './bazel/setup-service.ts';
import { createBuildsServices, type ServerAddresses, type ServiceSet } from './builds-services.ts';
import { chooseDefaultInstance, createInstanceLookup } from './by-instance.ts';
import { openApiKeys } from './components/access.ts';
import { openBlobStore } from './components/action-caches.ts';
import { openAuditLog } from './components/audit-log.ts';
import {
  openAssets,
  openHttpCache,
  openServedBlobs,
  openServedResults,
  resolveCapabilities,
} from './components/caches.ts';
import { openLogStreams } from './components/logs.ts';
import { openPools } from './components/pools.ts';
import type { ComponentRegistry } from './components/registry.ts';
import { openScopeAllowances } from './components/scopes.ts';

/**
 * `UploadRegistry` allows unfinished uploads space in proportion to the largest blob that every instance accepts. Some
 * stores accept any size, so the registry is given at most this size.
 */
const MAX_UPLOAD_SCALE = 16 * GiB;

/** Opens the instances' components, and creates every gRPC service and HTTP route that at least one instance has. */
export async function createServices(
  registry: ComponentRegistry,
  config: ServerConfig,
  addresses: ServerAddresses,
): Promise<ServiceSet> {
  const { instances, limits, authorization, dataDir } = config;
  const { clock, telemetry } = registry.context;
  // The spool is the disk space for transfers whose digest is not yet known.
  const spool = new Spool(dataDir ?? tmpdir(), limits.spooledBytes);
  const assets = await openPerInstance(instances, (instance) => openAssets(registry, instance, spool));
  const logStreams = await openPerInstance(
    instances,
    async ({ logs }) => logs?.service && { logs: await openLogStreams(registry, logs), prefix: logs.service.prefix },
  );
  // A pool is a job queue with its workers.
  const pools = await openPools(registry, config);
  // `observer` records each cache request with its build. `verifyRun` verifies the credential of a CI run.
  const { observer, verifyRun, ...builds } = await createBuildsServices(registry, config, { pools, ...addresses });
  const services = [
    ...(await createCacheServices(registry, config, observer)),
    ...createServiceIfUsed(assets, 'assets', (served) =>
      createFetchService(served, createLookupCounter(telemetry.metrics, 'asset')),
    ),
    ...createServiceIfUsed(assets, 'assets', (served) => createPushService(served, clock)),
    ...createServiceIfUsed(logStreams, 'LogStream', createLogStreamService),
    ...(await createExecutionServices(pools, instances, observer, builds.onCancel)),
    ...builds.services,
    createSetupService(config, addresses),
    createAccessService(
      authorization?.apiKeys && (await openApiKeys(registry, authorization.apiKeys)),
      await openAuditLog(registry, config.auditLogDatabase),
    ),
  ];
  return {
    services,
    verifyRun,
    startBackgroundWork: builds.startBackgroundWork,
    startAudit: builds.startAudit,
    routes: [...(await createCacheRoutes(registry, instances, spool)), ...builds.routes],
  };
}

async function createCacheServices(
  registry: ComponentRegistry,
  { instances, builds }: ServerConfig,
  observer: RequestObserver,
): Promise<RpcService[]> {
  const { limits, clock, telemetry, teardown } = registry.context;
  const allowances = await openScopeAllowances(registry);
  const capabilities = await openPerInstance(instances, (instance) => resolveCapabilities(registry, instance));
  const stores = await openPerInstance(instances, ({ name, cas }) => openServedBlobs(registry, cas, name));
  const results = await openPerInstance(instances, async (instance) => {
    const cache = await openServedResults(registry, instance);
    if (!cache) return undefined;
    const counter = createLookupCounter(telemetry.metrics, 'action');
    return { ...cache, actionCache: withLookupCounting(cache.actionCache, counter) };
  });
  const references = await openPerInstance(
    instances,
    async ({ name, references }) =>
      references && {
        entries: createMemoryEntryStore(references.maxCachedRefs),
        blobs: await openBlobStore(registry, references.storage, name),
        allowUpdates: references.allowUpdates,
        allowances,
      },
  );

  const streamed = await openPerInstance(instances, ({ name, byteStream }) =>
    openServedBlobs(registry, byteStream, name),
  );
  const logs = await openPerInstance(instances, async ({ logs }) => logs && openLogStreams(registry, logs));
  const maxBlobSizes = [...capabilities.values()].map((features) => features.maxBlobSize);
  const maxBlobSize = Math.min(MAX_UPLOAD_SCALE, ...maxBlobSizes);
  const uploads = teardown.use(new UploadRegistry({ idleTimeoutMs: limits.idleTransfer, maxBlobSize, clock }));
  const streamedStores = createInstanceLookup(streamed, 'ByteStream');
  const blobHandler = createBlobResources(streamedStores, {
    uploads,
    observer,
    siblings: registry.context.siblings ?? [],
    allowances,
  });
  // A server that records no builds has no use for the files of a reader's build events.
  if (builds) blobHandler.exceptions = teardown.use(new ReaderUploads(streamedStores, { limits, observer, clock }));
  const logHandler = createLogResources(createInstanceLookup(logs, 'log streams'));
  return [
    ...createServiceIfUsed(capabilities, 'a service', createCapabilitiesService),
    ...createServiceIfUsed(stores, 'a CAS', (served) =>
      createCasService(served, { limits, metrics: telemetry.metrics, observer, allowances }),
    ),
    ...(streamed.size + logs.size > 0
      ? [createByteStreamService((name) => (isLogName(name) ? logHandler : blobHandler))]
      : []),
    ...createServiceIfUsed(results, 'an action cache', (served) =>
      createActionCacheService(served, { observer, clock }),
    ),
    ...createServiceIfUsed(references, 'references', createReferenceService),
  ];
}

async function createExecutionServices(
  pools: Map<string, SchedulerPool>,
  instances: readonly InstanceConfig[],
  observer: RequestObserver,
  onCancel: CancellationObserver | undefined,
): Promise<RpcService[]> {
  const findPools = (endpoint: Endpoint): Promise<Map<string, SchedulerPool>> =>
    openPerInstance(instances, async ({ name, execution }) =>
      execution?.endpoints.has(endpoint) ? pools.get(name) : undefined,
    );
  return [
    ...createServiceIfUsed(await findPools('execution'), 'Execution', (served) =>
      createExecutionService(served, observer),
    ),
    ...createServiceIfUsed(await findPools('operations'), 'Operations', (served) =>
      createOperationsService(served, onCancel),
    ),
    ...createServiceIfUsed(await findPools('bots'), 'Bots', createBotsService),
    ...createServiceIfUsed(pools, 'a scheduler', createWorkersService),
  ];
}

type Endpoint = ExecutionConfig['endpoints'] extends ReadonlySet<infer Name> ? Name : never;

/** Creates the HTTP cache's routes. A key-value URL (`/kv/`) names no instance, so it uses the default one. */
async function createCacheRoutes(
  registry: ComponentRegistry,
  instances: readonly InstanceConfig[],
  spool: Spool,
): Promise<HttpRoute[]> {
  const { metrics } = registry.context.telemetry;
  const served = await openPerInstance(instances, (instance) => openHttpCache(registry, instance, spool));
  if (served.size === 0) return [];
  const caches = createInstanceLookup(served, 'a CAS and an action cache');
  const defaultInstance = chooseDefaultInstance(served);
  return [
    ...createBazelCacheRoutes(caches, metrics),
    ...createKvRoutes(caches(defaultInstance), defaultInstance, metrics),
  ];
}

/** Calls `open` for one instance at a time, which fixes the teardown order, and keeps the defined results. */
async function openPerInstance<T>(
  instances: readonly InstanceConfig[],
  open: (instance: InstanceConfig) => Promise<T | undefined>,
): Promise<Map<string, T>> {
  const components = new Map<string, T>();
  for (const instance of instances) {
    const component = await open(instance);
    if (component !== undefined) components.set(instance.name, component);
  }
  return components;
}

/**
 * Returns the service, or nothing if no instance has it. Calls to a service that is left out get UNIMPLEMENTED. `what`
 * names the service in the error for an instance that lacks it.
 */
function createServiceIfUsed<T>(
  components: Map<string, T>,
  what: string,
  createService: (served: InstanceLookup<T>) => RpcService,
): RpcService[] {
  return components.size > 0 ? [createService(createInstanceLookup(components, what))] : [];
}
