import { randomBytes } from 'node:crypto';
import type { WorkerSettings } from '../../execution/worker/worker.ts';
import { inTurn } from '../../lib/async/batches.ts';
import { Teardown } from '../../lib/async/teardown.ts';
import { type Clock, systemClock } from '../../lib/clock.ts';
import { claimFolder } from '../../lib/db/folder.ts';
import { clearAbandonedScratch, openScratch } from '../../lib/db/scratch.ts';
import { isDiskFull } from '../../lib/fs/full-disk.ts';
import { readServerTls } from '../../lib/net/tls.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { SECOND } from '../../lib/units.ts';
import { methodPath } from '../../transport/grpc/service.ts';
import { HttpServer } from '../../transport/http/server.ts';
import { bazelrcLines } from '../config/bazelrc.ts';
import type { BuiltInWorkerConfig } from '../config/built-ins.ts';
import { isExposed } from '../config/listening.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { assemble } from './assembly.ts';
import { BuiltInWorker } from './built-in-worker.ts';
import { startCleaning } from './cleaning.ts';
import { listenForGrpc, listenForHttp } from './listening.ts';
import { Members } from './processes/members.ts';
import { privateAddress, relaySocket } from './processes/team.ts';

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
  const [hurrying, token] = [new AbortController(), randomBytes(32).toString('hex')];
  let [ready, bazelrc, siteUrl]: [boolean, string[], string] = [false, [], ''];

  await using teardown = new Teardown();
  if (dataDir) teardown.use(await claimFolder(dataDir, DATA_FOLDER));
  await clearAbandonedScratch();
  const team =
    config.processes > 1
      ? { place: 0, count: config.processes, token, folder: teardown.use(await openScratch()).path }
      : undefined;
  const known = { isReady: () => ready, bazelrc: () => bazelrc, siteUrl: () => siteUrl };
  const { services, routes, startWork, privateRpc, ...parts } = await assemble(config, {
    ...known,
    log,
    clock,
    teardown,
    token,
    team,
  });
  await startCleaning(parts.shop, config.cleanup);

  const httpTls = config.http?.tls && readServerTls(config.http.tls);
  const hosts = config.http ? [config.http.address.host, ...config.http.hosts] : [];
  const http = new HttpServer({
    routes,
    gate: parts.gate,
    hosts,
    tls: httpTls,
    stallTimeoutMs: limits.idleTransfer,
    log,
  });
  const [rpc, members] = [parts.rpcServer(), team && new Members(team, config.source, log)];
  teardown.defer(() => http.close(limits.drain, hurrying.signal));
  teardown.defer(() =>
    Promise.all([
      members?.stop(limits.drain),
      ...[rpc, privateRpc].map((server) => server.close(limits.drain, hurrying.signal)),
    ]),
  );
  teardown.defer(parts.stop);
  if (team && members) {
    await rpc.listen(`unix:${relaySocket(team)}`, { isRelayed: true });
    await privateRpc.listen(privateAddress(team, 0));
    await members.start();
    parts.telemetry.metrics.others = () => members.samples();
  }

  const grpcUrls = await inTurn([...config.channels.entries()], ([place, { address, tls }]) =>
    listenForGrpc(rpc, address, {
      tls: tls && readServerTls(tls),
      divert: members && ((socket) => members.take(socket, place)),
    }),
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
  const remote = hasBuiltIns ? await listenForGrpc(privateRpc, { host: '127.0.0.1', port: 0 }) : '';
  // The one before it, of a server that was killed, needs a moment to notice.
  const shared = { remote, credentials: { token }, workDirWaitMs: 30 * SECOND };
  const worker =
    config.worker &&
    new BuiltInWorker({ name: 'worker', settings: { ...shared, ...workerSettings(config, config.worker) } }, log);
  const forRunner = { ...shared, knownAs: grpcUrls[0], logSize: limits.logSize };
  const runner =
    config.runner && new BuiltInWorker({ name: 'runner', settings: { ...forRunner, ...config.runner } }, log);
  teardown.defer(() => Promise.all([worker, runner].map((each) => each?.stop(limits.drain))));
  // A worker cannot join while the disk is full, and the cache must not wait for it.
  const isFull = dataDir !== undefined && isDiskFull(dataDir);
  if (isFull) log.warn(`the disk of ${dataDir} is full, so writes and actions are refused until it has room`);
  if (isFull) worker?.startBehind();
  const sandboxDescription = isFull ? worker && 'it joins once the disk has room' : await worker?.start();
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
      members?.hurry();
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
