import type { LogsConfig } from '../../config/instances.ts';
import { follow } from '../../config/schema/vocabulary.ts';
import type { LogStore } from '../../logstream/log-store.ts';
import { Logs } from '../../logstream/logs.ts';
import { MemoryLogs } from '../../logstream/memory-logs.ts';
import { RedisLogs } from '../../logstream/redis-logs.ts';
import { LOGS_SCHEMA, SqlLogs } from '../../logstream/sql-logs.ts';
import { redisOf, tablesOf } from './connections.ts';
import type { Workshop } from './workshop.ts';

export function logsOf(shop: Workshop, { storage }: LogsConfig): Promise<Logs> {
  return shop.once(storage, 'logs', async () =>
    shop.site.teardown.use(new Logs(await logStoreOf(shop, storage), shop.site)),
  );
}

async function logStoreOf(shop: Workshop, storage: LogsConfig['storage']): Promise<LogStore> {
  const part = storage && follow(storage);
  if (part?.tag === 'sql-logstream-storage') return new SqlLogs(await tablesOf(shop, part, LOGS_SCHEMA));
  return part?.tag === 'redis-logstream-storage' ? new RedisLogs(await redisOf(shop, part)) : new MemoryLogs();
}
