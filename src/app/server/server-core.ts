import { setMaxListeners } from 'node:events';
import type { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import { BackendMonitor } from '../../lib/health/backend-monitor.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { registerProcessMetrics } from '../../lib/telemetry/metrics.ts';
import { createTelemetry, type Telemetry } from '../../lib/telemetry/telemetry.ts';
import { collectComponents } from '../../lib/yaml/components.ts';
import type { AdmissionControl } from '../../transport/admission/request-context.ts';
import { TrafficMonitor } from '../../transport/admission/traffic-monitor.ts';
import { createWorkerAuthorizer } from '../../transport/auth/authorizer.ts';
import { createBackendsService } from '../../transport/grpc/backends-service.ts';
import { createHealthService } from '../../transport/grpc/health-service.ts';
import { createReflectionServices } from '../../transport/grpc/reflection-service.ts';
import { RpcServer, type RpcServerOptions } from '../../transport/grpc/server.ts';
import { createStatusRoutes } from '../../transport/http/status-routes.ts';
import { ANY_INSTANCE } from '../config/schema/names.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { startMonitoring } from '../monitoring/bus.ts';
import type { ServerAddresses, ServiceSet } from './builds-services.ts';
import { createAuthorizer } from './components/access.ts';
import { openAuditLog } from './components/audit-log.ts';
import { ComponentRegistry } from './components/registry.ts';
import { assertNoNewerTables, listTableOwners } from './components/schemas.ts';
import { openSignIn } from './components/sessions.ts';
import { openSiblingChannels, type ProcessCluster } from './processes/cluster.ts';
import { METHOD_RULES } from './rules.ts';
import { createServices } from './services.ts';
import { auditHttpRoute, auditService, createDenialRecorder } from './with-audit-log.ts';

export interface ServerCoreOptions extends ServerAddresses {
  readonly log: Logger;
  readonly clock: Clock;
  /** Takes ownership of everything that the core opens. */
  readonly teardown: Teardown;
  readonly isReady: () => boolean;
  /** The credential that `privateRpc` accepts. */
  readonly token: string;
  /** This process's place among those of `--processes`. It is undefined if the server has only one. */
  readonly cluster: ProcessCluster | undefined;
}

/** The parts that every process of a server has. With `--processes`, there is one primary and several secondaries. */
export interface ServerCore extends ServiceSet {
  readonly registry: ComponentRegistry;
  /** Only the primary starts it, and so checks the backends. */
  readonly backends: BackendMonitor;
  readonly telemetry: Telemetry;
  /** The authorization and the traffic limits that every gRPC call and HTTP request must pass. */
  readonly admission: AdmissionControl;
  /** The gRPC server for built-in workers and sibling processes. They present the token, and need no key or TLS. */
  readonly privateRpc: RpcServer;
  /** Creates a gRPC server for clients. The caller makes it listen, and closes it. */
  createRpcServer(overrides?: Partial<RpcServerOptions>): RpcServer;
  /** Aborts the `stopping` signal, which ends long polls and background work. */
  signalStopping(): void;
}

/** Opens a config's components and creates its services. It opens no gRPC or HTTP port, and starts no child process. */
export async function createServerCore(config: ServerConfig, options: ServerCoreOptions): Promise<ServerCore> {
  const { log, clock, teardown, cluster } = options;
  const { limits, builds } = config;
  const telemetry = createTelemetry(log);
  const stopController = new AbortController();
  const stopping = stopController.signal;
  // Every call that waits listens to this signal, so many listeners are not a leak.
  setMaxListeners(0, stopping);
  if (config.monitoring) teardown.use(await startMonitoring(config.monitoring, telemetry, clock));
  registerProcessMetrics(telemetry.metrics);
  // The instance `*` serves every name from one action cache, so the name must be part of a result's key.
  const resultsByInstance = config.instances.some(({ name }) => name === ANY_INSTANCE);
  // The siblings are gRPC channels to this server's other processes.
  const siblings = cluster && openSiblingChannels(cluster).map((channel) => teardown.use(channel));
  const backends = new BackendMonitor(telemetry);
  const isReady = (): boolean => options.isReady() && backends.isReady;
  const registry = new ComponentRegistry({
    backends,
    limits,
    clock,
    telemetry,
    teardown,
    stopping,
    resultsByInstance,
    builds,
    multiProcess: cluster,
    siblings,
  });
  const usedComponents = [...collectComponents([config.instances, config.cleanup])];
  await assertNoNewerTables(registry, listTableOwners(usedComponents, config));
  const serviceSet = await createServices(registry, config, options);
  const { verifyRun } = serviceSet;
  const auditLog = await openAuditLog(registry, config.auditLogDatabase);
  const services = serviceSet.services.map((service) => auditService(service, auditLog));
  const routes = serviceSet.routes.map((route) => auditHttpRoute(route, auditLog));
  const sessions = builds && (await openSignIn(registry, config, builds)).sessions;
  const authorizer = await createAuthorizer(registry, config.authorization, { verifyRun, sessions });
  services.push(createBackendsService(backends));
  services.push(createHealthService({ services, isReady, stopping, clock }));
  if (config.serverReflection) services.push(...createReflectionServices(services));
  routes.push(...createStatusRoutes(isReady, telemetry.metrics));

  const admission = {
    authorizer,
    traffic: new TrafficMonitor(limits, telemetry),
    onAdminDenied: createDenialRecorder(auditLog),
  };
  const rpcOptions = {
    services,
    admission,
    clock,
    log,
    rules: METHOD_RULES,
    maxMessageSize: limits.messageSize,
    stallTimeoutMs: limits.idleTransfer,
  };
  const createRpcServer: ServerCore['createRpcServer'] = (overrides) => new RpcServer({ ...rpcOptions, ...overrides });
  // CI runs on the built-in runner also call `privateRpc`, with their own credentials, which `authorizer` checks.
  // `verifyRun` is the function that verifies those, and is absent if the server has no CI runs.
  const runAuthorizer = verifyRun && authorizer;
  const privateRpc = createRpcServer({
    admission: {
      ...admission,
      authorizer: createWorkerAuthorizer(options.token, 'built-in worker', runAuthorizer),
    },
  });
  return {
    ...serviceSet,
    services,
    routes,
    registry,
    backends,
    telemetry,
    admission,
    privateRpc,
    createRpcServer,
    signalStopping: () => stopController.abort(),
  };
}
