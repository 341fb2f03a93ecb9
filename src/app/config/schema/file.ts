import { isSeq, type Node, visit } from 'yaml';
import { VM_ACCELERATORS, WORKSPACE_KINDS } from '../../../ci/run-settings.ts';
import { parseDeniedSyscall } from '../../../lib/linux/seccomp.ts';
import { parseNameValue } from '../../../lib/name-value.ts';
import { parsePublicGrpcUrl } from '../../../lib/net/address.ts';
import { formatExactDuration, formatExactSize, GiB, MINUTE, MiB } from '../../../lib/units.ts';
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
import { parseImagePattern, parsePropertyPattern } from '../../../protocol/platform.ts';
import { DEFAULT_ROOT_PATH, parseRootPath } from '../../../protocol/sandbox-settings.ts';
import {
  CGROUP_MODES,
  DEFAULT_WORKER_CACHE_SIZE,
  MAX_PROCESSES,
  PROCESS_LIMIT_RANGE,
  RUNNER_DEFAULTS,
  SANDBOX_KINDS,
  WARM_DEFAULTS,
} from '../flags.ts';
import { LIMIT_KEYS, type Limits, parseLimit } from '../limits.ts';
import { authorizationSection } from './authorization.ts';
import { buildsSection } from './builds.ts';
import { NO_THREAD_POOLS } from './connections.ts';
import { httpSection } from './listeners.ts';
import { monitoringSection } from './monitoring.ts';
import { ANY_INSTANCE, instanceNameType } from './names.ts';
import { storageRef } from './storages.ts';

/*
 * The schema of a config file's top level, and of its smaller sections. Its descriptions are published in
 * docs/config-reference.md. Kiln reads BuildGrid's config format, and "Kiln only" marks what BuildGrid does not have.
 * A fourth argument of `withDefault` is the default as the docs show it.
 */

/**
 * Decides whether to accept an unknown key. BuildGrid lets a key of any name, such as `storages`, hold components for
 * aliases to refer to, and this checks those components. A component is a tagged mapping, such as a `!disk-storage`.
 * A key that holds no components or anchors is taken for a typo, unless its name starts with `x-`.
 */
function holdsComponents({ name, value }: MappingEntry, source: YamlSource): boolean {
  // An empty key has no components to judge it by, so only the customary names are accepted.
  if (!value) return /^(connections|storages|caches|clients|schedulers)$/.test(name);
  const items = isSeq(value) ? (value.items as Node[]) : [value];
  // The tags `!expand-path`, `!expand-vars` and `!read-file` mark scalars, and not components.
  const tagged = items.filter((item) => item.tag?.startsWith('!') && !/^!(expand|read)-/.test(item.tag));
  // Each component is read only so that its problems are reported to `source`.
  for (const item of tagged) componentType('component').read(item, source);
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
    // `orOne` accepts a single value in place of a list.
    name: required(
      listType(instanceNameType, { orOne: true, min: 1 }),
      `One name, or several. Kiln only: \`'${ANY_INSTANCE}'\` matches every name that no other instance has.`,
    ),
    description: optional(stringType),
    services: required(listType(componentType('service')), 'The [services](#services) that the instance offers.'),
  },
  acceptsUnknownKey: holdsComponents,
});

const cleanupType = mappingType({
  fields: {
    index: required(storageRef, 'The `!sql-index` or `!redis-index` to clean.'),
    highWatermark: required(sizeType(), 'Cleanup starts when the blobs total more than this.'),
    lowWatermark: required(sizeType(), 'Cleanup stops when the blobs total no more than this.'),
    batchSize: withDefault(sizeType(1), GiB, 'How much to delete in one step.', '1G'),
    highBlobCountWatermark: optional(integerType(), 'Cleanup also starts when there are more blobs than this.'),
    lowBlobCountWatermark: optional(
      integerType(),
      'Cleanup continues until there are no more blobs than this. The default is `high-blob-count-watermark`.',
    ),
    onlyIfUnusedFor: withDefault(
      durationType(0),
      0,
      'A blob that was used this recently is not deleted to make room. `large-blob-lifetime` still applies to it.',
    ),
    largeBlobThreshold: optional(sizeType(), 'The size from which `large-blob-lifetime` applies to a blob.'),
    largeBlobLifetime: optional(
      durationType(),
      'A large blob is deleted after this long unused, even if there is room.',
    ),
    interval: withDefault(durationType(), MINUTE, 'Kiln only. How often a server runs this cleanup.', '1m'),
    instanceName: optional(stringType, 'A name for this entry in the log.'),
  },
  ignored: { 'retry-limit': 'the next pass retries whatever failed' },
  check(values, report) {
    if (!values.index.tag.endsWith('-index')) report('expected a !sql-index or a !redis-index', 'index');
    if (values.lowWatermark > values.highWatermark) report('low-watermark is above high-watermark', 'low-watermark');
    if ((values.lowBlobCountWatermark ?? 0) > (values.highBlobCountWatermark ?? Number.POSITIVE_INFINITY)) {
      report('low-blob-count-watermark is above high-blob-count-watermark', 'low-blob-count-watermark');
    }
    if ((values.largeBlobThreshold === undefined) !== (values.largeBlobLifetime === undefined)) {
      report('set both large-blob-threshold and large-blob-lifetime, or neither');
    }
  },
});

const propertyType = scalarType('NAME=VALUE', parseNameValue);

const workerSection = mappingType({
  fields: {
    slots: optional(integerType(0, MAX_CAPACITY), 'The number of actions to run at once. The default is one per CPU.'),
    platform: withDefault(listType(propertyType), [], 'The platform properties that the worker offers.'),
    reserved: withDefault(booleanType, false, 'Whether the worker takes only the actions that ask for its `Pool`.'),
    cacheSize: withDefault(
      sizeType(),
      DEFAULT_WORKER_CACHE_SIZE,
      'The disk space for cached inputs.',
      formatExactSize(DEFAULT_WORKER_CACHE_SIZE),
    ),
    sandbox: withDefault(enumType(...SANDBOX_KINDS), 'auto', 'How actions are sandboxed.'),
    sandboxMounts: withDefault(listType(pathType), [], 'Extra directories that sandboxed actions may read.'),
    sandboxAllowedSyscalls: withDefault(
      listType(scalarType('a system call', parseDeniedSyscall)),
      [],
      "System calls to take off the sandbox's deny list.",
    ),
    inputRoot: optional(
      scalarType('an absolute path', parseRootPath),
      `Where sandboxed actions see their inputs. The default is \`${DEFAULT_ROOT_PATH}\`.`,
    ),
    containerImages: withDefault(
      listType(scalarType('docker://IMAGE', parseImagePattern)),
      [],
      'The container images that actions may run in. A trailing `*` matches any suffix.',
    ),
    memory: optional(
      sizeType(1),
      "The memory that running actions may use together. The default is most of the machine's.",
    ),
    memoryLimit: optional(sizeType(MiB), 'The memory that one action may use. See [limits](workers.md#limits).'),
    diskLimit: optional(sizeType(MiB), 'The disk space that one action may use.'),
    processLimit: optional(integerType(...PROCESS_LIMIT_RANGE), 'The processes and threads that one action may have.'),
    cgroups: withDefault(enumType(...CGROUP_MODES), 'auto', 'Whether control groups enforce those limits.'),
    maxWarm: withDefault(
      integerType(0, MAX_CAPACITY),
      WARM_DEFAULTS.maxWarm,
      'The number of idle persistent workers and [recycled workspaces](workers.md#recycled-workspaces) to keep.',
    ),
    warmTimeout: withDefault(
      durationType(),
      WARM_DEFAULTS.warmTimeout,
      'How long to keep an idle persistent worker or recycled workspace.',
      formatExactDuration(WARM_DEFAULTS.warmTimeout),
    ),
  },
});

const runnerSection = mappingType({
  fields: {
    slots: withDefault(integerType(0, MAX_CAPACITY), RUNNER_DEFAULTS.slots, 'The number of CI runs to take at once.'),
    platform: withDefault(listType(propertyType), [], 'The platform properties that the runner offers.'),
    workspaces: withDefault(
      enumType(...WORKSPACE_KINDS),
      RUNNER_DEFAULTS.workspaces,
      'How [workspaces](runs.md#workspaces) are kept warm between runs.',
    ),
    vmKernel: optional(pathType, 'The kernel that [virtual machines](vm.md) boot. The default is the newest in /boot.'),
    vmAccelerator: withDefault(
      enumType(...VM_ACCELERATORS),
      RUNNER_DEFAULTS.vmAccelerator,
      'How virtual machines run. `auto` is KVM if the host has it, and otherwise software emulation.',
    ),
    cacheSize: withDefault(
      sizeType(),
      RUNNER_DEFAULTS.cacheSize,
      'The disk space for snapshots of workspaces, or for recycled workspaces: directories that later runs reuse.',
      formatExactSize(RUNNER_DEFAULTS.cacheSize),
    ),
    maxWorkspaces: withDefault(
      integerType(1, 1024),
      RUNNER_DEFAULTS.maxWorkspaces,
      'The number of recycled workspaces to keep.',
    ),
    liveWorkspaces: withDefault(
      integerType(0, 1024),
      RUNNER_DEFAULTS.liveWorkspaces,
      'The number of [live workspaces](runs.md#live-workspaces) to keep: paused machines that need no restore.',
    ),
    liveMemory: optional(
      sizeType(),
      "The memory that live workspaces may hold. The default is a quarter of the host's.",
    ),
    liveTimeout: withDefault(
      durationType(),
      RUNNER_DEFAULTS.liveTimeout,
      'How long to keep an idle live workspace.',
      formatExactDuration(RUNNER_DEFAULTS.liveTimeout),
    ),
    sandboxMounts: withDefault(listType(pathType), [], 'Extra directories that a container with no image may read.'),
    sandboxAllowedSyscalls: withDefault(
      listType(scalarType('a system call', parseDeniedSyscall)),
      [],
      "System calls to take off a container's deny list.",
    ),
    allowUntrusted: withDefault(
      booleanType,
      false,
      'Whether recycled workspaces, which have no sandbox, also take runs from callers who may not write results.',
    ),
    shareGitCredentials: withDefault(
      booleanType,
      false,
      "Whether runs from callers who may write results can fetch with the server's git credentials.",
    ),
  },
});

const autoscaledPoolsSection = mappingType({
  fields: {
    workers: withDefault(
      listType(stringType),
      [],
      'Pools of workers. Actions that name no `Pool` count for `default`.',
    ),
    runners: withDefault(listType(stringType), [], 'Pools of runners. Runs that name no `Pool` count for `workflows`.'),
  },
});

/** Each limit is parsed as the flag `--limit NAME=VALUE` would be. */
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
    server: optional(listType(componentType('channel')), 'The gRPC listeners. A server needs at least one to start.'),
    instances: withDefault(listType(instanceType), [], 'The instances to serve.'),
    services: withDefault(listType(componentType('service')), [], 'Services that are added to every instance.'),
    cleanup: withDefault(listType(cleanupType), [], 'The indexes to [clean](backends.md#cleanup) in the background.'),
    authorization: optional(
      authorizationSection,
      'Who may call the server; see [Security](security.md). By default, anyone may do anything.',
    ),
    monitoring: optional(monitoringSection, 'Where to push metrics and logs; see [Monitoring](monitoring.md).'),
    serverReflection: withDefault(booleanType, true, 'Whether to serve gRPC reflection.'),
    limiter: optional(componentType('limiter'), 'A `!limiter`, which overrides `maximum-concurrent-rpcs`.'),
    maximumConcurrentRpcs: optional(integerType(1), 'Sets the limit `concurrent-calls`.'),
    http: optional(httpSection, 'Kiln only. Opens a port for the web UI, the HTTP cache, health probes and metrics.'),
    publicGrpcUrl: optional(
      scalarType('a gRPC URL', parsePublicGrpcUrl),
      'Kiln only. The address at which users reach the gRPC port, for the lines that the server and the web UI print.',
    ),
    worker: optional(workerSection, 'Kiln only. Starts a built-in worker for the first instance that serves bots.'),
    ignoreProperties: withDefault(
      listType(scalarType('NAME', parsePropertyPattern)),
      [],
      'Kiln only. The [platform properties](execution.md#platforms) to disregard in actions. A trailing `*` matches any suffix.',
    ),
    fixedFleet: withDefault(
      booleanType,
      false,
      'Kiln only. Whether to take the connected workers for the whole fleet, and [not wait for others](execution.md#when-no-worker-fits). It is true with no config file.',
    ),
    autoscaledPools: optional(
      autoscaledPoolsSection,
      'Kiln only. The values of the property `Pool` for which the server reports the metric that [autoscalers](monitoring.md#autoscaling) follow.',
    ),
    runner: optional(runnerSection, 'Kiln only. Starts a built-in [runner](runs.md), which needs `builds`.'),
    builds: optional(
      buildsSection,
      'Kiln only. Turns on [builds and the web UI](builds.md). With no database, builds are stored in `data-dir`. With neither, they are lost when the server stops.',
    ),
    processes: withDefault(
      integerType(1, MAX_PROCESSES),
      1,
      'Kiln only. The number of processes that serve the cache.',
    ),
    dataDir: optional(pathType, 'Kiln only. A directory that the server locks, and in which its built-in worker runs.'),
    limits: optional(limitsSection, 'Kiln only. Sets any of the [limits](commands.md#limits) by name.'),
  },
  ignored: {
    'thread-pool-size': NO_THREAD_POOLS,
    'grpc-compression': 'clients ask for zstd compression themselves',
    'grpc-server-options': "Kiln sets gRPC's options itself; see the limit message-size",
  },
  check({ fixedFleet, autoscaledPools }, report) {
    if (fixedFleet && autoscaledPools) {
      report('a fixed fleet fails the jobs of a pool that has no workers; remove fixed-fleet', 'autoscaled-pools');
    }
  },
  acceptsUnknownKey: holdsComponents,
});
