import { resolve } from 'node:path';
import { without } from '../../../lib/async/batches.ts';
import { parseAddress } from '../../../lib/net/address.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import {
  defaulted,
  dictionary,
  duration,
  inPlaceOf,
  mapping,
  optional,
  required,
  type Values,
} from '../../../lib/yaml/collections.ts';
import { keyName } from '../../../lib/yaml/key-name.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { existingFile, flag, integer, scalar, text } from '../../../lib/yaml/scalars.ts';

export const NO_THREADS = 'Kiln has no thread pools';

const NO_OPTIONAL_TLS = 'sslmode prefer and allow are not supported; use disable, require, verify-ca or verify-full';

/** SQLAlchemy takes a password as it stands, up to the `@`, so what would end a URL's host is escaped for it. */
function postgresUrl(given: string): string {
  const [, user = '', place = ''] = /^[^:]+:\/\/([^:/]*:[^@]*@)?(.*)$/s.exec(given) ?? [];
  const url = `postgresql://${user.replace(/[#/?]/g, encodeURIComponent)}${place}`;
  if (!URL.canParse(url.replace('@/', '@localhost/')))
    throw new Error('expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE');
  if (/[?&]sslmode=(prefer|allow)/.test(url)) throw new Error(NO_OPTIONAL_TLS);
  return url;
}

const connectArgument = scalar('text', (value) => {
  if (value === 'prefer' || value === 'allow') throw new Error(NO_OPTIONAL_TLS);
  return value;
});

export function sqlitePathOf(url: string): string | undefined {
  return url.startsWith('sqlite:///') ? resolve(url.slice('sqlite:///'.length)) : undefined;
}

/** It is never quoted in a message, since it may hold a password. */
const databaseUrl = scalar('a database URL', (url) => {
  if (/^postgres(ql)?(\+\w+)?:\/\//.test(url)) return postgresUrl(url);
  if (/^sqlite:\/\/\/?(:memory:.*)?$/.test(url))
    throw new Error('SQLite in memory is not supported; leave the key out for a temporary file');
  if (sqlitePathOf(url)) return url;
  throw new Error(
    'expected postgresql://USER:PASSWORD@HOST/DATABASE, sqlite:///RELATIVE-PATH or sqlite:////ABSOLUTE-PATH',
  );
});

export const SQL_FIELDS = {
  connectionString: optional(databaseUrl, 'Without it, a temporary SQLite file.'),
  automigrate: defaulted(flag, true, 'With `no`, only `kiln migrate` makes and upgrades tables.'),
  connectionTimeout: defaulted(duration(), 5 * SECOND, 'For making a connection.', '5s'),
  lockTimeout: defaulted(duration(0), 5 * SECOND, '', '5s'),
  poolSize: defaulted(integer(), 5, 'Connections that are kept when idle.'),
  maxOverflow: defaulted(integer(-1), 10, 'More that may be opened; -1 is 100.'),
  poolTimeout: defaulted(duration(), 30 * SECOND, 'For getting a connection from the pool.', '30s'),
  poolRecycle: optional(integer(-1), 'Seconds after which a connection is replaced.'),
  connectArgs: defaulted(
    dictionary(connectArgument),
    [],
    "Added to a PostgreSQL URL's parameters, such as `sslmode`, without which there is no TLS.",
    '',
  ),
};
const SQL_INERT = { 'pool-pre-ping': 'a connection that breaks leaves the pool by itself' };
export type SqlSettings = Values<typeof SQL_FIELDS>;

/** Older files give a connection's keys in place, and newer ones refer to a `!sql-connection`. */
export const SQL_USER_FIELDS = {
  sql: inPlaceOf(
    without(Object.keys(SQL_FIELDS).map(keyName), ['automigrate']),
    optional(part('SQL connection'), 'Or the keys of a `!sql-connection`, in place.'),
  ),
  ...SQL_FIELDS,
};
export const SQL_USER_INERT = {
  ...SQL_INERT,
  'sql-ro': 'reads go to the primary, since a lagging replica would give false misses',
};

export const REDIS_FIELDS = {
  host: defaulted(text, 'localhost'),
  port: defaulted(integer(1, 65535), 6379),
  password: optional(text),
  db: defaulted(integer(), 0),
  retries: defaulted(integer(0, 100), 3, 'How often a command waits for a lost connection.'),
};
export const REDIS_INERT = { protocol: 'Kiln speaks RESP2, which every Redis does' };
const NO_SENTINEL = 'does not find Redis through Sentinel; give host and port';
export const REDIS_LACKING = { 'dns-srv-record': NO_SENTINEL, 'sentinel-master-name': NO_SENTINEL };
export type RedisSettings = Values<typeof REDIS_FIELDS>;

export const REDIS_USER_FIELDS = {
  redis: inPlaceOf(
    Object.keys(REDIS_FIELDS),
    optional(part('Redis connection'), 'Or the keys of a `!redis-connection`, in place.'),
  ),
  ...REDIS_FIELDS,
};

const clientCredentials = mapping({
  fields: {
    tlsClientKey: optional(existingFile, 'These three are not used with a `grpc://` or `http://` URL.'),
    tlsClientCert: optional(existingFile),
    tlsServerCert: optional(existingFile, 'Without it, the authorities that Node trusts.'),
    authToken: optional(existingFile, 'Holds a token or an API key.'),
    tokenRefreshSeconds: defaulted(duration(), MINUTE, 'How often that is read again.', '60'),
  },
  check({ tlsClientKey, tlsClientCert }, complain) {
    if (!tlsClientKey !== !tlsClientCert) complain('tls-client-key and tls-client-cert go together');
  },
});

const grpcUrl = scalar('a gRPC URL', (url) => {
  parseAddress(url);
  return url;
});

export const REMOTE_FIELDS = {
  url: required(grpcUrl),
  instanceName: optional(text, "Without it, the caller's."),
  credentials: optional(clientCredentials),
  channelOptions: defaulted(dictionary(text), [], "gRPC's options: `a-b` is `grpc.a_b`.", ''),
  retries: defaulted(integer(0, 100), 3),
  maxBackoff: defaulted(duration(), 64 * SECOND, '', '64s'),
  requestTimeout: optional(duration(), 'For a call, or one message of a stream; 2m without it.'),
};
export type RemoteSettings = Values<typeof REMOTE_FIELDS>;

export const httpUrl = scalar('an HTTP URL', (url) => {
  if (!/^https?:\/\//.test(url) || !URL.canParse(url))
    throw new Error('expected a URL that starts with http:// or https://');
  return url;
});

const bucket = scalar("a bucket's name", (name) => {
  const digits = new Set(name.match(/\{digest\[([12]?\d|3[01])\]\}/g));
  const rest = [...digits].reduce((rest, digit) => rest.replaceAll(digit, '0'), name);
  if (!/^[\w.-]+$/.test(rest))
    throw new Error('expected the name of a bucket, in which {digest[0]} to {digest[31]} may stand');
  if (digits.size > 4) throw new Error('expected at most four digits of the digest in a name');
  return name;
});

export const S3_FIELDS = {
  bucket: required(bucket, '`{digest[i]}` stands for digit i of the hash. The buckets must exist.'),
  endpoint: required(httpUrl),
  accessKey: required(text),
  secretKey: required(text),
  region: defaulted(text, 'us-east-1', "Kiln's own key."),
  readTimeoutMinSeconds: defaulted(
    duration(),
    120 * SECOND,
    'The longer of the two is the longest silence of a request.',
    '120',
  ),
  writeTimeoutMinSeconds: defaulted(duration(), 120 * SECOND, '', '120'),
};
export type S3Settings = Values<typeof S3_FIELDS>;

export const CONNECTION_TAGS = {
  'sql-connection': tag('A SQLite file or a PostgreSQL database.', {
    fields: SQL_FIELDS,
    inert: { ...SQL_INERT, name: 'connections are not named in metrics' },
  }),
  'redis-connection': tag('A Redis server.', { fields: REDIS_FIELDS, inert: REDIS_INERT, lacking: REDIS_LACKING }),
};

/** Where a server keeps its own key for secrets, if its builds are in a SQLite file. */
export function secretKeyBeside(connectionString: string): string | undefined {
  const database = sqlitePathOf(connectionString);
  return database ? `${database}-key` : undefined;
}
