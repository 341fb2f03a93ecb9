import { durationType, listType, optional, required, superseding, withDefault } from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, enumType, integerType, scalarType, stringType } from '../../../lib/yaml/scalars.ts';
import { parseHostPattern, parseNetwork } from '../fetch-rules.ts';
import { actionCacheRef, RESULT_POLICY_FIELDS } from './action-caches.ts';
import { streamStorageField } from './logs.ts';
import { SCHEDULING_SHAPE } from './schedulers.ts';
import { storageRef } from './storages.ts';

export const EXECUTION_ENDPOINTS = ['execution', 'operations', 'bots'] as const;

const NO_TREE_CACHE = 'GetTree reads the storage each time';
const WORKERS_CHOOSE_LONG_POLL = "Kiln's own workers ask for it themselves";
const readOnlyField = withDefault(booleanType, false);
const schedulerRef = componentType('scheduler', 'sql-scheduler');
const idPrefixType = scalarType('text', (prefix) => {
  if (/^[\w.-]{0,64}$/.test(prefix)) return prefix;
  throw new Error('expected at most 64 letters, digits and any of _ . -');
});

const SCHEDULER_SERVICE_SHAPE = {
  ...SCHEDULING_SHAPE,
  fields: {
    scheduler: optional(schedulerRef, 'Without one, a `!memory-scheduler`.'),
    dataStore: optional(schedulerRef, 'The older name of `scheduler`.'),
    ...SCHEDULING_SHAPE.fields,
  },
  inert: { ...SCHEDULING_SHAPE.inert, sql: "the scheduler's connection is used" },
};

const botsTag = defineTag('The Bots service alone.', {
  ...SCHEDULER_SERVICE_SHAPE,
  inert: { ...SCHEDULER_SERVICE_SHAPE.inert, 'long-poll-during-execution': WORKERS_CHOOSE_LONG_POLL },
});

export const SERVICE_TAGS = {
  cas: defineTag('The ContentAddressableStorage service.', {
    fields: { storage: required(storageRef), readOnly: readOnlyField },
    inert: {
      'tree-cache-size': NO_TREE_CACHE,
      'tree-cache-ttl-minutes': NO_TREE_CACHE,
      'tree-cache-redis': NO_TREE_CACHE,
      'enable-chunking': 'SplitBlob is served from an !embedded-storage, and from no other',
      'chunked-by-buildbox-allowed-subjects': 'every splice is checked, so anyone who may upload may splice',
    },
  }),
  bytestream: defineTag('The ByteStream service.', {
    fields: { storage: optional(storageRef), streamStorage: streamStorageField, readOnly: readOnlyField },
    inert: { 'stream-blob': 'blobs always stream' },
    lacking: { 'disable-overwrite-early-return': 'ends the upload of a blob that it has, as the protocol allows' },
    check(values, report) {
      if (!values.storage && !values.streamStorage) report('storage is required: a storage');
    },
  }),
  'action-cache': defineTag('The ActionCache service. It can also stand where an action cache is wanted.', {
    fields: {
      cache: superseding(['storage', 'max-cached-refs', 'cache-failed-actions'], optional(actionCacheRef)),
      storage: optional(storageRef, 'In place of `cache`: these are the keys of an `!lru-action-cache`.'),
      maxCachedRefs: optional(integerType()),
      ...RESULT_POLICY_FIELDS,
    },
    check({ cache, storage, maxCachedRefs }, report) {
      if (!cache && (!storage || maxCachedRefs === undefined))
        report('cache is required: an action cache (or storage and max-cached-refs)');
    },
  }),
  execution: defineTag('The Execution, Operations and Bots services.', {
    ...SCHEDULER_SERVICE_SHAPE,
    fields: {
      ...SCHEDULER_SERVICE_SHAPE.fields,
      endpoints: withDefault(
        listType(enumType(...EXECUTION_ENDPOINTS)),
        [...EXECUTION_ENDPOINTS],
        'Which of the three.',
        'all',
      ),
      operationStreamKeepaliveTimeout: optional(
        durationType(),
        'How often a quiet stream is updated; at most, and without it, 15s.',
      ),
      maxListOperationsPageSize: optional(integerType(1, 10_000), '1000 without it.'),
      maxListOperationPageSize: optional(integerType(1, 10_000), "The same, as BuildGrid's own example spells it."),
      commandAllowlist: withDefault(
        listType(stringType),
        [],
        'If given, the only programs that an action may start.',
        '',
      ),
    },
    inert: {
      ...SCHEDULER_SERVICE_SHAPE.inert,
      'bots-long-poll-during-execution': WORKERS_CHOOSE_LONG_POLL,
      'log-action-input-size': 'the server walks no input tree',
    },
  }),
  bots: botsTag,
  'bots-service': botsTag,
  'reference-cache': defineTag("BuildStream 1's ReferenceStorage, in the server's memory.", {
    fields: {
      storage: required(storageRef),
      maxCachedRefs: required(integerType()),
      allowUpdates: withDefault(booleanType, true),
    },
  }),
  logstream: defineTag("The LogStream service. The instance's actions are given streams too.", {
    fields: {
      prefix: withDefault(idPrefixType, '', "Goes in front of each stream's id."),
      streamStorage: streamStorageField,
    },
  }),
  'remote-asset': defineTag("Kiln's own: the Fetch and Push services, over the instance's CAS and action cache.", {
    fields: {
      allowedHosts: withDefault(
        listType(scalarType('a host', parseHostPattern)),
        ['*'],
        'Names, `*.SUFFIX` or `*`. With none, nothing is downloaded.',
        '`*`',
      ),
      allowedNetworks: withDefault(
        listType(scalarType('a range', parseNetwork)),
        [],
        'Addresses that may be reached although they are not public.',
        '',
      ),
      reuseUncheckedFor: withDefault(durationType(0), 0, 'How long a download that had no checksum is served again.'),
    },
  }),
  'memory-build-events': defineTag('Turns on [builds](builds.md) for the whole server, as `builds: {}` does.', {
    fields: {},
  }),
};
