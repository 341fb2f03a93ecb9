import { resolve } from 'node:path';
import { excluding } from '../../../lib/async/batches.ts';
import { parsePostgresUrl } from '../../../lib/db/postgres/url.ts';
import { parseServerAddress } from '../../../lib/net/address.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import {
  dictionaryType,
  durationType,
  type FieldValues,
  mappingType,
  optional,
  type ReportProblem,
  required,
  superseding,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { toKebabCase } from '../../../lib/yaml/kebab-case.ts';
import {
  booleanType,
  enumType,
  existingFileType,
  integerType,
  scalarType,
  stringType,
} from '../../../lib/yaml/scalars.ts';
import { checkClientKeyPair } from './client-key-pair.ts';
import { checkRedisSettings, REDIS_FIELDS, REDIS_IGNORED } from './redis.ts';

/*
 * The config keys for connecting to a SQL database, Redis, S3 or another gRPC server, which many tags share. Kiln reads
 * BuildGrid's config format, and "Kiln only" in a description marks what BuildGrid does not have.
 *
 * A fourth argument of `withDefault` is the default as the docs show it. An argument of `durationType` is its minimum.
 * The `_IGNORED` and `_UNSUPPORTED` objects map a BuildGrid key to the explanation that a user who sets it is given.
 */

export const NO_THREAD_POOLS = 'Kiln has no thread pools';

/**
 * Converts a SQLAlchemy URL to a standard one. SQLAlchemy takes everything up to the `@` as the password, so this
 * escapes the characters in it that a URL parser would treat as the end of the host.
 */
export function normalizePostgresUrl(text: string): string {
  // This splits `SCHEME://USER:PASSWORD@REST` after the `@`. The scheme is dropped, since it may name a Python driver.
  const [, credentials = '', rest = ''] = /^[^:]+:\/\/([^:/]*:[^@]*@)?(.*)$/s.exec(text) ?? [];
  const url = `postgresql://${credentials.replace(/[#/?]/g, encodeURIComponent)}${rest}`;
  parsePostgresUrl(url);
  return url;
}

/** The scheme may name a Python driver, as in SQLAlchemy. */
export function isPostgresUrl(text: string): boolean {
  return /^postgres(ql)?(\+\w+)?:\/\//.test(text);
}

/** Returns the absolute path in a `sqlite:///` URL, or undefined for any other URL. */
export function parseSqlitePath(url: string): string | undefined {
  return url.startsWith('sqlite:///') ? resolve(url.slice('sqlite:///'.length)) : undefined;
}

/** A database URL. Its errors never quote it, since it may hold a password. */
const databaseUrlType = scalarType('a database URL', (url) => {
  if (isPostgresUrl(url)) return normalizePostgresUrl(url);
  if (/^sqlite:\/\/\/?(:memory:.*)?$/.test(url))
    throw new Error('SQLite in memory is not supported; leave the key out for a temporary file');
  if (parseSqlitePath(url)) return url;
  throw new Error(
    'expected postgresql://USER:PASSWORD@HOST/DATABASE, sqlite:///RELATIVE-PATH or sqlite:////ABSOLUTE-PATH',
  );
});

export const SQL_FIELDS = {
  connectionString: optional(databaseUrlType, 'The database. The default is a temporary SQLite file.'),
  automigrate: withDefault(booleanType, true, 'With `no`, only `kiln migrate` creates and upgrades tables.'),
  connectionTimeout: withDefault(
    durationType(),
    5 * SECOND,
    'PostgreSQL: how long to wait for a new connection.',
    '5s',
  ),
  lockTimeout: withDefault(durationType(0), 5 * SECOND, 'PostgreSQL: how long to wait for a lock.', '5s'),
  poolSize: withDefault(integerType(), 5, 'PostgreSQL: the number of idle connections to keep.'),
  maxOverflow: withDefault(integerType(-1), 10, 'PostgreSQL: the connections allowed above `pool-size`. -1 means 100.'),
  poolTimeout: withDefault(durationType(), 30 * SECOND, 'PostgreSQL: how long to wait when the pool is full.', '30s'),
  poolRecycle: optional(integerType(-1), 'PostgreSQL: the age in seconds at which a connection is replaced.'),
  connectArgs: withDefault(
    dictionaryType(stringType),
    [],
    'PostgreSQL: parameters to add to the URL, such as [those for TLS](failover.md#postgresql-with-tls).',
  ),
};
/** Adds `connect-args` to a PostgreSQL URL. */
export function appendConnectArgs(url: string, { connectArgs }: Pick<SqlSettings, 'connectArgs'>): string {
  if (connectArgs.length === 0) return url;
  return `${url}${url.includes('?') ? '&' : '?'}${new URLSearchParams(Object.fromEntries(connectArgs))}`;
}

const SQL_IGNORED = { 'pool-pre-ping': 'the pool drops broken connections automatically' };
export type SqlSettings = FieldValues<typeof SQL_FIELDS>;

/** The keys of a component that uses a database. Older files inline the connection's keys, and newer ones use `sql`. */
export const SQL_USER_FIELDS = {
  // `sql` overrides the inline keys, except `automigrate`, which can be turned off in either place.
  sql: superseding(
    excluding(Object.keys(SQL_FIELDS).map(toKebabCase), ['automigrate']),
    optional(componentType('SQL connection'), "The connection to use. Alternatively, set the connection's keys here."),
  ),
  ...SQL_FIELDS,
};
export const SQL_USER_IGNORED = {
  ...SQL_IGNORED,
  'sql-ro': 'reads go to the primary, since a lagging replica would give false misses',
};

const clientCredentialsType = mappingType({
  fields: {
    tlsClientKey: optional(
      existingFileType,
      "The client certificate's private key. All three TLS keys are ignored with a `grpc://` or `http://` URL.",
    ),
    tlsClientCert: optional(existingFileType, 'The client certificate, for mutual TLS.'),
    tlsServerCert: optional(
      existingFileType,
      "The CA that signed the server's certificate. The default is Node's CAs.",
    ),
    authToken: optional(existingFileType, 'A file that holds a token or an API key.'),
    tokenRefreshSeconds: withDefault(durationType(), MINUTE, 'How often to read `auth-token` again.', '60'),
  },
  check: checkClientKeyPair,
});

const grpcUrlType = scalarType('a gRPC URL', (url) => {
  parseServerAddress(url);
  return url;
});

export const REMOTE_FIELDS = {
  url: required(grpcUrlType, 'The address of the other server.'),
  instanceName: optional(stringType, 'The instance on the other server. The default is the one that the caller named.'),
  credentials: optional(clientCredentialsType),
  channelOptions: withDefault(dictionaryType(stringType), [], 'gRPC channel options. `a-b` means `grpc.a_b`.'),
  retries: withDefault(integerType(0, 100), 3, 'How many times to retry a call after a transient error.'),
  maxBackoff: withDefault(durationType(), 64 * SECOND, 'The longest delay between retries.', '64s'),
  requestTimeout: optional(
    durationType(),
    'The timeout for a call, or for one message of a stream. The default is 2m.',
  ),
};
export type RemoteSettings = FieldValues<typeof REMOTE_FIELDS>;

function parseHttpUrl(url: string): string {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url))
    throw new Error('expected a URL that starts with http:// or https://');
  return url;
}

export const httpUrlType = scalarType('an HTTP URL', parseHttpUrl);

/** An empty value counts as none, so that a config can take it from a variable. */
const s3EndpointType = scalarType('an HTTP URL', (url) => (url === '' ? undefined : parseHttpUrl(url)));

const bucketNameType = scalarType("a bucket's name", (name) => {
  // A placeholder is `{digest[0]}` to `{digest[31]}`. Each different one multiplies the number of buckets by 16.
  const placeholders = new Set(name.match(/\{digest\[([12]?\d|3[01])\]\}/g));
  const example = [...placeholders].reduce((text, placeholder) => text.replaceAll(placeholder, '0'), name);
  if (!/^[\w.-]+$/.test(example))
    throw new Error('expected a bucket name, which may contain the placeholders {digest[0]} to {digest[31]}');
  if (placeholders.size > 4) throw new Error('a bucket name may have at most four different {digest[i]} placeholders');
  return name;
});

export const S3_FIELDS = {
  bucket: required(bucketNameType, '`{digest[i]}` is replaced by digit i of the hash. The buckets must already exist.'),
  endpoint: optional(
    s3EndpointType,
    "The URL of the S3 server. The default is `AWS_ENDPOINT_URL_S3`, or else AWS's own.",
  ),
  accessKey: optional(stringType, "With no keys, the AWS SDK's [credential chain](backends.md#s3) is used."),
  secretKey: optional(stringType),
  region: optional(
    stringType,
    "Kiln only. The bucket's region. The default is the endpoint's, or else the environment's, or else us-east-1.",
  ),
  addressingStyle: withDefault(
    enumType('auto', 'path', 'virtual'),
    'auto',
    "Kiln only. Whether the bucket's name goes in the path or in the host name.",
  ),
  maxConnections: withDefault(
    integerType(1, 10_000),
    256,
    'Kiln only. The most requests in progress at once. Others wait, for as long as a request may stall.',
  ),
  readTimeoutMinSeconds: withDefault(
    durationType(),
    120 * SECOND,
    'A request fails if it stalls for this long, or for `write-timeout-min-seconds` if that is longer.',
    '120',
  ),
  writeTimeoutMinSeconds: withDefault(durationType(), 120 * SECOND, 'See `read-timeout-min-seconds`.', '120'),
};
export type S3Settings = FieldValues<typeof S3_FIELDS>;

export function checkS3Keys({ accessKey, secretKey }: S3Settings, report: ReportProblem): void {
  if (Boolean(accessKey) !== Boolean(secretKey)) {
    report("set both access-key and secret-key, or neither to use the AWS SDK's credential chain");
  }
}

export const CONNECTION_TAGS = {
  'sql-connection': defineTag('A SQLite file or a PostgreSQL database.', {
    fields: SQL_FIELDS,
    ignored: { ...SQL_IGNORED, name: 'connections are not named in metrics' },
  }),
  'redis-connection': defineTag('A Redis server, or a primary that Sentinel watches.', {
    fields: REDIS_FIELDS,
    ignored: REDIS_IGNORED,
    check: checkRedisSettings,
  }),
};

/** Returns where a server keeps the encryption key that it generates, or undefined if the database is not SQLite. */
export function defaultSecretKeyPath(connectionString: string): string | undefined {
  const database = parseSqlitePath(connectionString);
  return database ? `${database}-key` : undefined;
}
