import { buildsService } from '../../builds/builds-service.ts';
import { publishService } from '../../builds/events/publish-service.ts';
import { queryServices } from '../../builds/events/query-service.ts';
import { NO_WITNESS, type Witness } from '../../cache/services/witness.ts';
import { verifyRun } from '../../ci/runs/credentials.ts';
import { watchRuns } from '../../ci/runs/endings.ts';
import { publicApi } from '../../ci/runs/public-api.ts';
import { runRoutes } from '../../ci/runs/routes.ts';
import { runnersService } from '../../ci/runs/runners-service.ts';
import { runsService } from '../../ci/runs/runs-service.ts';
import { countBacklog, workOnWorkflows } from '../../ci/workflows/background.ts';
import { webhookRoute } from '../../ci/workflows/github/webhooks.ts';
import { executeWorkflow } from '../../ci/workflows/manual.ts';
import { provisionsOf } from '../../ci/workflows/provisions.ts';
import { reposService } from '../../ci/workflows/repos-service.ts';
import { workflowRoutes } from '../../ci/workflows/routes.ts';
import type { Pool } from '../../execution/scheduler/pool.ts';
import type { AccessPolicy } from '../../transport/auth/guard.ts';
import type { Service } from '../../transport/grpc/service.ts';
import type { Route } from '../../transport/http/route.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { webRoutes } from '../web/routes.ts';
import { byInstance, homeInstanceOf } from './by-instance.ts';
import { buildsOf, purgesOf } from './components/builds.ts';
import { partsByInstance, storeReader } from './components/site.ts';
import { isOpenToAll, reposOf, trustsByPlace } from './components/workflows.ts';
import type { Workshop } from './components/workshop.ts';
import { METHOD_RULES } from './rules.ts';

export interface ServerAddresses {
  /** Both are known only once the server listens. */
  readonly bazelrc: () => string[];
  readonly siteUrl: () => string;
}

export interface Served {
  readonly services: Service[];
  readonly routes: Route[];
  readonly verifyRun?: AccessPolicy['verifyRun'];
  /** For background work that needs the server's addresses. */
  readonly startWork?: () => AsyncDisposable;
}

/** What a server that keeps builds adds: their services, runs, workflows, the web UI, and a witness for the cache's services. */
export async function buildsServices(
  shop: Workshop,
  config: ServerConfig,
  { pools, bazelrc, siteUrl }: ServerAddresses & { pools: ReadonlyMap<string, Pool> },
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
  const { clock, telemetry, teardown } = shop.site;
  const registry = await reposOf(shop, config.builds);
  const runs = {
    builds,
    pools: byInstance(pools, 'a scheduler'),
    homeInstance: homeInstanceOf(pools),
    resultsUrl: () => siteUrl() && `${siteUrl()}/invocation/`,
    trustsByPlace: trustsByPlace(config),
    provisions: provisionsOf(registry),
    maxTimeoutMs: config.limits.runTimeout,
    startedAt: clock.now(),
  };
  teardown.use(watchRuns(runs));
  const workflows = {
    ...registry,
    runs,
    siteUrl,
    clock,
    log: telemetry.log,
    isOpenToAll: (instance: string) => isOpenToAll(config, instance),
  };
  const help = 'Events that wait to be acted on, and commit statuses that wait to be posted.';
  telemetry.metrics.gauge({ name: 'kiln_workflow_backlog', help, labels: ['kind'] }, () => countBacklog(workflows));
  const api = publicApi(
    runs,
    (method) => METHOD_RULES.get(method)?.rule,
    (request, call) => executeWorkflow(workflows, request, call),
  );
  const pages = [...runRoutes(runs), ...workflowRoutes(workflows)];
  const forBuilds = [publishService(builds), ...queryServices(builds.archive), buildsService(builds, purges)];
  return {
    services: [...forBuilds, runsService(runs), runnersService(runs), reposService(workflows), api.service],
    routes: config.http ? [...(await webRoutes(site, pages)), ...api.routes, webhookRoute(workflows)] : [],
    witness: builds.recorder.witness,
    verifyRun: (credential) => verifyRun(runs, credential),
    startWork: pools.size > 0 ? () => workOnWorkflows(workflows) : undefined,
  };
}
