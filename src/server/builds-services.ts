import { buildsService } from '../builds/builds-service.ts';
import { publishService } from '../builds/events/publish-service.ts';
import { queryServices } from '../builds/events/query-service.ts';
import { NO_WITNESS, type Witness } from '../cache/witness.ts';
import type { ServerConfig } from '../config/server-config.ts';
import type { Pool } from '../execution/pool.ts';
import type { Route } from '../http/route.ts';
import type { Service } from '../rpc/service.ts';
import { webRoutes } from '../web/routes.ts';
import { buildsOf, purgesOf } from './parts/builds.ts';
import { partsByInstance, storeReader } from './parts/site.ts';
import type { Workshop } from './parts/workshop.ts';

/** What a server that keeps builds adds: their services, the web UI, and a witness for the cache's services. */
export async function buildsServices(
  shop: Workshop,
  config: ServerConfig,
  { pools, bazelrc }: { pools: ReadonlyMap<string, Pool>; bazelrc: () => string[] },
): Promise<{ services: Service[]; routes: Route[]; witness: Witness }> {
  if (!config.builds) return { services: [], routes: [], witness: NO_WITNESS };
  const partsOf = await partsByInstance(shop, config.instances, pools);
  const [builds, purges] = [await buildsOf(shop, config.builds, partsOf), await purgesOf(shop, config.builds)];
  const site = {
    ...{ builds, purges, partsOf, bazelrc, stores: await storeReader(shop, config) },
    schedulers: [...new Map([...pools.values()].map(({ queue, scheduler }) => [queue, scheduler])).values()],
    cacheRetentionMs: config.limits.cacheRetention,
    takesCredentials: config.authorization?.method === 'jwt' || config.authorization?.apiKeys !== undefined,
  };
  return {
    services: [publishService(builds), ...queryServices(builds.archive), buildsService(builds, purges)],
    routes: config.http ? await webRoutes(site) : [],
    witness: builds.recorder.witness,
  };
}
