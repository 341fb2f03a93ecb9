import { type HostAndPort, parseListenAddress } from '../../../lib/net/hosts.ts';
import {
  type FieldValues,
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  type ReportProblem,
  superseding,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType } from '../../../lib/yaml/components.ts';
import { toKebabCase } from '../../../lib/yaml/kebab-case.ts';
import { booleanType, existingFileType, integerType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { checkClientKeyPair } from './client-key-pair.ts';

/* The config keys for connecting to Redis, directly or through Sentinel. "Kiln only" marks what BuildGrid lacks. */

const TLS_SHAPE = {
  fields: {
    tlsServerCert: optional(
      existingFileType,
      "The CA that signed the server's certificate. The default is Node's CAs.",
    ),
    tlsClientCert: optional(existingFileType, 'The client certificate, for mutual TLS.'),
    tlsClientKey: optional(existingFileType, "The client certificate's private key."),
    tlsServerName: optional(
      stringType,
      "The name to expect in the server's certificate. The default is its host, which Sentinel may give as an IP address.",
    ),
  },
  check: checkClientKeyPair,
};

/** Text that turns a feature on. A config may have `no` or `false` in its place. */
const nameOrOffType = scalarType('text', (text) => (/^(false|no|off)$/i.test(text) ? '' : text));

const hostAndPortType = scalarType('HOST:PORT', (text): HostAndPort => {
  const address = parseListenAddress(text);
  if ('socket' in address) throw new Error('expected HOST:PORT');
  return address;
});

export const REDIS_FIELDS = {
  host: withDefault(stringType, 'localhost', "With `sentinel-master-name`, this and `port` are a Sentinel's."),
  port: withDefault(integerType(1, 65535), 6379),
  dnsSrvRecord: superseding(
    ['host', 'port', 'sentinels'],
    optional(nameOrOffType, 'A DNS SRV record that gives the server, or with `sentinel-master-name` the Sentinels.'),
  ),
  username: optional(stringType, 'Kiln only. An [ACL user](failover.md#redis-users).'),
  password: optional(stringType, 'It is not sent to Sentinel.'),
  db: withDefault(integerType(), 0),
  tls: optional(booleanType, 'Kiln only. Whether to use TLS. The default is yes if there are `credentials`.'),
  credentials: optional(mappingType(TLS_SHAPE), 'Kiln only. The files for TLS.'),
  sentinelMasterName: optional(
    nameOrOffType,
    'Finds the primary through [Sentinel](failover.md#redis), under this name.',
  ),
  sentinels: superseding(
    ['host', 'port'],
    optional(listType(hostAndPortType, { orOne: true, min: 1 }), 'Kiln only. The addresses of the Sentinels.'),
  ),
  sentinelUsername: optional(stringType, "Kiln only. The Sentinels' ACL user."),
  sentinelPassword: optional(stringType, "Kiln only. The Sentinels' password."),
  sentinelTls: optional(booleanType, 'Kiln only. Whether the Sentinels use TLS. The default is as for Redis.'),
  sentinelCredentials: optional(
    hideKeysFromReference(mappingType(TLS_SHAPE)),
    'Kiln only. The keys of `credentials`, if they differ for the Sentinels.',
  ),
  retries: withDefault(integerType(0, 100), 3, 'How many reconnection attempts a command waits for before it fails.'),
};
export const REDIS_IGNORED = { protocol: 'Kiln uses RESP2, which every Redis supports' };
export type RedisSettings = FieldValues<typeof REDIS_FIELDS>;

/** The keys of a component that uses Redis, either inline or by reference. */
export const REDIS_USER_FIELDS = {
  redis: superseding(
    Object.keys(REDIS_FIELDS).map(toKebabCase),
    optional(
      componentType('Redis connection'),
      "The connection to use. Alternatively, set the connection's keys here.",
    ),
  ),
  ...REDIS_FIELDS,
};

export function checkRedisSettings({ sentinels, sentinelMasterName }: RedisSettings, report: ReportProblem): void {
  if (sentinels && !sentinelMasterName) {
    report('sentinel-master-name is required: the name under which the Sentinels watch the primary', 'sentinels');
  }
}
