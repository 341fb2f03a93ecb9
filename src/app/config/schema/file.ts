import { isSeq, type Node, visit } from 'yaml';
import { WORKSPACE_KINDS } from '../../../ci/run-settings.ts';
import { formatExactDuration, formatExactSize, GiB, MINUTE } from '../../../lib/units.ts';
import {
  durationType,
  hideKeysFromReference,
  listType,
  mappingType,
  optional,
  required,
  type SchemaField,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType } from '../../../lib/yaml/components.ts';
import { toKebabCase } from '../../../lib/yaml/kebab-case.ts';
import {
  booleanType,
  enumType,
  integerType,
  pathType,
  scalarType,
  sizeType,
  stringType,
} from '../../../lib/yaml/scalars.ts';
import type { MappingEntry, YamlSource } from '../../../lib/yaml/source.ts';
import { MAX_CAPACITY } from '../../../protocol/bots-extensions.ts';
import { parseImagePattern, parsePlatformProperty } from '../../../protocol/platform.ts';
import { DEFAULT_WORKER_CACHE_SIZE, MAX_PROCESSES, RUNNER_DEFAULTS, SANDBOX_KINDS, WARM_DEFAULTS } from '../flags.ts';
import { LIMIT_KEYS, type Limits, parseLimit } from '../limits.ts';
import { authorizationSection } from './authorization.ts';
import { buildsSection } from './builds.ts';
import { NO_THREAD_POOLS } from './connections.ts';
import { httpSection } from './listeners.ts';
import { monitoringSection } from './monitoring.ts';
import { ANY_INSTANCE, instanceNameType } from './names.ts';
import { storageRef } from './storages.ts';

/** Any other key may hold anchors, and the parts in it are checked. One that holds neither is taken for a slip. */
function holdsComponents({ name, value }: MappingEntry, source: YamlSource): boolean {
  if (!value) return /^(connections|storages|caches|clients|schedulers)$/.test(name);
  const items = isSeq(value) ? (value.items as Node[]) : [value];
  const tagged = items.filter((item) => item.tag?.startsWith('!') && !/^!(expand|read)-/.test(item.tag));
  for (const item of tagged) componentType('part').read(item, source);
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

const instanceType = mappingType({
  fields: {
    name: required(
      listType(instanceNameType, { orOne: true, min: 1 }),
      `One or several. \`'${ANY_INSTANCE}'\`, which is Kiln's own, is any other name.`,
    ),
    description: optional(stringType),
    services: required(listType(componentType('service'))),
  },
  acceptsUnknownKey: holdsComponents,
});

const cleanupType = mappingType({
  fields: {
    index: required(storageRef, 'A `!sql-index` or `!redis-index`.'),
    highWatermark: required(sizeType(), 'Cleanup starts above this many bytes,'),
    lowWatermark: required(sizeType(), 'and goes on down to this many.'),
    batchSize: withDefault(sizeType(1), GiB, 'Bytes deleted in one step.', '1G'),
    highBlobCountWatermark: optional(integerType(), 'The same for the number of blobs.'),
    lowBlobCountWatermark: optional(integerType()),
    onlyIfUnusedFor: withDefault(durationType(0), 0, 'A blob used this recently always stays.'),
    largeBlobThreshold: optional(sizeType(), 'Blobs of this size go after'),
    largeBlobLifetime: optional(durationType(), 'this long unused, however much room there is.'),
    interval: withDefault(durationType(), MINUTE, "Kiln's own key: how often a server cleans.", '1m'),
    instanceName: optional(stringType, 'Names it in the log.'),
  },
  inert: { 'retry-limit': 'what fails is taken up by the next pass' },
  check(values, report) {
    if (!values.index.tag.endsWith('-index')) report('expected a !sql-index or a !redis-index', 'index');
    if (values.lowWatermark > values.highWatermark) report('low-watermark is above high-watermark', 'low-watermark');
    if ((values.lowBlobCountWatermark ?? 0) > (values.highBlobCountWatermark ?? Number.POSITIVE_INFINITY)) {
      report('low-blob-count-watermark is above the high one', 'low-blob-count-watermark');
    }
    if ((values.largeBlobThreshold === undefined) !== (values.largeBlobLifetime === undefined)) {
      report('large-blob-threshold and large-blob-lifetime go together');
    }
  },
});

const propertyType = scalarType('NAME=VALUE', parsePlatformProperty);

const workerSection = mappingType({
  fields: {
    slots: optional(integerType(0, MAX_CAPACITY), 'One a CPU without it.'),
    platform: withDefault(listType(propertyType), [], 'Properties to offer.', ''),
    cacheSize: withDefault(
      sizeType(),
      DEFAULT_WORKER_CACHE_SIZE,
      'Disk space for inputs.',
      formatExactSize(DEFAULT_WORKER_CACHE_SIZE),
    ),
    sandbox: withDefault(enumType(...SANDBOX_KINDS), 'auto'),
    sandboxMounts: withDefault(listType(pathType), [], 'More folders that actions may read.', ''),
    containerImages: withDefault(
      listType(scalarType('docker://IMAGE', parseImagePattern)),
      [],
      'Images that actions may run in. One may end in `*`.',
      '',
    ),
    memory: optional(sizeType(1), "What the estimates of running actions may add up to. The machine's without it."),
    maxWarm: withDefault(
      integerType(0, MAX_CAPACITY),
      WARM_DEFAULTS.maxWarm,
      'Idle persistent workers and recycled workspaces to keep.',
    ),
    warmTimeout: withDefault(
      durationType(),
      WARM_DEFAULTS.warmTimeout,
      'How long an idle one is kept.',
      formatExactDuration(WARM_DEFAULTS.warmTimeout),
    ),
  },
});

const runnerSection = mappingType({
  fields: {
    slots: withDefault(integerType(0, MAX_CAPACITY), RUNNER_DEFAULTS.slots),
    platform: withDefault(listType(propertyType), [], 'Properties to offer.', ''),
    workspaces: withDefault(enumType(...WORKSPACE_KINDS), RUNNER_DEFAULTS.workspaces),
    cacheSize: withDefault(
      sizeType(),
      RUNNER_DEFAULTS.cacheSize,
      'Disk space for snapshots, or for recycled workspaces.',
      formatExactSize(RUNNER_DEFAULTS.cacheSize),
    ),
    maxWorkspaces: withDefault(integerType(1, 1024), RUNNER_DEFAULTS.maxWorkspaces, 'Recycled workspaces to keep.'),
    sandboxMounts: withDefault(listType(pathType), [], 'More folders that a container with no image may read.', ''),
    allowUntrusted: withDefault(
      booleanType,
      false,
      'Recycled workspaces then take the runs of callers who may not write results.',
    ),
    shareGitCredentials: withDefault(
      booleanType,
      false,
      "Trusted runs may then fetch with the server's git credentials.",
    ),
  },
});

const limitFields = LIMIT_KEYS.map((key) => [
  key,
  optional(scalarType('a limit', (text) => parseLimit(`${toKebabCase(key)}=${text}`)[key])),
]);
const limitsSection = hideKeysFromReference(
  mappingType({ fields: Object.fromEntries(limitFields) as Record<keyof Limits, SchemaField<number | undefined>> }),
);

export const CONFIG_FILE_SCHEMA = mappingType({
  fields: {
    description: optional(stringType),
    server: optional(listType(componentType('channel')), 'Needed to start a server.'),
    instances: withDefault(listType(instanceType), [], '', ''),
    services: withDefault(listType(componentType('service')), [], 'Services for every instance.', ''),
    cleanup: withDefault(listType(cleanupType), [], '', ''),
    authorization: optional(authorizationSection, 'See [Security](security.md). Without it, anyone may do anything.'),
    monitoring: optional(monitoringSection, 'See [Monitoring](monitoring.md).'),
    serverReflection: withDefault(booleanType, true),
    limiter: optional(componentType('limiter')),
    maximumConcurrentRpcs: optional(integerType(1), 'The limit `concurrent-calls`.'),
    http: optional(
      httpSection,
      "Kiln's own: the port for the web UI, the HTTP cache, probes and metrics. Without it there is none.",
    ),
    worker: optional(
      workerSection,
      "Kiln's own: the built-in worker, for the first instance that serves bots. Without it there is none.",
    ),
    runner: optional(
      runnerSection,
      "Kiln's own: the built-in [runner](runs.md), which needs `builds`. Without it there is none.",
    ),
    builds: optional(
      buildsSection,
      "Kiln's own: turns on [builds and the web UI](builds.md). With no database they are kept in `data-dir`, or else until the server stops.",
    ),
    processes: withDefault(integerType(1, MAX_PROCESSES), 1, "Kiln's own: as `--processes`."),
    dataDir: optional(pathType, "Kiln's own: a folder that this server locks, and in which its worker runs."),
    limits: optional(limitsSection, "Kiln's own: any of the [limits](commands.md#limits), by name."),
  },
  inert: {
    'thread-pool-size': NO_THREAD_POOLS,
    'grpc-compression': 'clients ask for zstd themselves',
    'grpc-server-options': "Kiln sets gRPC's options itself; see the limit message-size",
  },
  acceptsUnknownKey: holdsComponents,
});
