import { tmpdir } from 'node:os';
import { fetchService, pushService } from '../../cache/assets/asset-services.ts';
import { actionCacheService } from '../../cache/services/action-cache-service.ts';
import { blobResources } from '../../cache/services/blob-resources.ts';
import { capabilitiesService } from '../../cache/services/capabilities-service.ts';
import { casService } from '../../cache/services/cas-service.ts';
import { bazelRoutes } from '../../cache/services/http/bazel-routes.ts';
import { kvRoutes } from '../../cache/services/http/kv-routes.ts';
import { countingResults, tallyOf } from '../../cache/services/lookups.ts';
import { referenceService } from '../../cache/services/reference-service.ts';
import { Spool } from '../../cache/services/spool.ts';
import { Uploads } from '../../cache/services/uploads.ts';
import type { Witness } from '../../cache/services/witness.ts';
import { memoryEntries } from '../../cache/storage/results/entries.ts';
import { isLogName } from '../../execution/logstream/log-name.ts';
import { logResources, logStreamService } from '../../execution/logstream/log-services.ts';
import { botsService } from '../../execution/scheduler/bots-service.ts';
import { executionService } from '../../execution/scheduler/execution-service.ts';
import { operationsService } from '../../execution/scheduler/operations-service.ts';
import type { Pool } from '../../execution/scheduler/pool.ts';
import { GiB } from '../../lib/units.ts';
import type { Instances } from '../../protocol/instances.ts';
import { accessService } from '../../transport/grpc/access-service.ts';
import { byteStreamService } from '../../transport/grpc/bytestream-service.ts';
import type { Service } from '../../transport/grpc/service.ts';
import type { Route } from '../../transport/http/route.ts';
import type { ExecutionConfig, InstanceConfig } from '../config/instances.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { buildsServices, type Served, type ServerAddresses } from './builds-services.ts';
import { byInstance, homeInstanceOf } from './by-instance.ts';
import { apiKeysOf } from './components/access.ts';
import { blobsOf } from './components/action-caches.ts';
import { assetsOf, httpCacheOf, offerOf, servedBlobs, servedResults } from './components/caches.ts';
import { logsOf } from './components/logs.ts';
import { poolsOf } from './components/pools.ts';
import type { Workshop } from './components/workshop.ts';

/** Unfinished uploads are bounded by the largest blob. A store that takes any size is treated as if it took this. */
const MAX_UPLOAD_SCALE = 16 * GiB;

/** Opens what the instances need, and builds every gRPC service and HTTP route that one of them has. */
export async function buildServices(shop: Workshop, config: ServerConfig, addresses: ServerAddresses): Promise<Served> {
  const { instances, limits, authorization, dataDir } = config;
  const { clock, telemetry } = shop.site;
  const spool = new Spool(dataDir ?? tmpdir(), limits.spooledBytes);
  const assets = await gather(instances, (instance) => assetsOf(shop, instance, spool));
  const makers = await gather(
    instances,
    async ({ logs }) => logs?.service && { logs: await logsOf(shop, logs), prefix: logs.service.prefix },
  );
  const pools = await poolsOf(shop, instances, config.forcedLimits);
  const { witness, verifyRun, ...forBuilds } = await buildsServices(shop, config, { pools, ...addresses });
  const services = [
    ...(await cacheServices(shop, instances, witness)),
    ...serve(assets, 'assets', (served) => fetchService(served, tallyOf(telemetry.metrics, 'asset'))),
    ...serve(assets, 'assets', (served) => pushService(served, clock)),
    ...serve(makers, 'LogStream', logStreamService),
    ...(await executionServices(pools, instances, witness)),
    ...forBuilds.services,
    accessService(authorization?.apiKeys && (await apiKeysOf(shop, authorization.apiKeys))),
  ];
  return {
    services,
    verifyRun,
    startWork: forBuilds.startWork,
    routes: [...(await cacheRoutes(shop, instances, spool)), ...forBuilds.routes],
  };
}

async function cacheServices(
  shop: Workshop,
  instances: readonly InstanceConfig[],
  witness: Witness,
): Promise<Service[]> {
  const { limits, clock, telemetry, teardown } = shop.site;
  const offers = await gather(instances, (instance) => offerOf(shop, instance));
  const stores = await gather(instances, ({ name, cas }) => servedBlobs(shop, cas, name));
  const results = await gather(instances, async (instance) => {
    const cache = await servedResults(shop, instance);
    return cache && { ...cache, actionCache: countingResults(cache.actionCache, tallyOf(telemetry.metrics, 'action')) };
  });
  const references = await gather(
    instances,
    async ({ name, references }) =>
      references && {
        entries: memoryEntries(references.maxCachedRefs),
        blobs: await blobsOf(shop, references.storage, name),
        allowUpdates: references.allowUpdates,
      },
  );

  const streamed = await gather(instances, ({ name, byteStream }) => servedBlobs(shop, byteStream, name));
  const logs = await gather(instances, async ({ logs }) => logs && logsOf(shop, logs));
  const maxBlobSize = Math.min(MAX_UPLOAD_SCALE, ...[...offers.values()].map((offer) => offer.maxBlobSize));
  const uploads = teardown.use(new Uploads({ idleTimeoutMs: limits.idleTransfer, maxBlobSize, clock }));
  const forBlobs = blobResources(byInstance(streamed, 'ByteStream'), {
    uploads,
    witness,
    siblings: shop.site.siblings ?? [],
  });
  const forLogs = logResources(byInstance(logs, 'log streams'));
  return [
    ...serve(offers, 'a service', capabilitiesService),
    ...serve(stores, 'a CAS', (served) =>
      casService(served, { limits, tally: tallyOf(telemetry.metrics, 'blob'), witness }),
    ),
    ...(streamed.size + logs.size > 0 ? [byteStreamService((name) => (isLogName(name) ? forLogs : forBlobs))] : []),
    ...serve(results, 'an action cache', (served) => actionCacheService(served, { witness, clock })),
    ...serve(references, 'references', referenceService),
  ];
}

async function executionServices(
  pools: Map<string, Pool>,
  instances: readonly InstanceConfig[],
  witness: Witness,
): Promise<Service[]> {
  const serving = (endpoint: Endpoint): Promise<Map<string, Pool>> =>
    gather(instances, async ({ name, execution }) =>
      execution?.endpoints.has(endpoint) ? pools.get(name) : undefined,
    );
  return [
    ...serve(await serving('execution'), 'Execution', (served) => executionService(served, witness)),
    ...serve(await serving('operations'), 'Operations', operationsService),
    ...serve(await serving('bots'), 'Bots', botsService),
  ];
}

type Endpoint = ExecutionConfig['endpoints'] extends ReadonlySet<infer Name> ? Name : never;

/** `/kv/` names no instance. */
async function cacheRoutes(shop: Workshop, instances: readonly InstanceConfig[], spool: Spool): Promise<Route[]> {
  const { metrics } = shop.site.telemetry;
  const served = await gather(instances, (instance) => httpCacheOf(shop, instance, spool));
  if (served.size === 0) return [];
  const caches = byInstance(served, 'a CAS and an action cache');
  const home = homeInstanceOf(served);
  return [...bazelRoutes(caches, metrics), ...kvRoutes(caches(home), home, metrics)];
}

/** A part for each instance that has one. They are built in turn, so that they close in order. */
async function gather<T>(
  instances: readonly InstanceConfig[],
  partOf: (instance: InstanceConfig) => Promise<T | undefined>,
): Promise<Map<string, T>> {
  const parts = new Map<string, T>();
  for (const instance of instances) {
    const part = await partOf(instance);
    if (part !== undefined) parts.set(instance.name, part);
  }
  return parts;
}

/** A service that no instance has is left out, and so is UNIMPLEMENTED. */
function serve<T>(parts: Map<string, T>, what: string, serviceOf: (served: Instances<T>) => Service): Service[] {
  return parts.size > 0 ? [serviceOf(byInstance(parts, what))] : [];
}
