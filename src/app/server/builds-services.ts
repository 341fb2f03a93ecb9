import { createBuildsService } from '../../builds/builds-service.ts';
import { createPublishBuildEventService } from '../../builds/events/publish-service.ts';
import { createQueryBuildEventsServices } from '../../builds/events/query-service.ts';
import { NO_OBSERVER, type RequestObserver } from '../../cache/services/request-observer.ts';
import { startRunReconciler } from '../../ci/runs/completion.ts';
import { verifyRunCredential } from '../../ci/runs/credentials.ts';
import { createPublicApi } from '../../ci/runs/public-api.ts';
import { createRunRoutes } from '../../ci/runs/routes.ts';
import { createRunnersService } from '../../ci/runs/runners-service.ts';
import { createRunsService } from '../../ci/runs/runs-service.ts';
import { countWorkflowBacklog, startWorkflowTasks } from '../../ci/workflows/background.ts';
import { createWebhookRoute } from '../../ci/workflows/github/webhooks.ts';
import { executeWorkflow } from '../../ci/workflows/manual-runs.ts';
import { createReposService } from '../../ci/workflows/repos-service.ts';
import { createWorkflowRoutes } from '../../ci/workflows/routes.ts';
import { createSecretsProvider } from '../../ci/workflows/secrets-provider.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import type { AccessPolicy } from '../../transport/auth/authorizer.ts';
import type { RpcService } from '../../transport/grpc/service.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { createWebRoutes } from '../web/routes.ts';
import { chooseDefaultInstance, createInstanceLookup } from './by-instance.ts';
import { openBuilds, openPurges } from './components/builds.ts';
import type { ComponentRegistry } from './components/registry.ts';
import { createStoreUsageReader, openInstanceBackends } from './components/web-ui.ts';
import { isOpenToAll, openRepos, trustsWithoutCredentials } from './components/workflows.ts';
import { METHOD_RULES } from './rules.ts';

export interface ServerAddresses {
  /** Both are known only once the server listens. */
  readonly bazelrc: () => string[];
  readonly siteUrl: () => string;
}

export interface ServiceSet {
  readonly services: RpcService[];
  readonly routes: HttpRoute[];
  readonly verifyRun?: AccessPolicy['verifyRun'];
  /** For background work that needs the server's addresses. */
  readonly startBackgroundWork?: () => AsyncDisposable;
}

/** What a server that keeps builds adds: their services, runs, workflows, the web UI, and a witness for the cache's services. */
export async function createBuildsServices(
  registry: ComponentRegistry,
  config: ServerConfig,
  { pools, bazelrc, siteUrl }: ServerAddresses & { pools: ReadonlyMap<string, SchedulerPool> },
): Promise<ServiceSet & { observer: RequestObserver }> {
  if (!config.builds) return { services: [], routes: [], observer: NO_OBSERVER };
  const getInstance = await openInstanceBackends(registry, config.instances, pools);
  const [builds, purges] = [
    await openBuilds(registry, config.builds, getInstance),
    await openPurges(registry, config.builds),
  ];
  const webDeps = {
    ...{ builds, purges, getInstance, bazelrc, stores: await createStoreUsageReader(registry, config) },
    schedulers: [...new Map([...pools.values()].map(({ queue, scheduler }) => [queue, scheduler])).values()],
    cacheRetentionMs: config.limits.cacheRetention,
    takesCredentials: config.authorization?.method === 'jwt' || config.authorization?.apiKeys !== undefined,
  };
  const { clock, telemetry, teardown } = registry.context;
  const repoDeps = await openRepos(registry, config.builds);
  const runs = {
    builds,
    pools: createInstanceLookup(pools, 'a scheduler'),
    homeInstance: chooseDefaultInstance(pools),
    resultsUrl: () => siteUrl() && `${siteUrl()}/invocation/`,
    trustsAddressOrHeaders: trustsWithoutCredentials(config),
    secretsProvider: createSecretsProvider(repoDeps),
    maxTimeoutMs: config.limits.runTimeout,
    startedAt: clock.now(),
  };
  teardown.use(startRunReconciler(runs));
  const workflows = {
    ...repoDeps,
    runs,
    siteUrl,
    clock,
    log: telemetry.log,
    allowsAnonymousWrites: (instance: string) => isOpenToAll(config, instance),
  };
  const help = 'Events that wait to be acted on, and commit statuses that wait to be posted.';
  telemetry.metrics.gauge({ name: 'kiln_workflow_backlog', help, labels: ['kind'] }, () =>
    countWorkflowBacklog(workflows),
  );
  const api = createPublicApi(
    runs,
    (method) => METHOD_RULES.get(method)?.rule,
    (request, call) => executeWorkflow(workflows, request, call),
  );
  const pages = [...createRunRoutes(runs), ...createWorkflowRoutes(workflows)];
  const buildServices = [
    createPublishBuildEventService(builds),
    ...createQueryBuildEventsServices(builds.deps),
    createBuildsService(builds, purges),
  ];
  return {
    services: [
      ...buildServices,
      createRunsService(runs),
      createRunnersService(runs),
      createReposService(workflows),
      api.service,
    ],
    routes: config.http
      ? [...(await createWebRoutes(webDeps, pages)), ...api.routes, createWebhookRoute(workflows)]
      : [],
    observer: builds.recorder.observe,
    verifyRun: (credential) => verifyRunCredential(runs, credential),
    startBackgroundWork: pools.size > 0 ? () => startWorkflowTasks(workflows) : undefined,
  };
}
