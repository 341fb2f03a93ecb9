import type { LogStore } from '../../../execution/logstream/log-store.ts';
import { Logs } from '../../../execution/logstream/logs.ts';
import { MemoryLogs } from '../../../execution/logstream/memory-logs.ts';
import { RedisLogs } from '../../../execution/logstream/redis-logs.ts';
import { LOGS_SCHEMA, SqlLogs } from '../../../execution/logstream/sql-logs.ts';
import type { LogsConfig } from '../../config/instances.ts';
import { follow } from '../../config/schema/vocabulary.ts';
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
