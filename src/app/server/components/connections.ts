import { join } from 'node:path';
import { BUILDS_SCHEMA } from '../../../builds/tables.ts';
import { BuildsThread } from '../../../builds/thread/builds-thread.ts';
import type { S3Buckets } from '../../../cache/storage/backends/s3-buckets.ts';
import { WORKFLOWS_SCHEMA } from '../../../ci/workflows/tables.ts';
import type { Database } from '../../../lib/db/database.ts';
import { type DatabaseLocation, openDatabase } from '../../../lib/db/location.ts';
import { type DatabaseSchema, migrate } from '../../../lib/db/migrations.ts';
import { describeMissingGrants } from '../../../lib/db/postgres/grants.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { openScratchDirectory } from '../../../lib/db/scratch.ts';
import { ThreadDatabase } from '../../../lib/db/thread/thread-database.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';
import type { ComponentConfig } from '../../../lib/yaml/components.ts';
import { SESSIONS_SCHEMA } from '../../../transport/auth/sessions/tables.ts';
import { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../../transport/grpc/credentials.ts';
import {
  appendConnectArgs,
  parseSqlitePath,
  type RemoteSettings,
  type S3Settings,
  type SqlSettings,
} from '../../config/schema/connections.ts';
import { REDIS_FIELDS, type RedisSettings } from '../../config/schema/redis.ts';
import { deref } from '../../config/schema/tags.ts';
import { toRedisOptions } from './redis-options.ts';
import type { ComponentRegistry } from './registry.ts';

/* Opens connections to other servers. The PostgreSQL, Redis and S3 clients are imported only when first used. */

/** In BuildGrid's config format, `max-overflow: -1` means no limit. Kiln allows this many extra connections instead. */
const UNLIMITED_OVERFLOW = 100;

/**
 * The config of a component that has a database. It either refers to a connection with `sql`, or has the connection's
 * keys itself, such as `connection-string`. With neither, it gets a temporary database. `sqlNotifier` is a separate
 * connection for PostgreSQL's LISTEN.
 */
export type DatabaseConfig = Partial<ComponentConfig> &
  Partial<SqlSettings> & { sql?: ComponentConfig<'SQL connection'>; sqlNotifier?: ComponentConfig<'SQL connection'> };

/** Opens a database, and migrates the tables of `schema`. With `automigrate: no`, it throws if they are out of date. */
export async function openMigratedDatabase<Tables>(
  registry: ComponentRegistry,
  config: DatabaseConfig,
  schema: DatabaseSchema,
): Promise<Database<Tables>> {
  const automigrate =
    registry.context.alwaysMigrate || (config.automigrate !== false && getSqlSettings(config).automigrate !== false);
  const database = await openSchemaDatabase(registry, config, schema);
  // Each schema is migrated only once in each database, however many components use it.
  const migrated = await registry.getOrCreate(database, schema.name, () =>
    migrate<Tables>(database, schema, { automigrate }),
  );
  await registry.getOrCreate(database, 'check of grants', async () => {
    const problem = await describeMissingGrants(database);
    if (problem) registry.context.telemetry.log.warn(problem);
  });
  return migrated;
}

/** Migrates a database as `openMigratedDatabase` does, and opens it in the database thread. */
export async function openThreadDatabase(
  registry: ComponentRegistry,
  config: DatabaseConfig,
  schema: DatabaseSchema,
): Promise<ThreadDatabase> {
  const { teardown, clock, telemetry } = registry.context;
  await openMigratedDatabase(registry, config, schema);
  const location = await locateDatabase(registry, config);
  return registry.getOrCreate(location, 'thread', async () =>
    teardown.use(new ThreadDatabase(location, clock, telemetry.log)),
  );
}

/** Opens the database of a schema without migrating it. The builds thread runs the SQLite statements of builds. */
export async function openSchemaDatabase(
  registry: ComponentRegistry,
  config: DatabaseConfig,
  schema: DatabaseSchema,
): Promise<Database> {
  const isOfBuilds = [BUILDS_SCHEMA, WORKFLOWS_SCHEMA, SESSIONS_SCHEMA].includes(schema);
  const remote = isOfBuilds ? (await openBuildsThread(registry, config)).sqlite : undefined;
  return remote ?? openComponentDatabase(registry, config);
}

export async function openBuildsThread(registry: ComponentRegistry, config: DatabaseConfig): Promise<BuildsThread> {
  const location = await locateDatabase(registry, config);
  return registry.getOrCreate(location, 'builds thread', async () =>
    registry.context.teardown.use(new BuildsThread(location, registry.context)),
  );
}

/** Opens a database on the serving thread, without migrating it. */
export async function openComponentDatabase(registry: ComponentRegistry, config: DatabaseConfig): Promise<Database> {
  const { teardown, telemetry } = registry.context;
  const location = await locateDatabase(registry, config);
  return registry.getOrCreate(location, 'database', async () =>
    teardown.use(await openDatabase(location, telemetry.log)),
  );
}

/** Configs with the same URL get the same object, with the first one's settings, and therefore share connections. */
export function locateDatabase(registry: ComponentRegistry, config: DatabaseConfig): Promise<DatabaseLocation> {
  const settings = getSqlSettings(config);
  const url = settings.connectionString;
  const hasSeveralProcesses = registry.context.multiProcess !== undefined;
  if (hasSeveralProcesses && !parseSqlitePath(url ?? '') && !url?.startsWith('postgresql:'))
    throw invalidArgument(
      '--processes',
      'several processes cannot share a temporary database; give each component that has a database a connection-string',
    );
  const notifier = config.sqlNotifier && deref(config.sqlNotifier);
  // A temporary database has no URL, so only the users of the same settings object share it.
  return registry.getOrCreate<DatabaseLocation>(url ?? settings, `database ${notifier?.connectionString}`, async () => {
    if (url?.startsWith('postgresql:')) {
      const { poolSize, maxOverflow, poolRecycle = 0, ...rest } = settings as SqlSettings;
      const postgres = {
        url: appendConnectArgs(url, rest),
        notifierUrl: notifier?.connectionString && appendConnectArgs(notifier.connectionString, notifier),
        poolSize,
        maxConnections: Math.max(1, poolSize + (maxOverflow < 0 ? UNLIMITED_OVERFLOW : maxOverflow)),
        connectTimeoutMs: rest.connectionTimeout,
        poolTimeoutMs: rest.poolTimeout,
        lockTimeoutMs: rest.lockTimeout,
        recycleMs: Math.max(0, poolRecycle) * 1000,
      };
      return { postgres };
    }
    const path = url && parseSqlitePath(url);
    if (path) return { sqlite: path };
    const scratch = registry.context.teardown.use(await openScratchDirectory());
    return { sqlite: join(scratch.path, 'temporary.sqlite') };
  });
}

/** Configs with the same settings share one connection. */
export function openRedisConnection(
  registry: ComponentRegistry,
  config: Partial<RedisSettings> & { redis?: ComponentConfig<'Redis connection'>; allowUpdates?: boolean },
): Promise<RedisConnection> {
  const settings = config.redis ? deref(config.redis) : (config as RedisSettings);
  // An action cache that takes no updates may be pointed at a replica on purpose.
  const acceptsReplica = config.allowUpdates === false && !settings.sentinelMasterName;
  const values = Object.keys(REDIS_FIELDS).map((key) => settings[key as keyof RedisSettings]);
  return registry.getOrCreate(JSON.stringify([values, acceptsReplica]), 'redis', async () => {
    const options = { ...toRedisOptions(settings, registry.credentialFiles), acceptsReplica };
    const { RedisConnection } = await import('../../../lib/db/redis.ts');
    return registry.context.teardown.use(new RedisConnection(options, registry.context.telemetry.log));
  });
}

export function openS3Buckets(registry: ComponentRegistry, settings: S3Settings): Promise<S3Buckets> {
  return registry.getOrCreate(settings, 's3', async () => {
    const { S3Buckets } = await import('../../../cache/storage/backends/s3-buckets.ts');
    // The config parser has converted both keys to milliseconds. Each asks for a timeout of at least its value, and the
    // S3 client has one timeout for reads and writes, so the larger value satisfies both.
    const timeoutMs = Math.max(settings.readTimeoutMinSeconds, settings.writeTimeoutMinSeconds);
    const { teardown, clock } = registry.context;
    return teardown.use(await S3Buckets.open({ ...settings, timeoutMs, clock }));
  });
}

/** Opens a client for an instance on another server: the configured `instance-name`, or else `callerInstance`. */
export function openRemoteServer(
  registry: ComponentRegistry,
  settings: RemoteSettings,
  callerInstance: string,
): Promise<RemoteInstance> {
  const {
    url,
    instanceName: instance = callerInstance,
    channelOptions,
    retries,
    maxBackoff,
    requestTimeout,
  } = settings;
  const { teardown, clock } = registry.context;
  return registry.getOrCreate(settings, `remote ${instance}`, async () => {
    // A name with no dot is short for a gRPC channel option: `keepalive-time-ms` means `grpc.keepalive_time_ms`.
    const options = channelOptions.map(([name, value]) => [
      name.includes('.') ? name : `grpc.${name.replaceAll('-', '_')}`,
      /^-?\d+$/.test(value) ? Number(value) : value,
    ]);
    const channel = teardown.use(
      new Channel(url, {
        credentials: toClientCredentials(settings),
        files: registry.credentialFiles,
        transport: Object.fromEntries(options),
      }),
    );
    return new RemoteInstance(channel, {
      instance,
      retry: { retries, maxBackoffMs: maxBackoff, clock },
      timeoutMs: requestTimeout,
    });
  });
}

/** As in BuildGrid, the TLS keys are ignored if the URL is a plaintext one. */
function toClientCredentials({ url, credentials }: RemoteSettings): ClientCredentials {
  const token = { tokenFile: credentials?.authToken, tokenRefreshMs: credentials?.tokenRefreshSeconds };
  if (!credentials || parseServerAddress(url).secure === false) return token;
  const { tlsServerCert: serverCert, tlsClientKey: clientKey, tlsClientCert: clientCert } = credentials;
  return { ...token, serverCert, clientKey, clientCert };
}

export function getSqlSettings(config: DatabaseConfig): Partial<SqlSettings> {
  return config.sql ? deref(config.sql) : config;
}
