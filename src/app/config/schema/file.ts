import { isSeq, type Node, visit } from 'yaml';
import { WORKSPACE_KINDS } from '../../../ci/run-settings.ts';
import { exactDuration, exactSize, GiB, MINUTE } from '../../../lib/units.ts';
import {
  defaulted,
  duration,
  type Field,
  list,
  mapping,
  optional,
  required,
  unlisted,
} from '../../../lib/yaml/collections.ts';
import { keyName } from '../../../lib/yaml/key-name.ts';
import { part } from '../../../lib/yaml/parts.ts';
import { flag, integer, oneOf, path, scalar, size, text } from '../../../lib/yaml/scalars.ts';
import type { Entry, Source } from '../../../lib/yaml/source.ts';
import { MAX_CAPACITY } from '../../../protocol/lease-terms.ts';
import { parseImagePattern, parseProperty } from '../../../protocol/platform.ts';
import { DEFAULT_WORKER_CACHE, MAX_PROCESSES, RUNNER_DEFAULTS, SANDBOX_KINDS, WARM_DEFAULTS } from '../flags.ts';
import { LIMIT_KEYS, type Limits, parseLimit } from '../limits.ts';
import { authorization } from './authorization.ts';
import { builds } from './builds.ts';
import { NO_THREADS } from './connections.ts';
import { httpListener } from './listeners.ts';
import { monitoring } from './monitoring.ts';
import { ANY_INSTANCE, instanceName } from './names.ts';
import { storage } from './storages.ts';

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
    cacheSize: defaulted(size(), DEFAULT_WORKER_CACHE, 'Disk space for inputs.', exactSize(DEFAULT_WORKER_CACHE)),
    sandbox: defaulted(oneOf(...SANDBOX_KINDS), 'auto'),
    sandboxMounts: defaulted(list(path), [], 'More folders that actions may read.', ''),
    containerImages: defaulted(
      list(scalar('docker://IMAGE', parseImagePattern)),
      [],
      'Images that actions may run in. One may end in `*`.',
      '',
    ),
    memory: optional(size(1), "What the estimates of running actions may add up to. The machine's without it."),
    maxWarm: defaulted(
      integer(0, MAX_CAPACITY),
      WARM_DEFAULTS.maxWarm,
      'Idle persistent workers and recycled workspaces to keep.',
    ),
    warmTimeout: defaulted(
      duration(),
      WARM_DEFAULTS.warmTimeout,
      'How long an idle one is kept.',
      exactDuration(WARM_DEFAULTS.warmTimeout),
    ),
  },
});

const runner = mapping({
  fields: {
    slots: defaulted(integer(0, MAX_CAPACITY), RUNNER_DEFAULTS.slots),
    platform: defaulted(list(property), [], 'Properties to offer.', ''),
    workspaces: defaulted(oneOf(...WORKSPACE_KINDS), RUNNER_DEFAULTS.workspaces),
    cacheSize: defaulted(
      size(),
      RUNNER_DEFAULTS.cacheSize,
      'Disk space for snapshots, or for recycled workspaces.',
      exactSize(RUNNER_DEFAULTS.cacheSize),
    ),
    maxWorkspaces: defaulted(integer(1, 1024), RUNNER_DEFAULTS.maxWorkspaces, 'Recycled workspaces to keep.'),
    sandboxMounts: defaulted(list(path), [], 'More folders that a container with no image may read.', ''),
    allowUntrusted: defaulted(
      flag,
      false,
      'Recycled workspaces then take the runs of callers who may not write results.',
    ),
    shareGitCredentials: defaulted(flag, false, "Trusted runs may then fetch with the server's git credentials."),
  },
});

const limitFields = LIMIT_KEYS.map((key) => [
  key,
  optional(scalar('a limit', (text) => parseLimit(`${keyName(key)}=${text}`)[key])),
]);
const limits = unlisted(
  mapping({ fields: Object.fromEntries(limitFields) as Record<keyof Limits, Field<number | undefined>> }),
);

export const FILE = mapping({
  fields: {
    description: optional(text),
    server: optional(list(part('channel')), 'Needed to start a server.'),
    instances: defaulted(list(instance), [], '', ''),
    services: defaulted(list(part('service')), [], 'Services for every instance.', ''),
    cleanup: defaulted(list(cleanup), [], '', ''),
    authorization: optional(authorization, 'See [Security](security.md). Without it, anyone may do anything.'),
    monitoring: optional(monitoring, 'See [Monitoring](monitoring.md).'),
    serverReflection: defaulted(flag, true),
    limiter: optional(part('limiter')),
    maximumConcurrentRpcs: optional(integer(1), 'The limit `concurrent-calls`.'),
    http: optional(
      httpListener,
      "Kiln's own: the port for the web UI, the HTTP cache, probes and metrics. Without it there is none.",
    ),
    worker: optional(
      worker,
      "Kiln's own: the built-in worker, for the first instance that serves bots. Without it there is none.",
    ),
    runner: optional(
      runner,
      "Kiln's own: the built-in [runner](runs.md), which needs `builds`. Without it there is none.",
    ),
    builds: optional(
      builds,
      "Kiln's own: turns on [builds and the web UI](builds.md). With no database they are kept in `data-dir`, or else until the server stops.",
    ),
    processes: defaulted(integer(1, MAX_PROCESSES), 1, "Kiln's own: as `--processes`."),
    dataDir: optional(path, "Kiln's own: a folder that this server locks, and in which its worker runs."),
    limits: optional(limits, "Kiln's own: any of the [limits](commands.md#limits), by name."),
  },
  inert: {
    'thread-pool-size': NO_THREADS,
    'grpc-compression': 'clients ask for zstd themselves',
    'grpc-server-options': "Kiln sets gRPC's options itself; see the limit message-size",
  },
  tolerate: holdsParts,
});
