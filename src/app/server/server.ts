import { randomBytes } from 'node:crypto';
import { fitOutputLimits } from '../../execution/worker/output-limits.ts';
import type { WorkerSettings } from '../../execution/worker/worker.ts';
import { mapSequentially } from '../../lib/async/batches.ts';
import { sleep } from '../../lib/async/notifier.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { claimDirectory } from '../../lib/db/owned-directory.ts';
import { clearAbandonedScratch, openScratchDirectory } from '../../lib/db/scratch.ts';
import { isDiskFull } from '../../lib/fs/full-disk.ts';
import { formatBackendFailure } from '../../lib/health/backend-check.ts';
import { listCertificateHosts } from '../../lib/net/certificate-names.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { methodPath } from '../../transport/grpc/service.ts';
import { HttpServer } from '../../transport/http/server.ts';
import type { BuiltInWorkerConfig } from '../config/built-ins.ts';
import { isExposed } from '../config/listen-config.ts';
import { DATA_DIR_FORMAT } from '../config/paths.ts';
import { deref } from '../config/schema/tags.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { planBackendChecks } from './backends/plan.ts';
import { describeLocalSetup, formatBannerLines, saveLocalSetup } from './bazel/local-setup.ts';
import { ChildSupervisor } from './child-supervisor.ts';
import { startPeriodicCleanup } from './cleanup.ts';
import { listenForGrpc, listenForHttp } from './listen.ts';
import { getPrivateAddress, getRelaySocketPath, type ProcessCluster } from './processes/cluster.ts';
import { SecondaryProcesses } from './processes/secondaries.ts';
import { createServerCore } from './server-core.ts';
import { settleUnfinishedRestores } from './unfinished-restores.ts';

export interface ServerDeps {
  readonly log: Logger;
  readonly clock?: Clock;
}

/** Disposing of a server drains it: running actions finish, then calls in progress, and then the stores close. */
export interface RunningServer extends AsyncDisposable {
  /** The first channel's URL, as reached from this machine: `grpc[s]://HOST:PORT` or `unix:PATH`. */
  readonly grpcUrl: string;
  readonly grpcUrls: readonly string[];
  readonly httpUrl: string | undefined;
  /** The lines of a bazelrc that connect Bazel to this server. */
  readonly bazelrc: readonly string[];
  /** Everything that the server serves: `/SERVICE/METHOD` for gRPC, and `VERB /PATH` for HTTP. */
  readonly endpoints: readonly string[];
  /** Describes how the built-in worker sandboxes actions, if there is such a worker. */
  readonly sandboxDescription: string | undefined;
  /** Whether the backends that the server needs worked as it started. If not, it turns ready once they do. */
  readonly startedReady: boolean;
  /** Describes each backend that failed its check as the server started. */
  readonly backendFailures: readonly string[];
  /** Makes a drain stop waiting. Actions that were running are queued again. */
  abortDrain(): void;
}

/**
 * Opens the stores, listens on the ports, and starts the built-in worker and CI runner. If any step fails, it closes
 * whatever it has opened and throws.
 */
export async function startServerFromConfig(
  config: ServerConfig,
  { log, clock = systemClock }: ServerDeps,
): Promise<RunningServer> {
  const { limits, dataDir } = config;
  const drainAbort = new AbortController();
  // The server's child processes present this token to `privateRpc`, the gRPC server that only they use.
  const token = randomBytes(32).toString('hex');
  let ready = false;
  let drainDelay: Promise<void> | undefined;
  let browserGrpcUrl = '';
  let siteUrl = '';

  // The teardown runs in reverse, so the order of the steps below is also the order of a drain, read upwards.
  await using teardown = new Teardown();
  await settleUnfinishedRestores(config, log);
  if (dataDir) teardown.use(await claimDirectory(dataDir, DATA_DIR_FORMAT));
  await clearAbandonedScratch();
  // With `--processes`, this process is the primary, and hands some connections to secondary processes.
  const cluster: ProcessCluster | undefined =
    config.processes > 1
      ? { processIndex: 0, count: config.processes, token, socketDir: teardown.use(await openScratchDirectory()).path }
      : undefined;
  const serverState = { isReady: () => ready, browserGrpcUrl: () => browserGrpcUrl, siteUrl: () => siteUrl };
  const { services, routes, startBackgroundWork, privateRpc, ...core } = await createServerCore(config, {
    ...serverState,
    log,
    clock,
    teardown,
    token,
    cluster,
  });
  await startPeriodicCleanup(core.registry, config.cleanup);

  const { credentialFiles } = core.registry;
  const httpTls = config.http?.tls && credentialFiles.watchServerTls(config.http.tls);
  // The printed links may use a name from the certificate, so the HTTP port must accept those.
  const certifiedHosts = httpTls ? listCertificateHosts(httpTls.current.cert) : [];
  const hosts = config.http ? [config.http.address.host, ...config.http.hosts, ...certifiedHosts] : [];
  const http = new HttpServer({
    routes,
    admission: core.admission,
    hosts,
    tls: httpTls,
    stallTimeoutMs: limits.idleTransfer,
    log,
  });
  const rpc = core.createRpcServer();
  const secondaries = cluster && new SecondaryProcesses(cluster, config.source, log);
  teardown.defer(() => http.close(limits.drain, drainAbort.signal));
  teardown.defer(() =>
    Promise.all([
      secondaries?.stop(limits.drain),
      ...[rpc, privateRpc].map((server) => server.close(limits.drain, drainAbort.signal)),
    ]),
  );
  // This ends long polls and background work before the servers wait for their calls to finish.
  teardown.defer(core.signalStopping);
  // A load balancer sends new calls here until it has learned that the server is not ready.
  teardown.defer(() => drainDelay);
  if (cluster && secondaries) {
    // The secondary processes forward to this socket the calls that they do not serve themselves.
    await rpc.listen(`unix:${getRelaySocketPath(cluster)}`, { isRelayed: true });
    await privateRpc.listen(getPrivateAddress(cluster, cluster.processIndex));
    await secondaries.start();
    core.telemetry.metrics.collectFromOtherProcesses = () => secondaries.collectSamples();
  }

  const grpcUrls = await mapSequentially([...config.channels.entries()], ([channelIndex, { address, tls }]) =>
    listenForGrpc(rpc, address, {
      tls: tls && credentialFiles.watchServerTls(tls),
      handOff: secondaries && ((socket) => secondaries.handOff(socket, channelIndex)),
    }),
  );
  const httpUrl = config.http && (await listenForHttp(http, config.http.address, httpTls));
  browserGrpcUrl = replaceHost(grpcUrls[0] as string, '{host}');
  const bazelSetup = describeLocalSetup(config, grpcUrls[0] as string, httpUrl);
  if (dataDir) await saveLocalSetup(dataDir, bazelSetup);
  siteUrl = chooseSiteUrl(config, httpUrl);
  if (config.builds && config.http && isExposed(config.http) && !config.http.publicUrl) {
    log.info(`links to builds start with ${siteUrl}; if users reach the web UI at another address, set --public-url`);
  }
  if (startBackgroundWork) teardown.use(startBackgroundWork());
  warnAboutPlaintextCredentials(config, log);

  await teardown.use(core.backends).start(planBackendChecks(core.registry, config));

  const hasBuiltIns = config.worker || config.runner;
  const remote = hasBuiltIns ? await listenForGrpc(privateRpc, { host: '127.0.0.1', port: 0 }) : '';
  // If the previous server was killed, its worker may hold the work directory for a moment before it notices.
  const childSettings = { remote, credentials: { token }, workDirWaitMs: 30 * SECOND };
  const worker =
    config.worker &&
    new ChildSupervisor(
      { name: 'worker', settings: { ...childSettings, ...toWorkerSettings(config, config.worker) } },
      log,
    );
  // The runner connects to a private port, so it is also told the address that clients use.
  const serverAliases = config.publicGrpcUrl ? [config.publicGrpcUrl] : [];
  const runnerSettings = { ...childSettings, publicAddress: grpcUrls[0], serverAliases, logSize: limits.logSize };
  const runner =
    config.runner && new ChildSupervisor({ name: 'runner', settings: { ...runnerSettings, ...config.runner } }, log);
  teardown.defer(() => Promise.all([worker, runner].map((child) => child?.stop(limits.drain))));
  // A worker cannot join while the disk is full, and the cache must not wait for it.
  const isFull = dataDir !== undefined && isDiskFull(dataDir);
  let sandboxDescription: string | undefined;
  if (isFull) {
    log.warn(`the disk of ${dataDir} is full, so writes and actions are refused until it has room`);
    worker?.startInBackground();
    sandboxDescription = worker && 'it joins once the disk has room';
  } else {
    sandboxDescription = await worker?.start();
  }
  runner?.startInBackground();
  // The audit starts last so that it stops first, and a drain does not wait for its action.
  if (core.startAudit) teardown.use(await core.startAudit());

  ready = true;
  // Startup has succeeded. Moving the steps out of `teardown` keeps them from running when this function returns.
  const running = teardown.move();
  return {
    grpcUrl: grpcUrls[0] as string,
    grpcUrls,
    httpUrl,
    bazelrc: formatBannerLines(config, bazelSetup),
    endpoints: [
      ...services.flatMap(({ methods }) => methods.map(({ descriptor }) => methodPath(descriptor))),
      ...routes.map(({ method, path }) => `${method} ${path}`),
    ],
    sandboxDescription,
    startedReady: core.backends.isReady,
    backendFailures: core.backends.reports.flatMap((report) =>
      report.failure ? formatBackendFailure(report, report.failure) : [],
    ),
    abortDrain() {
      drainAbort.abort();
      secondaries?.abortDrain();
      worker?.interrupt();
      runner?.interrupt();
    },
    [Symbol.asyncDispose]() {
      ready = false;
      if (limits.drainDelay > 0) drainDelay ??= sleep(clock, limits.drainDelay, drainAbort.signal);
      return running[Symbol.asyncDispose]();
    },
  };
}

/** Returns the base URL for links to the web UI, or an empty string if there is no HTTP port. */
function chooseSiteUrl({ http }: ServerConfig, httpUrl: string | undefined): string {
  if (!http || !httpUrl) return '';
  const [publicHost] = http.hosts;
  return http.publicUrl ?? (publicHost ? replaceHost(httpUrl, publicHost) : httpUrl);
}

function replaceHost(url: string, host: string): string {
  return url.replace(/\/\/.*:/, `//${host}:`);
}

function warnAboutPlaintextCredentials({ authorization, channels, http }: ServerConfig, log: Logger): void {
  const usesCredentials = ['keys', 'jwt', 'oidc'].includes(authorization?.method ?? '');
  const hasPlaintextPort = [...channels, http].some((listener) => listener && isExposed(listener) && !listener.tls);
  if (usesCredentials && hasPlaintextPort) {
    log.warn(
      'keys and tokens cross the network unencrypted; turn on TLS, unless a proxy in front of this server has it',
    );
  }
}

function toWorkerSettings(config: ServerConfig, worker: BuiltInWorkerConfig): Omit<WorkerSettings, 'remote'> {
  const { instance, slots, properties, cacheSize, images, memory, warm } = worker;
  return {
    instance,
    slots,
    memory,
    actionLimits: worker.actionLimits,
    properties,
    ignoredProperties: worker.ignoredProperties,
    reserved: worker.reserved,
    images,
    warm,
    workDir: worker.workDir,
    cacheSize,
    compress: false,
    sandbox: {
      kind: worker.sandbox,
      mounts: worker.sandboxMounts,
      hidden: worker.hidden,
      allowedSyscalls: worker.allowedSyscalls,
      inputRoot: worker.inputRoot,
    },
    limits: { ...config.limits, ...fitOutputLimits(config.limits, getOutputStoreSize(config, instance)) },
  };
}

/** Returns the size of the storage that receives an instance's outputs, or infinity if that has no fixed size. */
function getOutputStoreSize({ instances }: ServerConfig, instance: string): number {
  const served = instances.find(({ name }) => name === instance) ?? instances.find(({ name }) => name === '*');
  const reference = served?.execution?.storage;
  const storage = reference && deref(reference);
  if (storage?.tag === 'embedded-storage') return storage.maxSize;
  return storage?.tag === 'lru-storage' ? storage.size : Number.POSITIVE_INFINITY;
}
