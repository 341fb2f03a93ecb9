import type { LogStore } from '../../../execution/logstream/log-store.ts';
import { LogStreams } from '../../../execution/logstream/logs.ts';
import { MemoryLogStore } from '../../../execution/logstream/memory-logs.ts';
import { RedisLogStore } from '../../../execution/logstream/redis-logs.ts';
import { LOGS_SCHEMA, SqlLogStore } from '../../../execution/logstream/sql-logs.ts';
import type { LogsConfig } from '../../config/instances.ts';
import { deref } from '../../config/schema/vocabulary.ts';
import { openRedisConnection, openMigratedDatabase } from './connections.ts';
import type { ComponentRegistry } from './workshop.ts';

export function openLogStreams(registry: ComponentRegistry, { storage }: LogsConfig): Promise<LogStreams> {
  return registry.getOrCreate(storage, 'logs', async () =>
    registry.context.teardown.use(new LogStreams(await openLogStore(registry, storage), registry.context)),
  );
}

async function openLogStore(registry: ComponentRegistry, storage: LogsConfig['storage']): Promise<LogStore> {
  const config = storage && deref(storage);
  if (config?.tag === 'sql-logstream-storage') return new SqlLogStore(await openMigratedDatabase(registry, config, LOGS_SCHEMA));
  return config?.tag === 'redis-logstream-storage' ? new RedisLogStore(await openRedisConnection(registry, config)) : new MemoryLogStore();
}
