import type { RedisConnection } from '../../../lib/db/redis.ts';
import type { BackendId } from '../../../lib/health/backend-check.ts';
import { observeFailures } from '../../../lib/health/observe-failures.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { RemoteSettings } from '../../config/schema/connections.ts';
import { openRedisConnection, openRemoteServer } from '../components/connections.ts';
import type { ComponentRegistry } from '../components/registry.ts';
import { identifyRedis, identifyRemote, type RedisUserConfig } from './names.ts';

/* Tells the server's backend monitor of the calls that fail, even those that a layer hides from the client. */

export function createFailureReporter({ context }: ComponentRegistry, backend: BackendId): (error: unknown) => void {
  return (error) => context.backends?.reportFailedCall(backend, error);
}

export async function openMonitoredRedis(
  registry: ComponentRegistry,
  config: RedisUserConfig,
): Promise<RedisConnection> {
  return observeFailures(
    await openRedisConnection(registry, config),
    createFailureReporter(registry, identifyRedis(config)),
  );
}

export async function openMonitoredRemote(
  registry: ComponentRegistry,
  settings: RemoteSettings,
  instance: string,
): Promise<RemoteInstance> {
  const remote = await openRemoteServer(registry, settings, instance);
  return observeFailures(remote, createFailureReporter(registry, identifyRemote(settings)));
}
