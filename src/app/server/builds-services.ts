import { createBuildsService } from '../../builds/builds-service.ts';
import { createPublishBuildEventService } from '../../builds/events/publish-service.ts';
import { createQueryBuildEventsServices } from '../../builds/events/query-service.ts';
import { NO_OBSERVER, type RequestObserver } from '../../cache/services/request-observer.ts';
import { createCancellationObserver } from '../../ci/runs/cancellations.ts';
import { verifyRunCredential } from '../../ci/runs/credentials.ts';
import type { RunsDeps } from '../../ci/runs/deps.ts';
import { createPublicApi } from '../../ci/runs/public-api.ts';
import { startRunReconciler } from '../../ci/runs/reconciler.ts';
import { createRunRoutes } from '../../ci/runs/routes.ts';
import { createRunnersService } from '../../ci/runs/runners-service.ts';
import { createRunsService } from '../../ci/runs/runs-service.ts';
import { countWorkflowBacklog, startWorkflowTasks } from '../../ci/workflows/background.ts';
import { createWebhookRoute } from '../../ci/workflows/github/webhooks.ts';
import { executeWorkflow } from '../../ci/workflows/manual-runs.ts';
import { createReposService } from '../../ci/workflows/repos-service.ts';
import { createWorkflowRoutes } from '../../ci/workflows/routes.ts';
import { createSecretsProvider } from '../../ci/workflows/secrets-provider.ts';
import { cancelLeftoverOperations } from '../../execution/scheduler/build-end.ts';
import type { CancellationObserver } from '../../execution/scheduler/operations-service.ts';
import type { SchedulerPool } from '../../execution/scheduler/pool.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { AccessPolicy } from '../../transport/auth/authorizer.ts';
import type { RpcService } from '../../transport/grpc/service.ts';
import type { HttpRoute } from '../../transport/http/route.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { createWebRoutes } from '../web/routes.ts';
import { describeForCaller, formatBrowserLines } from './bazel/setup-service.ts';
import { chooseDefaultInstance, createInstanceLookup } from './by-instance.ts';
import { startAudit } from './components/audit.ts';
import { openAuditLog } from './components/audit-log.ts';
import { openBuilds, openPurges } from './components/builds.ts';
import type { ComponentRegistry } from './components/registry.ts';
import { openSignIn } from './components/sessions.ts';
import { createStoreUsageReader, openInstanceComponents } from './components/web-ui.ts';
import { allowsAnonymousWrites, openRepos, trustsAddressOrHeaders } from './components/workflows.ts';
import { METHOD_RULES } from './rules.ts';

/** How users reach the server. These are functions because the ports are known only once the server listens. */
export interface ServerAddresses {
  /** The gRPC address, in which the web UI replaces `{host}` with the host at which the browser reached it. */
  readonly browserGrpcUrl: () => string;
  /** The base URL of the web UI, or an empty string if there is no HTTP port. */
  readonly siteUrl: () => string;
}

/** gRPC services and HTTP routes that are ready to serve. */
export interface ServiceSet {
  readonly services: RpcService[];
  readonly routes: HttpRoute[];
  /** Verifies the credential that the server issued to a CI run. It is absent if the config has no `builds`. */
  readonly verifyRun?: AccessPolicy['verifyRun'];
  /** Starts background work that needs the server's addresses, so call it once the server listens. */
  readonly startBackgroundWork?: () => AsyncDisposable;
  /** Starts the determinism audit, if it is on. Only one of a server's processes calls this. */
  readonly startAudit?: () => Promise<AsyncDisposable>;
}

/**
 * Creates the services that the config's `builds` section turns on: the build event services, CI runs, workflows (CI
 * runs that a repository's events trigger) and the web UI. The cache's services report their requests to the returned
 * observer, which records them with each build.
 */
export async function createBuildsServices(
  registry: ComponentRegistry,
  config: ServerConfig,
  { pools, ...addresses }: ServerAddresses & { pools: ReadonlyMap<string, SchedulerPool> },
): Promise<ServiceSet & { observer: RequestObserver; onCancel?: CancellationObserver }> {
  const { siteUrl } = addresses;
  if (!config.builds) return { services: [], routes: [], observer: NO_OBSERVER };
  const getInstance = await openInstanceComponents(registry, config.instances, pools);
  const builds = await openBuilds(registry, config.builds, getInstance);
  // A purge is an administrator's rule that hides poisoned results from the action cache.
  const purges = await openPurges(registry, config.builds);
  // Instances in one pool share a queue, so this lists each pool once.
  const schedulers = [...new Map([...pools.values()].map(({ scheduler }) => [scheduler.store, scheduler])).values()];
  const { clock, telemetry, teardown } = registry.context;
  const repoDeps = await openRepos(registry, config.builds);
  // These are the dependencies of CI runs. `RunsDeps` describes each of them.
  const runs: RunsDeps = {
    builds,
    pools: createInstanceLookup(pools, 'a scheduler'),
    homeInstance: chooseDefaultInstance(pools),
    resultsUrl: () => siteUrl() && `${siteUrl()}/invocation/`,
    trustsAddressOrHeaders: trustsAddressOrHeaders(config),
    secretsProvider: createSecretsProvider(repoDeps),
    maxTimeoutMs: config.limits.runTimeout,
    startedAt: clock.now(),
  };
  if (registry.runsMaintenance) teardown.use(startRunReconciler(runs));
  const auditLog = await openAuditLog(registry, config.auditLogDatabase);
  const webDeps = {
    auditLog,
    builds,
    purges,
    getInstance,
    bazelrc: () => formatBrowserLines(config, addresses.browserGrpcUrl()),
    describeForBazel: (context: RequestContext) => describeForCaller(config, addresses, context),
    stores: await createStoreUsageReader(registry, config),
    schedulers,
    onCancel: createCancellationObserver(runs),
    auditPercent: config.builds.audit ?? 0,
    cacheRetentionMs: config.limits.cacheRetention,
    accessTokenLifetimeMs: config.limits.accessTokenLifetime,
    ...(await openSignIn(registry, config, config.builds)),
  };
  const workflows = {
    ...repoDeps,
    auditLog,
    runs,
    siteUrl,
    clock,
    log: telemetry.log,
    allowsAnonymousWrites: (instance: string) => allowsAnonymousWrites(config, instance),
  };
  const help = 'Workflow events that are waiting to be processed, and commit statuses that are waiting to be posted.';
  telemetry.metrics.gauge({ name: 'kiln_workflow_backlog', help, labels: ['kind'] }, () =>
    countWorkflowBacklog(workflows),
  );
  // This is BuildBuddy's API. It is also served as JSON over HTTP, where each method has the access rule of its RPC.
  const api = createPublicApi(
    runs,
    (method) => METHOD_RULES.get(method)?.rule,
    (request, call) => executeWorkflow(workflows, request, call),
  );
  const pages = [...createRunRoutes(runs), ...createWorkflowRoutes(workflows)];
  const buildServices = [
    createPublishBuildEventService(builds, (build, caller) =>
      Promise.all(schedulers.map((scheduler) => cancelLeftoverOperations(scheduler, build, caller))),
    ),
    ...createQueryBuildEventsServices(builds),
    createBuildsService(builds, purges, webDeps.auditPercent),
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
    onCancel: webDeps.onCancel,
    verifyRun: (credential) => verifyRunCredential(runs, credential),
    startAudit: webDeps.auditPercent > 0 ? () => startAudit(webDeps) : undefined,
    // Workflows start CI runs, which need a scheduler.
    startBackgroundWork: pools.size > 0 ? () => startWorkflowTasks(workflows) : undefined,
  };
}
