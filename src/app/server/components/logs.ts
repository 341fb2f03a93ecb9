import type { LogStore } from '../../../execution/logstream/log-store.ts';
import { LogStreams } from '../../../execution/logstream/log-streams.ts';
import { MemoryLogStore } from '../../../execution/logstream/memory-log-store.ts';
import { RedisLogStore } from '../../../execution/logstream/redis-log-store.ts';
import { LOGS_SCHEMA, openSqlLogStore } from '../../../execution/logstream/sql-log-store.ts';
import type { LogsConfig } from '../../config/instances.ts';
import { deref } from '../../config/schema/tags.ts';
import { openMonitoredRedis } from '../backends/failed-calls.ts';
import { openThreadDatabase } from './connections.ts';
import type { ComponentRegistry } from './registry.ts';

/** Instances share their log streams if they have the same `stream-storage`, or none. */
export function openLogStreams(registry: ComponentRegistry, { storage }: LogsConfig): Promise<LogStreams> {
  const { context, runsMaintenance } = registry;
  return registry.getOrCreate(storage, 'logs', async () =>
    context.teardown.use(new LogStreams(await openLogStore(registry, storage), { ...context, runsMaintenance })),
  );
}

async function openLogStore(registry: ComponentRegistry, storage: LogsConfig['storage']): Promise<LogStore> {
  const config = storage && deref(storage);
  if (config?.tag === 'sql-logstream-storage')
    return openSqlLogStore(await openThreadDatabase(registry, config, LOGS_SCHEMA));
  return config?.tag === 'redis-logstream-storage'
    ? new RedisLogStore(await openMonitoredRedis(registry, config))
    : new MemoryLogStore();
}
