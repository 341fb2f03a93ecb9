import { existsSync } from 'node:fs';
import { isSeq, type Node, visit } from 'yaml';
import { MAX_CAPACITY } from '../../core/lease-terms.ts';
import { parseProperty } from '../../core/platform.ts';
import { parseInstanceName } from '../../core/resource-name.ts';
import { GiB, MINUTE } from '../../core/units.ts';
import { SANDBOX_KINDS } from '../flags.ts';
import { parseListenAddress } from '../hosts.ts';
import { LIMIT_KEYS, type Limits, limitName, parseLimit } from '../limits.ts';
import { defaulted, dictionary, duration, type Field, list, mapping, optional, required } from '../yaml/collections.ts';
import { part, tag } from '../yaml/parts.ts';
import { existingFile, flag, integer, number, oneOf, path, scalar, size, text } from '../yaml/scalars.ts';
import type { Entry, Source } from '../yaml/source.ts';
import { clientCredentials, NO_THREADS, notYet } from './connections.ts';
import { storage } from './storages.ts';

/** As an instance's name: every name that no other instance has. */
export const ANY_INSTANCE = '*';

const names = list(text, { orOne: true });
const listenAddress = scalar('HOST:PORT or unix:PATH', parseListenAddress);
const ALGORITHMS = ['hs', 'rs', 'es', 'ps'].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`));

export const SERVER_TAGS = {
  channel: tag('A gRPC listener.', {
    fields: {
      address: optional(listenAddress),
      port: optional(integer(0, 65535), 'In place of `address`: this port on every interface.'),
      insecureMode: required(
        flag,
        'Yes is plain gRPC, open to whoever can reach it. No is TLS, which is checked and not served.',
      ),
      credentials: optional(
        mapping({
          fields: { tlsServerKey: optional(path), tlsServerCert: optional(path), tlsClientCerts: optional(path) },
        }),
      ),
    },
    check({ address, port, insecureMode, credentials }, complain) {
      if (!address && port === undefined) complain('address is required: HOST:PORT or unix:PATH');
      if (insecureMode) return;
      notYet(complain, 'TLS', 'insecure-mode');
      const files = Object.values(credentials ?? {}).filter((file) => file !== undefined);
      for (const file of files) if (!existsSync(file)) complain(`there is no file ${file}`, 'credentials', 'warning');
    },
  }),
  'memory-logstream-storage': tag('For `!logstream`.', { fields: {} }),
  sentry: tag('Accepted while it is off.', {
    fields: {},
    inert: { 'sample-rate': 'nothing is sent to Sentry', proxy: 'nothing is sent to Sentry' },
    lacking: { dsn: 'sends nothing to Sentry' },
  }),
  limiter: tag('Accepted while it is off.', {
    fields: {},
    lacking: { 'concurrent-request-limit': 'does not count calls' },
  }),
};

const authorization = mapping({
  fields: {
    method: required(oneOf('none', 'jwt', 'headers', 'server'), 'Any but `none` is checked, and not served.'),
    secret: optional(existingFile),
    algorithm: optional(oneOf(...ALGORITHMS)),
    jwksUrl: optional(names),
    audience: optional(names),
    jwksFetchMinutes: optional(number),
    aclConfig: optional(existingFile),
    allowUnauthenticatedInstances: optional(names),
    allowUnauthorizedInstances: optional(names),
    allowLocalhostRequests: optional(flag),
    url: optional(text),
    requestTimeout: optional(duration()),
    credentials: optional(clientCredentials),
  },
  check({ method, algorithm, secret, jwksUrl, aclConfig }, complain) {
    if (method === 'server')
      complain('the method server is not supported: Kiln asks no other server who may call', 'method');
    else if (method !== 'none' || aclConfig) notYet(complain, 'authorization', 'method');
    if (method === 'jwt' && !algorithm) complain('algorithm is required for jwt');
    if (method === 'jwt' && !secret === !jwksUrl) complain('jwt needs one of secret and jwks-url');
  },
});

const monitoring = mapping({
  fields: {
    enabled: defaulted(flag, true, 'Yes is checked, and not served. `/metrics` on the HTTP port is always there.'),
    endpointType: optional(oneOf('stdout', 'file', 'socket', 'udp')),
    endpointLocation: optional(text),
    serializationFormat: optional(oneOf('binary', 'json', 'statsd')),
    metricPrefix: optional(text),
    tagFormat: optional(oneOf('none', 'influx-statsd', 'dogstatsd', 'graphite')),
    additionalTags: optional(dictionary(text)),
  },
  check({ enabled }, complain) {
    if (enabled) notYet(complain, "BuildGrid's monitoring", 'enabled');
  },
});

/** Any other key may hold anchors, and the parts in it are checked. One that holds neither is taken for a slip. */
function holdsParts({ name, value }: Entry, source: Source): boolean {
  if (!value) return /^(connections|storages|caches|clients|schedulers)$/.test(name);
  const items = isSeq(value) ? (value.items as Node[]) : [value];
  const tagged = items.filter((item) => item.tag?.startsWith('!') && !/^!(expand|read)-/.test(item.tag));
  for (const item of tagged) part('part').read(item, source);
  return hasAnchor(value) || tagged.length === items.length || name.startsWith('x-');
}

function hasAnchor(root: Node): boolean {
  let found = false;
  visit(root, {
    Node(_, node) {
      found ||= 'anchor' in node && node.anchor !== undefined;
    },
  });
  return found;
}

const instanceName = scalar("an instance's name", (name) => parseInstanceName(name, 'name'));

const instance = mapping({
  fields: {
    name: required(
      list(instanceName, { orOne: true, min: 1 }),
      `One or several. \`'${ANY_INSTANCE}'\`, which is Kiln's own, is any other name.`,
    ),
    description: optional(text),
    services: required(list(part('service'))),
  },
  tolerate: holdsParts,
});

const cleanup = mapping({
  fields: {
    index: required(storage, 'A `!sql-index` or `!redis-index`.'),
    highWatermark: required(size(), 'Cleanup starts above this many bytes,'),
    lowWatermark: required(size(), 'and goes on down to this many.'),
    batchSize: defaulted(size(1), GiB, 'Bytes deleted in one step.', '1G'),
    highBlobCountWatermark: optional(integer(), 'The same for the number of blobs.'),
    lowBlobCountWatermark: optional(integer()),
    onlyIfUnusedFor: defaulted(duration(0), 0, 'A blob used this recently always stays.'),
    largeBlobThreshold: optional(size(), 'Blobs of this size go after'),
    largeBlobLifetime: optional(duration(), 'this long unused, however much room there is.'),
    interval: defaulted(duration(), MINUTE, "Kiln's own key: how often a server cleans.", '1m'),
    instanceName: optional(text, 'Names it in the log.'),
  },
  inert: { 'retry-limit': 'what fails is taken up by the next pass' },
  check(values, complain) {
    if (!values.index.tag.endsWith('-index')) complain('expected a !sql-index or a !redis-index', 'index');
    if (values.lowWatermark > values.highWatermark) complain('low-watermark is above high-watermark', 'low-watermark');
    if ((values.lowBlobCountWatermark ?? 0) > (values.highBlobCountWatermark ?? Number.POSITIVE_INFINITY)) {
      complain('low-blob-count-watermark is above the high one', 'low-blob-count-watermark');
    }
    if ((values.largeBlobThreshold === undefined) !== (values.largeBlobLifetime === undefined)) {
      complain('large-blob-threshold and large-blob-lifetime go together');
    }
  },
});

const property = scalar('NAME=VALUE', parseProperty);

const worker = mapping({
  fields: {
    slots: optional(integer(0, MAX_CAPACITY), 'One a CPU without it.'),
    platform: defaulted(list(property), [], 'Properties to offer.', ''),
    cacheSize: defaulted(size(), 5 * GiB, 'Disk space for inputs.', '5G'),
    sandbox: defaulted(oneOf(...SANDBOX_KINDS), 'auto'),
    sandboxMounts: defaulted(list(path), [], 'More folders that actions may read.', ''),
  },
});

const limitFields = LIMIT_KEYS.map((key) => [
  key,
  optional(scalar('a limit', (text) => parseLimit(`${limitName(key)}=${text}`)[key])),
]);
const limits = {
  ...mapping({ fields: Object.fromEntries(limitFields) as Record<keyof Limits, Field<number | undefined>> }),
  shape: undefined,
};

export const FILE = mapping({
  fields: {
    description: optional(text),
    server: optional(list(part('channel')), 'Needed to start a server.'),
    instances: defaulted(list(instance), [], '', ''),
    services: defaulted(list(part('service')), [], 'Services for every instance.', ''),
    cleanup: defaulted(list(cleanup), [], '', ''),
    authorization: optional(authorization),
    monitoring: optional(monitoring),
    http: optional(
      mapping({ fields: { address: required(listenAddress), hosts: defaulted(names, [], 'As `--http-host`.', '') } }),
      "Kiln's own: the port for probes and metrics. Without it there is none.",
    ),
    worker: optional(
      worker,
      "Kiln's own: the built-in worker, for the first instance that serves bots. Without it there is none.",
    ),
    dataDir: optional(path, "Kiln's own: a folder that this server locks, and in which its worker runs."),
    limits: optional(limits, "Kiln's own: any of the [limits](commands.md#limits), by name."),
  },
  inert: {
    'thread-pool-size': NO_THREADS,
    'maximum-concurrent-rpcs': NO_THREADS,
    'server-reflection': 'this version of Kiln does not serve reflection',
    'grpc-compression': 'clients ask for zstd themselves',
    'grpc-server-options': "Kiln sets gRPC's options itself; see the limit message-size",
  },
  tolerate: holdsParts,
});
