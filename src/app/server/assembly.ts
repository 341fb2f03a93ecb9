import { setMaxListeners } from 'node:events';
import type { Teardown } from '../../lib/async/teardown.ts';
import type { Clock } from '../../lib/clock.ts';
import type { Logger } from '../../lib/telemetry/log.ts';
import { reportProcess } from '../../lib/telemetry/metrics.ts';
import { createTelemetry, type Telemetry } from '../../lib/telemetry/telemetry.ts';
import { partsWithin } from '../../lib/yaml/parts.ts';
import { Traffic } from '../../transport/admission/traffic.ts';
import type { Gate } from '../../transport/admission/visit.ts';
import { workerGuard } from '../../transport/auth/guard.ts';
import { healthService } from '../../transport/grpc/health-service.ts';
import { reflectionServices } from '../../transport/grpc/reflection-service.ts';
import { RpcServer, type RpcServerOptions } from '../../transport/grpc/server.ts';
import { statusRoutes } from '../../transport/http/status-routes.ts';
import { ANY_INSTANCE } from '../config/schema/names.ts';
import type { ServerConfig } from '../config/server-config.ts';
import { startMonitoring } from '../monitoring/bus.ts';
import type { Served, ServerAddresses } from './builds-services.ts';
import { guardOf } from './components/access.ts';
import { refuseNewerTables, tableOwnersOf } from './components/schemas.ts';
import { Workshop } from './components/workshop.ts';
import { channelsToOthers, type Team } from './processes/team.ts';
import { METHOD_RULES } from './rules.ts';
import { buildServices } from './services.ts';

export interface Setting extends ServerAddresses {
  readonly log: Logger;
  readonly clock: Clock;
  readonly teardown: Teardown;
  readonly isReady: () => boolean;
  /** Opens `privateRpc`. */
  readonly token: string;
  readonly team: Team | undefined;
}

export interface Assembly extends Served {
  readonly shop: Workshop;
  readonly telemetry: Telemetry;
  readonly gate: Gate;
  /** For the server's own workers and processes, which then need no certificate and no key. */
  readonly privateRpc: RpcServer;
  rpcServer(changes?: Partial<RpcServerOptions>): RpcServer;
  /** Tells all that waits that the server is stopping. */
  stop(): void;
}

/** All of a server process but its ports and its children. */
export async function assemble(config: ServerConfig, setting: Setting): Promise<Assembly> {
  const { log, clock, teardown, isReady, team } = setting;
  const { limits, builds } = config;
  const [telemetry, stop] = [createTelemetry(log), new AbortController()];
  const stopping = stop.signal;
  setMaxListeners(0, stopping);
  if (config.monitoring) teardown.use(await startMonitoring(config.monitoring, telemetry, clock));
  reportProcess(telemetry.metrics);
  const resultsByInstance = config.instances.some(({ name }) => name === ANY_INSTANCE);
  const siblings = team && channelsToOthers(team).map((channel) => teardown.use(channel));
  const shop = new Workshop({
    limits,
    clock,
    telemetry,
    teardown,
    stopping,
    resultsByInstance,
    builds,
    sharing: team,
    siblings,
  });
  await refuseNewerTables(shop, tableOwnersOf([...partsWithin([config.instances, config.cleanup])], config));
  const served = await buildServices(shop, config, setting);
  const { services, routes, verifyRun } = served;
  const guard = await guardOf(shop, config.authorization, verifyRun);
  services.push(healthService({ services, isReady, stopping, clock }));
  if (config.serverReflection) services.push(...reflectionServices(services));
  routes.push(...statusRoutes(isReady, telemetry.metrics));

  const gate = { guard, traffic: new Traffic(limits, telemetry) };
  const usual = {
    services,
    gate,
    clock,
    log,
    rules: METHOD_RULES,
    maxMessageSize: limits.messageSize,
    stallTimeoutMs: limits.idleTransfer,
  };
  const rpcServer: Assembly['rpcServer'] = (changes) => new RpcServer({ ...usual, ...changes });
  const privateRpc = rpcServer({
    gate: { ...gate, guard: workerGuard(setting.token, 'built-in worker', verifyRun && guard) },
  });
  return { ...served, shop, telemetry, gate, privateRpc, rpcServer, stop: () => stop.abort() };
}
