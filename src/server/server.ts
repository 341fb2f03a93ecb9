import { randomBytes } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { type Guard, workerGuard } from '../auth/guard.ts';
import { bazelrcLines } from '../config/bazelrc.ts';
import { isExposed } from '../config/listening.ts';
import { ANY_INSTANCE } from '../config/schema/names.ts';
import type { BuiltInWorkerConfig, ServerConfig } from '../config/server-config.ts';
import { inTurn } from '../core/batches.ts';
import { type Clock, systemClock } from '../core/clock.ts';
import { Teardown } from '../core/teardown.ts';
import { readServerTls } from '../core/tls.ts';
import { SECOND } from '../core/units.ts';
import { claimFolder } from '../db/folder.ts';
import { Traffic } from '../gate/traffic.ts';
import { HttpServer } from '../http/server.ts';
import { statusRoutes } from '../http/status-routes.ts';
import { healthService } from '../rpc/health-service.ts';
import { reflectionServices } from '../rpc/reflection-service.ts';
import { RpcServer } from '../rpc/server.ts';
import { methodPath } from '../rpc/service.ts';
import { startMonitoring } from '../telemetry/bus/bus.ts';
import type { Logger } from '../telemetry/log.ts';
import { reportProcess } from '../telemetry/metrics.ts';
import { createTelemetry } from '../telemetry/telemetry.ts';
import type { WorkerSettings } from '../worker/worker.ts';
import { BuiltInWorker } from './built-in-worker.ts';
import { startCleaning } from './cleaning.ts';
import { listenForGrpc, listenForHttp } from './listening.ts';
import { guardOf } from './parts/access.ts';
import { Workshop } from './parts/workshop.ts';
import { METHOD_RULES } from './rules.ts';
import { buildServices } from './services.ts';

export interface ServerSurroundings {
  readonly log: Logger;
  readonly clock?: Clock;
}

/** Disposing of it drains it: running actions end, then calls in progress, and then the stores close. */
export interface Server extends AsyncDisposable {
  /** The first channel, as reached from this machine: `grpc[s]://HOST:PORT` or `unix:PATH`. */
  readonly grpcUrl: string;
  readonly grpcUrls: readonly string[];
  readonly httpUrl: string | undefined;
  /** All that it serves: `/SERVICE/METHOD` for gRPC, and `VERB /PATH` for HTTP. */
  readonly endpoints: readonly string[];
  /** How the built-in worker confines actions, if there is one. */
  readonly sandboxDescription: string | undefined;
  /** Makes a drain wait for nothing more. What was running is queued again. */
  hurry(): void;
}

const DATA_FOLDER = { kind: 'data folder', version: 1 };

export async function startServer(
  config: ServerConfig,
  { log, clock = systemClock }: ServerSurroundings,
): Promise<Server> {
  const { limits, dataDir } = config;
  const telemetry = createTelemetry(log);
  const [stop, hurrying] = [new AbortController(), new AbortController()];
  const stopping = stop.signal;
  setMaxListeners(0, stopping);
  let [ready, bazelrc, siteUrl]: [boolean, string[], string] = [false, [], ''];
  const isReady = (): boolean => ready;

  await using teardown = new Teardown();
  if (dataDir) teardown.use(await claimFolder(dataDir, DATA_FOLDER));
  if (config.monitoring) teardown.use(await startMonitoring(config.monitoring, telemetry, clock));
  reportProcess(telemetry.metrics);
  const resultsByInstance = config.instances.some(({ name }) => name === ANY_INSTANCE);
  const shop = new Workshop({ limits, clock, telemetry, teardown, stopping, resultsByInstance, builds: config.builds });
  const addresses = { bazelrc: () => bazelrc, siteUrl: () => siteUrl };
  const { services, routes, verifyRun, startWork } = await buildServices(shop, config, addresses);
  const guard = await guardOf(shop, config.authorization, verifyRun);
  services.push(healthService({ services, isReady, stopping, clock }));
  if (config.serverReflection) services.push(...reflectionServices(services));
  routes.push(...statusRoutes(isReady, telemetry.metrics));
  await startCleaning(shop, config.cleanup);

  const traffic = new Traffic(limits, telemetry);
  const transport = { stallTimeoutMs: limits.idleTransfer, clock, log };
  const rpcBehind = (guard: Guard): RpcServer =>
    new RpcServer({
      ...transport,
      services,
      gate: { guard, traffic },
      rules: METHOD_RULES,
      maxMessageSize: limits.messageSize,
    });
  const httpTls = config.http?.tls && readServerTls(config.http.tls);
  const hosts = config.http ? [config.http.address.host, ...config.http.hosts] : [];
  const http = new HttpServer({ ...transport, routes, gate: { guard, traffic }, hosts, tls: httpTls });
  // The built-in worker has a port and a secret of its own, so it needs no certificate and no key.
  const token = randomBytes(32).toString('hex');
  const [rpc, workerRpc] = [rpcBehind(guard), rpcBehind(workerGuard(token, 'built-in worker', verifyRun && guard))];
  teardown.defer(() => http.close(limits.drain, hurrying.signal));
  teardown.defer(() => Promise.all([rpc, workerRpc].map((server) => server.close(limits.drain, hurrying.signal))));
  teardown.defer(() => stop.abort());

  const grpcUrls = await inTurn(config.channels, ({ address, tls }) =>
    listenForGrpc(rpc, address, { tls: tls && readServerTls(tls) }),
  );
  const httpUrl = config.http && (await listenForHttp(http, config.http.address, httpTls));
  const onAnyHost = (url: string): string => url.replace(/\/\/.*:/, '//{host}:');
  bazelrc = bazelrcLines(config, { grpcUrl: onAnyHost(grpcUrls[0] as string), httpUrl: '{origin}' });
  const [knownAs] = config.http?.hosts ?? [];
  siteUrl =
    config.http?.publicUrl ?? (httpUrl && knownAs ? onAnyHost(httpUrl).replace('{host}', knownAs) : (httpUrl ?? ''));
  if (startWork) teardown.use(startWork());
  warnOfPlainCredentials(config, log);

  const hasBuiltIns = config.worker || config.runner;
  const remote = hasBuiltIns ? await listenForGrpc(workerRpc, { host: '127.0.0.1', port: 0 }) : '';
  // The one before it, of a server that was killed, needs a moment to notice.
  const shared = { remote, credentials: { token }, workDirWaitMs: 30 * SECOND };
  const worker =
    config.worker &&
    new BuiltInWorker({ name: 'worker', settings: { ...shared, ...workerSettings(config, config.worker) } }, log);
  const runner =
    config.runner &&
    new BuiltInWorker({ name: 'runner', settings: { ...shared, ...config.runner, logSize: limits.logSize } }, log);
  teardown.defer(() => Promise.all([worker, runner].map((each) => each?.stop(limits.drain))));
  const sandboxDescription = await worker?.start();
  runner?.startBehind();

  ready = true;
  const running = teardown.move();
  return {
    grpcUrl: grpcUrls[0] as string,
    grpcUrls,
    httpUrl,
    endpoints: [
      ...services.flatMap(({ methods }) => methods.map(({ descriptor }) => methodPath(descriptor))),
      ...routes.map(({ method, path }) => `${method} ${path}`),
    ],
    sandboxDescription,
    hurry() {
      hurrying.abort();
      worker?.interrupt();
      runner?.interrupt();
    },
    [Symbol.asyncDispose]() {
      ready = false;
      return running[Symbol.asyncDispose]();
    },
  };
}

function warnOfPlainCredentials({ authorization, channels, http }: ServerConfig, log: Logger): void {
  const asksForThem = authorization?.method === 'keys' || authorization?.method === 'jwt';
  if (!asksForThem || ![...channels, http].some((listener) => listener && isExposed(listener) && !listener.tls)) return;
  log.warn('keys and tokens cross the network unencrypted, unless a proxy in front of this server adds TLS');
}

function workerSettings(config: ServerConfig, worker: BuiltInWorkerConfig): Omit<WorkerSettings, 'remote'> {
  const { instance, slots, properties, cacheSize, images, memory, warm } = worker;
  return {
    instance,
    slots,
    memory,
    properties,
    images,
    warm,
    workDir: worker.workDir,
    cacheSize,
    compress: false,
    sandbox: { kind: worker.sandbox, mounts: worker.sandboxMounts, hidden: worker.hidden },
    limits: config.limits,
  };
}
