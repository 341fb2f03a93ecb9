import { setMaxListeners } from 'node:events';
import type { AddressInfo } from 'node:net';
import { hostAndPort, reachableHost } from '../config/hosts.ts';
import type { BuiltInWorkerConfig, ServerConfig } from '../config/server-config.ts';
import { type Clock, systemClock } from '../core/clock.ts';
import { Code, KilnError, messageOf } from '../core/errors.ts';
import { Teardown } from '../core/teardown.ts';
import { SECOND } from '../core/units.ts';
import { RpcServer } from '../rpc/server.ts';
import type { Logger } from '../telemetry/log.ts';
import { createTelemetry } from '../telemetry/telemetry.ts';
import type { WorkerSettings } from '../worker/worker.ts';
import { BuiltInWorker } from './built-in-worker.ts';
import { openDataFolder } from './data-folder.ts';
import { createHttpServer } from './http.ts';
import { buildServices } from './services.ts';

export interface ServerSurroundings {
  readonly log: Logger;
  readonly clock?: Clock;
}

/** Disposing of it drains it: running actions end, then calls in progress, and then the stores close. */
export interface Server extends AsyncDisposable {
  /** `grpc://HOST:PORT`, as reached from this machine. */
  readonly grpcUrl: string;
  readonly httpUrl: string;
  /** How the built-in worker confines actions, if there is one. */
  readonly sandboxDescription: string | undefined;
  /** Makes a drain wait for nothing more. What was running is queued again. */
  hurry(): void;
}

export async function startServer(
  config: ServerConfig,
  { log, clock = systemClock }: ServerSurroundings,
): Promise<Server> {
  const { host, limits } = config;
  const telemetry = createTelemetry(log);
  const [stopping, hurrying] = [new AbortController(), new AbortController()];
  setMaxListeners(0, stopping.signal);
  let ready = false;

  await using teardown = new Teardown();
  const folder = teardown.use(await openDataFolder(config.dataDir));
  const services = await buildServices({ config, folder, clock, telemetry, stopping: stopping.signal, teardown });

  const http = createHttpServer({ hosts: [host, ...config.httpHosts], isReady: () => ready, telemetry });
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
  const grpcAddress = await listen(host, config.grpcPort, '--port', (address) => rpc.listen(address));
  const httpAddress = await listen(host, config.httpPort, '--http-port', async () => {
    await http.listen({ host, port: config.httpPort });
    return (http.server.address() as AddressInfo).port;
  });

  const grpcUrl = `grpc://${grpcAddress}`;
  const worker = config.worker && new BuiltInWorker(workerSettings(config, config.worker, grpcUrl, folder.worker), log);
  teardown.defer(() => worker?.stop(limits.drain));
  const sandboxDescription = await worker?.start();

  ready = true;
  const running = teardown.move();
  return {
    grpcUrl,
    httpUrl: `http://${httpAddress}`,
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

/** Returns the address at which this machine reaches the port. */
async function listen(
  host: string,
  port: number,
  flag: string,
  bind: (address: string) => Promise<number>,
): Promise<string> {
  const address = hostAndPort(host, port);
  try {
    return hostAndPort(reachableHost(host), await bind(address));
  } catch (error) {
    // grpc-js keeps the system's error only as text.
    const reasons = {
      EADDRINUSE: `the port is taken; choose another with ${flag}`,
      EACCES: `this user may not open that port; choose another with ${flag}`,
      EADDRNOTAVAIL: 'this machine has no such address; check --host',
    };
    const reason = Object.entries(reasons).find(([name]) => messageOf(error).includes(name))?.[1] ?? messageOf(error);
    throw new KilnError(Code.FAILED_PRECONDITION, `cannot listen on ${address}: ${reason}`, { cause: error });
  }
}

function workerSettings(
  config: ServerConfig,
  worker: BuiltInWorkerConfig,
  remote: string,
  workDir: string,
): WorkerSettings {
  return {
    remote,
    instance: '',
    slots: worker.slots,
    properties: worker.properties,
    workDir,
    // The worker of a server that was killed needs a moment to notice.
    workDirWaitMs: 30 * SECOND,
    cacheSize: worker.cacheSize,
    compress: false,
    sandbox: { kind: worker.sandbox, mounts: worker.sandboxMounts, hidden: [config.dataDir] },
    limits: config.limits,
  };
}
