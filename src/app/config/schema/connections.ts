import { resolve } from 'node:path';
import { excluding } from '../../../lib/async/batches.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import {
  dictionaryType,
  durationType,
  type FieldValues,
  mappingType,
  optional,
  required,
  superseding,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { toKebabCase } from '../../../lib/yaml/kebab-case.ts';
import { booleanType, existingFileType, integerType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';

export const NO_THREAD_POOLS = 'Kiln has no thread pools';

const NO_OPTIONAL_TLS = 'sslmode prefer and allow are not supported; use disable, require, verify-ca or verify-full';

/** SQLAlchemy takes a password as it stands, up to the `@`, so what would end a URL's host is escaped for it. */
function normalizePostgresUrl(text: string): string {
  const [, user = '', location = ''] = /^[^:]+:\/\/([^:/]*:[^@]*@)?(.*)$/s.exec(text) ?? [];
  const url = `postgresql://${user.replace(/[#/?]/g, encodeURIComponent)}${location}`;
  if (!URL.canParse(url.replace('@/', '@localhost/')))
    throw new Error('expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE');
  if (/[?&]sslmode=(prefer|allow)/.test(url)) throw new Error(NO_OPTIONAL_TLS);
  return url;
}

const connectArgumentType = scalarType('text', (value) => {
  if (value === 'prefer' || value === 'allow') throw new Error(NO_OPTIONAL_TLS);
  return value;
});

export function parseSqlitePath(url: string): string | undefined {
  return url.startsWith('sqlite:///') ? resolve(url.slice('sqlite:///'.length)) : undefined;
}

/** It is never quoted in a message, since it may hold a password. */
const databaseUrlType = scalarType('a database URL', (url) => {
  if (/^postgres(ql)?(\+\w+)?:\/\//.test(url)) return normalizePostgresUrl(url);
  if (/^sqlite:\/\/\/?(:memory:.*)?$/.test(url))
    throw new Error('SQLite in memory is not supported; leave the key out for a temporary file');
  if (parseSqlitePath(url)) return url;
  throw new Error(
    'expected postgresql://USER:PASSWORD@HOST/DATABASE, sqlite:///RELATIVE-PATH or sqlite:////ABSOLUTE-PATH',
  );
});

export const SQL_FIELDS = {
  connectionString: optional(databaseUrlType, 'Without it, a temporary SQLite file.'),
  automigrate: withDefault(booleanType, true, 'With `no`, only `kiln migrate` makes and upgrades tables.'),
  connectionTimeout: withDefault(durationType(), 5 * SECOND, 'For making a connection.', '5s'),
  lockTimeout: withDefault(durationType(0), 5 * SECOND, '', '5s'),
  poolSize: withDefault(integerType(), 5, 'Connections that are kept when idle.'),
  maxOverflow: withDefault(integerType(-1), 10, 'More that may be opened; -1 is 100.'),
  poolTimeout: withDefault(durationType(), 30 * SECOND, 'For getting a connection from the pool.', '30s'),
  poolRecycle: optional(integerType(-1), 'Seconds after which a connection is replaced.'),
  connectArgs: withDefault(
    dictionaryType(connectArgumentType),
    [],
    "Added to a PostgreSQL URL's parameters, such as `sslmode`, without which there is no TLS.",
    '',
  ),
};
const SQL_IGNORED = { 'pool-pre-ping': 'a connection that breaks leaves the pool by itself' };
export type SqlSettings = FieldValues<typeof SQL_FIELDS>;

/** Older files give a connection's keys in place, and newer ones refer to a `!sql-connection`. */
export const SQL_USER_FIELDS = {
  sql: superseding(
    excluding(Object.keys(SQL_FIELDS).map(toKebabCase), ['automigrate']),
    optional(componentType('SQL connection'), 'Or the keys of a `!sql-connection`, in place.'),
  ),
  ...SQL_FIELDS,
};
export const SQL_USER_IGNORED = {
  ...SQL_IGNORED,
  'sql-ro': 'reads go to the primary, since a lagging replica would give false misses',
};

export const REDIS_FIELDS = {
  host: withDefault(stringType, 'localhost'),
  port: withDefault(integerType(1, 65535), 6379),
  password: optional(stringType),
  db: withDefault(integerType(), 0),
  retries: withDefault(integerType(0, 100), 3, 'How often a command waits for a lost connection.'),
};
export const REDIS_IGNORED = { protocol: 'Kiln speaks RESP2, which every Redis does' };
const NO_SENTINEL = 'does not find Redis through Sentinel; give host and port';
export const REDIS_UNSUPPORTED = { 'dns-srv-record': NO_SENTINEL, 'sentinel-master-name': NO_SENTINEL };
export type RedisSettings = FieldValues<typeof REDIS_FIELDS>;

export const REDIS_USER_FIELDS = {
  redis: superseding(
    Object.keys(REDIS_FIELDS),
    optional(componentType('Redis connection'), 'Or the keys of a `!redis-connection`, in place.'),
  ),
  ...REDIS_FIELDS,
};

const clientCredentialsType = mappingType({
  fields: {
    tlsClientKey: optional(existingFileType, 'These three are not used with a `grpc://` or `http://` URL.'),
    tlsClientCert: optional(existingFileType),
    tlsServerCert: optional(existingFileType, 'Without it, the authorities that Node trusts.'),
    authToken: optional(existingFileType, 'Holds a token or an API key.'),
    tokenRefreshSeconds: withDefault(durationType(), MINUTE, 'How often that is read again.', '60'),
  },
  check({ tlsClientKey, tlsClientCert }, report) {
    if (!tlsClientKey !== !tlsClientCert) report('tls-client-key and tls-client-cert go together');
  },
});

const grpcUrlType = scalarType('a gRPC URL', (url) => {
  parseServerAddress(url);
  return url;
});

export const REMOTE_FIELDS = {
  url: required(grpcUrlType),
  instanceName: optional(stringType, "Without it, the caller's."),
  credentials: optional(clientCredentialsType),
  channelOptions: withDefault(dictionaryType(stringType), [], "gRPC's options: `a-b` is `grpc.a_b`.", ''),
  retries: withDefault(integerType(0, 100), 3),
  maxBackoff: withDefault(durationType(), 64 * SECOND, '', '64s'),
  requestTimeout: optional(durationType(), 'For a call, or one message of a stream; 2m without it.'),
};
export type RemoteSettings = FieldValues<typeof REMOTE_FIELDS>;

export const httpUrlType = scalarType('an HTTP URL', (url) => {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url))
    throw new Error('expected a URL that starts with http:// or https://');
  return url;
});

const bucketNameType = scalarType("a bucket's name", (name) => {
  const placeholders = new Set(name.match(/\{digest\[([12]?\d|3[01])\]\}/g));
  const rest = [...placeholders].reduce((rest, digit) => rest.replaceAll(digit, '0'), name);
  if (!/^[\w.-]+$/.test(rest))
    throw new Error('expected the name of a bucket, in which {digest[0]} to {digest[31]} may stand');
  if (placeholders.size > 4) throw new Error('expected at most four digits of the digest in a name');
  return name;
});

export const S3_FIELDS = {
  bucket: required(bucketNameType, '`{digest[i]}` stands for digit i of the hash. The buckets must exist.'),
  endpoint: required(httpUrlType),
  accessKey: required(stringType),
  secretKey: required(stringType),
  region: withDefault(stringType, 'us-east-1', "Kiln's own key."),
  readTimeoutMinSeconds: withDefault(
    durationType(),
    120 * SECOND,
    'The longer of the two is the longest silence of a request.',
    '120',
  ),
  writeTimeoutMinSeconds: withDefault(durationType(), 120 * SECOND, '', '120'),
};
export type S3Settings = FieldValues<typeof S3_FIELDS>;

export const CONNECTION_TAGS = {
  'sql-connection': defineTag('A SQLite file or a PostgreSQL database.', {
    fields: SQL_FIELDS,
    inert: { ...SQL_IGNORED, name: 'connections are not named in metrics' },
  }),
  'redis-connection': defineTag('A Redis server.', {
    fields: REDIS_FIELDS,
    inert: REDIS_IGNORED,
    lacking: REDIS_UNSUPPORTED,
  }),
};

/** Where a server keeps its own key for secrets, if its builds are in a SQLite file. */
export function defaultSecretKeyPath(connectionString: string): string | undefined {
  const database = parseSqlitePath(connectionString);
  return database ? `${database}-key` : undefined;
}
