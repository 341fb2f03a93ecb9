import { durationType, listType, optional, required, superseding, withDefault } from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, enumType, integerType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { parseHostPattern, parseNetwork } from '../fetch-rules.ts';
import { actionCacheRef, RESULT_POLICY_FIELDS } from './action-caches.ts';
import { streamStorageField } from './logs.ts';
import {
  checkPriorityPercentage,
  SCHEDULING_FIELDS,
  SCHEDULING_IGNORED,
  SCHEDULING_UNSUPPORTED,
} from './schedulers.ts';
import { storageRef } from './storages.ts';

/*
 * The schema of the service tags. Kiln reads BuildGrid's config format, and "Kiln only" in a description marks what
 * BuildGrid does not have. A key that is `ignored` is accepted with a notice. One that is `unsupported` is an error
 * unless it is turned off, and its reason completes the sentence "Kiln ...".
 */

export const EXECUTION_ENDPOINTS = ['execution', 'operations', 'bots'] as const;

const NO_TREE_CACHE = 'Kiln has no tree cache, and GetTree always reads the storage';
const WORKERS_CHOOSE_LONG_POLL = "Kiln's workers ask for long polling themselves";
const readOnlyField = withDefault(booleanType, false, 'With `yes`, uploads are refused.');
const SERVED_STORAGE_DOC = 'The storage to serve.';
/** A scheduler that is written with no tag is read as a `!sql-scheduler`. */
const schedulerRef = componentType('scheduler', 'sql-scheduler');
const idPrefixType = scalarType('text', (prefix) => {
  if (/^[\w.-]{0,64}$/.test(prefix)) return prefix;
  throw new Error('expected at most 64 characters, each a letter, a digit or one of _ . -');
});

/** The keys that `!execution` and `!bots` have in common. */
const SCHEDULER_SERVICE_FIELDS = {
  scheduler: optional(schedulerRef, 'The job queue. The default is a `!memory-scheduler`.'),
  dataStore: optional(schedulerRef, 'The older name of `scheduler`.'),
  ...SCHEDULING_FIELDS,
};
const SCHEDULER_SERVICE_IGNORED = { ...SCHEDULING_IGNORED, sql: "the scheduler's connection is used" };

const botsTag = defineTag('The Bots service, without Execution and Operations.', {
  fields: SCHEDULER_SERVICE_FIELDS,
  ignored: { ...SCHEDULER_SERVICE_IGNORED, 'long-poll-during-execution': WORKERS_CHOOSE_LONG_POLL },
  unsupported: SCHEDULING_UNSUPPORTED,
  check: checkPriorityPercentage,
});

export const SERVICE_TAGS = {
  cas: defineTag('The ContentAddressableStorage service.', {
    fields: { storage: required(storageRef, SERVED_STORAGE_DOC), readOnly: readOnlyField },
    ignored: {
      'tree-cache-size': NO_TREE_CACHE,
      'tree-cache-ttl-minutes': NO_TREE_CACHE,
      'tree-cache-redis': NO_TREE_CACHE,
      'enable-chunking': 'SplitBlob is always served from an !embedded-storage, and never from other storages',
      'chunked-by-buildbox-allowed-subjects': 'every splice is verified, so anyone who may upload may splice',
    },
  }),
  bytestream: defineTag('The ByteStream service.', {
    fields: {
      storage: optional(storageRef, SERVED_STORAGE_DOC),
      streamStorage: streamStorageField,
      readOnly: readOnlyField,
    },
    ignored: { 'stream-blob': 'blobs are always streamed' },
    unsupported: {
      'disable-overwrite-early-return': 'ends an upload early if it already has the blob, as the protocol allows',
    },
    check(values, report) {
      if (!values.storage && !values.streamStorage) report('storage is required, unless stream-storage is set');
    },
  }),
  'action-cache': defineTag('The ActionCache service. It can also be used wherever an action cache is expected.', {
    fields: {
      // If `cache` is set, it overrides the listed keys.
      cache: superseding(
        ['storage', 'max-cached-refs', 'cache-failed-actions'],
        optional(actionCacheRef, 'The action cache to serve.'),
      ),
      storage: optional(storageRef, 'Instead of `cache`: the storage of an implicit `!lru-action-cache`.'),
      maxCachedRefs: optional(
        integerType(),
        'Instead of `cache`: the number of results that the implicit cache keeps.',
      ),
      ...RESULT_POLICY_FIELDS,
    },
    check({ cache, storage, maxCachedRefs }, report) {
      if (!cache && (!storage || maxCachedRefs === undefined))
        report('cache is required: an action cache (or storage and max-cached-refs)');
    },
  }),
  execution: defineTag('The Execution, Operations and Bots services.', {
    fields: {
      ...SCHEDULER_SERVICE_FIELDS,
      endpoints: withDefault(
        listType(enumType(...EXECUTION_ENDPOINTS)),
        [...EXECUTION_ENDPOINTS],
        'Which of the three services to offer.',
        // This is how the generated docs show the default.
        'all',
      ),
      operationStreamKeepaliveTimeout: optional(
        durationType(),
        'How often an idle operation stream gets an update. The default is 15s, and a longer value counts as 15s.',
      ),
      maxListOperationsPageSize: optional(
        integerType(1, 10_000),
        'The most operations in one page of ListOperations. The default is 1000.',
      ),
      maxListOperationPageSize: optional(
        integerType(1, 10_000),
        "Another spelling of `max-list-operations-page-size`, which BuildGrid's example config uses.",
      ),
      commandAllowlist: withDefault(
        listType(stringType),
        [],
        'The only programs that an action may start. By default, it may start any.',
      ),
    },
    ignored: {
      ...SCHEDULER_SERVICE_IGNORED,
      'bots-long-poll-during-execution': WORKERS_CHOOSE_LONG_POLL,
      'log-action-input-size': 'the server does not walk input trees',
    },
    unsupported: SCHEDULING_UNSUPPORTED,
    check: checkPriorityPercentage,
  }),
  bots: botsTag,
  'bots-service': botsTag,
  'reference-cache': defineTag("BuildStream 1's ReferenceStorage service. References are kept in memory.", {
    fields: {
      storage: required(storageRef, 'The storage that holds the blobs that references point to.'),
      maxCachedRefs: required(integerType(), 'The number of references to keep.'),
      allowUpdates: withDefault(booleanType, true, 'With `no`, references are read-only.'),
    },
  }),
  logstream: defineTag("The LogStream service. It also streams the output of the instance's actions.", {
    fields: {
      prefix: withDefault(idPrefixType, '', "A prefix for each stream's ID."),
      streamStorage: streamStorageField,
    },
  }),
  'remote-asset': defineTag("Kiln only. The Fetch and Push services, which use the instance's CAS and action cache.", {
    fields: {
      allowedHosts: withDefault(
        listType(scalarType('a host', parseHostPattern)),
        ['*'],
        'The hosts to download from: names, `*.SUFFIX` or `*`. An empty list turns downloads off.',
        '`*`',
      ),
      allowedNetworks: withDefault(
        listType(scalarType('a range', parseNetwork)),
        [],
        'Non-public address ranges that downloads may reach, such as `10.1.0.0/16`.',
      ),
      reuseUncheckedFor: withDefault(durationType(0), 0, 'How long to reuse a download that had no checksum.'),
    },
  }),
  'memory-build-events': defineTag('Turns on [builds](builds.md) for the whole server, as `builds: {}` does.', {
    fields: {},
  }),
};
