import { chooseS3Endpoint } from '../../../cache/storage/backends/s3-endpoint.ts';
import type { BackendId } from '../../../lib/health/backend-check.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { parseSqlitePath, type RemoteSettings, type S3Settings } from '../../config/schema/connections.ts';
import type { RedisSettings } from '../../config/schema/redis.ts';
import { deref } from '../../config/schema/tags.ts';
import { type DatabaseConfig, getSqlSettings } from '../components/connections.ts';

/* Names the backend that a component uses. Components that give one name share one line in the log and in a metric. */

export type RedisUserConfig = Partial<RedisSettings> & { redis?: ComponentConfig<'Redis connection'> };

export function identifyS3(settings: S3Settings): BackendId {
  const endpoint = chooseS3Endpoint(settings) ?? '';
  // An origin has no user name or password.
  const where = URL.canParse(endpoint) ? ` at ${new URL(endpoint).origin}` : '';
  return { kind: 's3', name: `S3 bucket ${settings.bucket}${where}` };
}

export function identifyRedis(config: RedisUserConfig): BackendId {
  const { host, port, db, dnsSrvRecord, sentinels, sentinelMasterName } = config.redis ? deref(config.redis) : config;
  const [first = { host, port }] = sentinels ?? [];
  const address = dnsSrvRecord || `${first.host}:${first.port}`;
  const name = sentinelMasterName
    ? `Redis ${sentinelMasterName} through Sentinel at ${address}`
    : `Redis at ${address}`;
  return { kind: 'redis', name: db ? `${name}/${db}` : name };
}

export function identifyDatabase(config: DatabaseConfig): BackendId {
  const url = getSqlSettings(config).connectionString;
  if (!url) return { kind: 'sql', name: 'a temporary SQLite file' };
  const path = parseSqlitePath(url);
  if (path) return { kind: 'sql', name: `SQLite file ${path}` };
  // Both the query and the part before the `@` may hold a password.
  return { kind: 'sql', name: `PostgreSQL at ${url.replace(/\?.*/s, '').replace(/^[^/]*\/\/(.*@)?/s, '')}` };
}

export function identifyDisk({ path }: { path: string }): BackendId {
  return { kind: 'disk', name: `directory ${path}` };
}

export function identifyRemote({ url }: RemoteSettings): BackendId {
  return { kind: 'remote', name: `server ${url}` };
}
