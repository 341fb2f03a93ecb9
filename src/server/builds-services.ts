import type { AccessPolicy } from '../auth/guard.ts';
import { buildsService } from '../builds/builds-service.ts';
import { publishService } from '../builds/events/publish-service.ts';
import { queryServices } from '../builds/events/query-service.ts';
import { NO_WITNESS, type Witness } from '../cache/witness.ts';
import type { ServerConfig } from '../config/server-config.ts';
import type { Pool } from '../execution/pool.ts';
import type { Route } from '../http/route.ts';
import type { Service } from '../rpc/service.ts';
import { verifyRun } from '../runs/credentials.ts';
import { watchRuns } from '../runs/endings.ts';
import { publicApi } from '../runs/public-api.ts';
import { runnersService } from '../runs/runners-service.ts';
import { runsService } from '../runs/runs-service.ts';
import { webRoutes } from '../web/routes.ts';
import { byInstance, homeInstanceOf } from './by-instance.ts';
import { buildsOf, purgesOf } from './parts/builds.ts';
import { partsByInstance, storeReader } from './parts/site.ts';
import type { Workshop } from './parts/workshop.ts';
import { METHOD_RULES } from './rules.ts';

export interface ServerAddresses {
  /** Both are known only once the server listens. */
  readonly bazelrc: () => string[];
  readonly resultsUrl: () => string;
}

export interface Served {
  readonly services: Service[];
  readonly routes: Route[];
  readonly verifyRun?: AccessPolicy['verifyRun'];
}

/** What a server that keeps builds adds: their services, runs, the web UI, and a witness for the cache's services. */
export async function buildsServices(
  shop: Workshop,
  config: ServerConfig,
  { pools, bazelrc, resultsUrl }: ServerAddresses & { pools: ReadonlyMap<string, Pool> },
): Promise<Served & { witness: Witness }> {
  if (!config.builds) return { services: [], routes: [], witness: NO_WITNESS };
  const partsOf = await partsByInstance(shop, config.instances, pools);
  const [builds, purges] = [await buildsOf(shop, config.builds, partsOf), await purgesOf(shop, config.builds)];
  const site = {
    ...{ builds, purges, partsOf, bazelrc, stores: await storeReader(shop, config) },
    schedulers: [...new Map([...pools.values()].map(({ queue, scheduler }) => [queue, scheduler])).values()],
    cacheRetentionMs: config.limits.cacheRetention,
    takesCredentials: config.authorization?.method === 'jwt' || config.authorization?.apiKeys !== undefined,
  };
  const homeInstance = homeInstanceOf(pools);
  const runs = {
    builds,
    pools: byInstance(pools, 'a scheduler'),
    homeInstance,
    resultsUrl,
    trustsByPlace: config.authorization?.method === 'headers' || Boolean(config.authorization?.allowLocalhostRequests),
    maxTimeoutMs: config.limits.runTimeout,
  };
  shop.site.teardown.use(watchRuns(runs));
  const api = publicApi(runs, (method) => METHOD_RULES.get(method)?.rule);
  const forBuilds = [publishService(builds), ...queryServices(builds.archive), buildsService(builds, purges)];
  return {
    services: [...forBuilds, runsService(runs), runnersService(runs), api.service],
    routes: config.http ? [...(await webRoutes(site)), ...api.routes] : [],
    witness: builds.recorder.witness,
    verifyRun: (credential) => verifyRun(runs, credential),
  };
}
