import { setMaxListeners } from 'node:events';
import type { AddressInfo } from 'node:net';
import { ANY_INSTANCE } from '../config/schema/file.ts';
import type { BuiltInWorkerConfig, ServerConfig } from '../config/server-config.ts';
import { inTurn } from '../core/batches.ts';
import { type Clock, systemClock } from '../core/clock.ts';
import { Teardown } from '../core/teardown.ts';
import { SECOND } from '../core/units.ts';
import { claimFolder } from '../db/folder.ts';
import { RpcServer } from '../rpc/server.ts';
import type { Logger } from '../telemetry/log.ts';
import { createTelemetry } from '../telemetry/telemetry.ts';
import type { WorkerSettings } from '../worker/worker.ts';
import { BuiltInWorker } from './built-in-worker.ts';
import { startCleaning } from './cleaning.ts';
import { createHttpServer } from './http.ts';
import { listenForGrpc, listenOnPort } from './listening.ts';
import { Workshop } from './parts/workshop.ts';
import { buildServices } from './services.ts';

export interface ServerSurroundings {
  readonly log: Logger;
  readonly clock?: Clock;
}

/** Disposing of it drains it: running actions end, then calls in progress, and then the stores close. */
export interface Server extends AsyncDisposable {
  /** The first channel, as reached from this machine: `grpc://HOST:PORT` or `unix:PATH`. */
  readonly grpcUrl: string;
  readonly grpcUrls: readonly string[];
  readonly httpUrl: string | undefined;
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
  const [stopping, hurrying] = [new AbortController(), new AbortController()];
  setMaxListeners(0, stopping.signal);
  let ready = false;

  await using teardown = new Teardown();
  if (dataDir) teardown.use(await claimFolder(dataDir, DATA_FOLDER));
  const resultsByInstance = config.instances.some(({ name }) => name === ANY_INSTANCE);
  const shop = new Workshop({ limits, clock, telemetry, teardown, resultsByInstance });
  const services = await buildServices(shop, config, stopping.signal);
  await startCleaning(shop, config.cleanup, stopping.signal);

  const hosts = config.http ? [config.http.address.host, ...config.http.hosts] : [];
  const http = createHttpServer({ hosts, isReady: () => ready, telemetry });
  teardown.defer(() => http.close());
  const rpc = new RpcServer({
    services,
    maxMessageSize: limits.messageSize,
    stallTimeoutMs: limits.idleTransfer,
    clock,
    log,
  });
  teardown.defer(() => rpc.close(limits.drain, hurrying.signal));
  teardown.defer(() => stopping.abort());
  const grpcUrls = await inTurn(config.channels, (address) => listenForGrpc(rpc, address));
  const [grpcUrl] = grpcUrls as [string];
  const address = config.http?.address;
  const httpAddress =
    address &&
    (await listenOnPort(address, '--http-port', async () => {
      await http.listen({ ...address });
      return (http.server.address() as AddressInfo).port;
    }));

  const worker = config.worker && new BuiltInWorker(workerSettings(config, config.worker, grpcUrl), log);
  teardown.defer(() => worker?.stop(limits.drain));
  const sandboxDescription = await worker?.start();

  ready = true;
  const running = teardown.move();
  return {
    grpcUrl,
    grpcUrls,
    httpUrl: httpAddress && `http://${httpAddress}`,
    sandboxDescription,
    hurry() {
      hurrying.abort();
      worker?.interrupt();
    },
    [Symbol.asyncDispose]() {
      ready = false;
      return running[Symbol.asyncDispose]();
    },
  };
}

function workerSettings(config: ServerConfig, worker: BuiltInWorkerConfig, remote: string): WorkerSettings {
  const { instance, slots, properties, cacheSize } = worker;
  return {
    remote,
    instance,
    slots,
    properties,
    workDir: worker.workDir,
    // The worker of a server that was killed needs a moment to notice.
    workDirWaitMs: 30 * SECOND,
    cacheSize,
    compress: false,
    sandbox: { kind: worker.sandbox, mounts: worker.sandboxMounts, hidden: worker.hidden },
    limits: config.limits,
  };
}
