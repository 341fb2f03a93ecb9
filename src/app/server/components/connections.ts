import { join } from 'node:path';
import type { S3Buckets } from '../../../cache/storage/backends/s3-buckets.ts';
import type { Database } from '../../../lib/db/database.ts';
import { migrate, type Schema } from '../../../lib/db/migrations.ts';
import type { RedisConnection } from '../../../lib/db/redis.ts';
import { openScratch } from '../../../lib/db/scratch.ts';
import { openSqlite } from '../../../lib/db/sqlite.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { parseAddress } from '../../../lib/net/address.ts';
import type { Part } from '../../../lib/yaml/parts.ts';
import { Remote } from '../../../transport/client/remote.ts';
import { Channel } from '../../../transport/grpc/channel.ts';
import type { ClientCredentials } from '../../../transport/grpc/credentials.ts';
import {
  type RedisSettings,
  type RemoteSettings,
  type S3Settings,
  type SqlSettings,
  sqlitePathOf,
} from '../../config/schema/connections.ts';
import { follow } from '../../config/schema/vocabulary.ts';
import type { Workshop } from './workshop.ts';

/* The clients of PostgreSQL, Redis and S3 are loaded only by a server that uses them. */

/** A part that has a database: by reference, by its own keys, or with neither a temporary one. */
export type SqlUser = Partial<Part> &
  Partial<SqlSettings> & { sql?: Part<'SQL connection'>; sqlNotifier?: Part<'SQL connection'> };

export async function tablesOf<Tables>(shop: Workshop, user: SqlUser, schema: Schema): Promise<Database<Tables>> {
  const automigrate = shop.site.alwaysMigrate || (user.automigrate !== false && settingsOf(user).automigrate !== false);
  const database = await databaseOf(shop, user);
  return shop.once(database, schema.part, () => migrate<Tables>(database, schema, { automigrate }));
}

/** Parts that name one URL share a connection, and the first one's settings. */
export function databaseOf(shop: Workshop, user: SqlUser): Promise<Database> {
  const { teardown, telemetry } = shop.site;
  const settings = settingsOf(user);
  const url = settings.connectionString;
  if (shop.site.sharing && !sqlitePathOf(url ?? '') && !url?.startsWith('postgresql:'))
    throw invalidArgument('--processes', 'they cannot share a temporary database; give each part a connection-string');
  const notifier = user.sqlNotifier && follow(user.sqlNotifier);
  return shop.once(url ?? settings, `database ${notifier?.connectionString}`, async () => {
    if (url?.startsWith('postgresql:')) {
      const { openPostgres } = await import('../../../lib/db/postgres.ts');
      const { poolSize, maxOverflow, poolRecycle = 0, ...rest } = settings as SqlSettings;
      const options = {
        url: withArguments(url, rest),
        notifierUrl: notifier?.connectionString && withArguments(notifier.connectionString, notifier),
        poolSize,
        maxConnections: Math.max(1, poolSize + (maxOverflow < 0 ? 100 : maxOverflow)),
        connectTimeoutMs: rest.connectionTimeout,
        poolTimeoutMs: rest.poolTimeout,
        lockTimeoutMs: rest.lockTimeout,
        recycleMs: Math.max(0, poolRecycle) * 1000,
      };
      return teardown.use(openPostgres(options, telemetry.log));
    }
    const path = url && sqlitePathOf(url);
    if (path) return teardown.use(await openSqlite(path));
    const scratch = teardown.use(await openScratch());
    return teardown.use(await openSqlite(join(scratch.path, 'temporary.sqlite')));
  });
}

export function redisOf(
  shop: Workshop,
  user: Partial<RedisSettings> & { redis?: Part<'Redis connection'> },
): Promise<RedisConnection> {
  const { host, port, password, db, retries } = user.redis ? follow(user.redis) : (user as RedisSettings);
  const options = { host, port, password, db, retries };
  return shop.once(JSON.stringify(options), 'redis', async () => {
    const { RedisConnection } = await import('../../../lib/db/redis.ts');
    return shop.site.teardown.use(new RedisConnection(options, shop.site.telemetry.log));
  });
}

export async function bucketsOf({ site }: Workshop, settings: S3Settings): Promise<S3Buckets> {
  const { S3Buckets } = await import('../../../cache/storage/backends/s3-buckets.ts');
  const timeoutMs = Math.max(settings.readTimeoutMinSeconds, settings.writeTimeoutMinSeconds);
  return site.teardown.use(new S3Buckets({ ...settings, timeoutMs }));
}

export function remoteOf(shop: Workshop, settings: RemoteSettings, caller: string): Promise<Remote> {
  const { url, instanceName: instance = caller, channelOptions, retries, maxBackoff, requestTimeout } = settings;
  const { teardown, clock } = shop.site;
  return shop.once(settings, `remote ${instance}`, async () => {
    const options = channelOptions.map(([name, value]) => [
      name.includes('.') ? name : `grpc.${name.replaceAll('-', '_')}`,
      /^-?\d+$/.test(value) ? Number(value) : value,
    ]);
    const channel = teardown.use(
      new Channel(url, { credentials: credentialsOf(settings), transport: Object.fromEntries(options) }),
    );
    return new Remote(channel, {
      instance,
      retry: { retries, maxBackoffMs: maxBackoff, clock },
      timeoutMs: requestTimeout,
    });
  });
}

/** As in BuildGrid, certificates beside a plain URL are passed over. */
function credentialsOf({ url, credentials }: RemoteSettings): ClientCredentials {
  const token = { tokenFile: credentials?.authToken, tokenRefreshMs: credentials?.tokenRefreshSeconds };
  if (!credentials || parseAddress(url).secure === false) return token;
  const { tlsServerCert: serverCert, tlsClientKey: clientKey, tlsClientCert: clientCert } = credentials;
  return { ...token, serverCert, clientKey, clientCert };
}

function settingsOf(user: SqlUser): Partial<SqlSettings> {
  return user.sql ? follow(user.sql) : user;
}

/** `uselibpqcompat` makes `sslmode` mean what it does to BuildGrid's client, which is libpq. */
function withArguments(url: string, { connectArgs }: Pick<SqlSettings, 'connectArgs'>): string {
  return `${url}${url.includes('?') ? '&' : '?'}${new URLSearchParams([['uselibpqcompat', 'true'], ...connectArgs])}`;
}
