import { defaulted, duration, inPlaceOf, list, optional, required } from '../../../lib/yaml/collections.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { flag, integer, oneOf, scalar, text } from '../../../lib/yaml/scalars.ts';
import { parseHostPattern, parseNetwork } from '../fetch-rules.ts';
import { actionCache, POLICY_FIELDS } from './action-caches.ts';
import { streamStorage } from './logs.ts';
import { SCHEDULING } from './schedulers.ts';
import { storage } from './storages.ts';

export const ENDPOINTS = ['execution', 'operations', 'bots'] as const;

const NO_TREE_CACHE = 'GetTree reads the storage each time';
const HOLDS = "Kiln's own workers ask for it themselves";
const readOnly = defaulted(flag, false);
const scheduler = part('scheduler', 'sql-scheduler');
const idPrefix = scalar('text', (prefix) => {
  if (/^[\w.-]{0,64}$/.test(prefix)) return prefix;
  throw new Error('expected at most 64 letters, digits and any of _ . -');
});

const SCHEDULED = {
  ...SCHEDULING,
  fields: {
    scheduler: optional(scheduler, 'Without one, a `!memory-scheduler`.'),
    dataStore: optional(scheduler, 'The older name of `scheduler`.'),
    ...SCHEDULING.fields,
  },
  inert: { ...SCHEDULING.inert, sql: "the scheduler's connection is used" },
};

const bots = tag('The Bots service alone.', {
  ...SCHEDULED,
  inert: { ...SCHEDULED.inert, 'long-poll-during-execution': HOLDS },
});

export const SERVICE_TAGS = {
  cas: tag('The ContentAddressableStorage service.', {
    fields: { storage: required(storage), readOnly },
    inert: {
      'tree-cache-size': NO_TREE_CACHE,
      'tree-cache-ttl-minutes': NO_TREE_CACHE,
      'tree-cache-redis': NO_TREE_CACHE,
      'enable-chunking': 'SplitBlob is served from an !embedded-storage, and from no other',
      'chunked-by-buildbox-allowed-subjects': 'every splice is checked, so anyone who may upload may splice',
    },
  }),
  bytestream: tag('The ByteStream service.', {
    fields: { storage: optional(storage), streamStorage, readOnly },
    inert: { 'stream-blob': 'blobs always stream' },
    lacking: { 'disable-overwrite-early-return': 'ends the upload of a blob that it has, as the protocol allows' },
    check(values, complain) {
      if (!values.storage && !values.streamStorage) complain('storage is required: a storage');
    },
  }),
  'action-cache': tag('The ActionCache service. It can also stand where an action cache is wanted.', {
    fields: {
      cache: inPlaceOf(['storage', 'max-cached-refs', 'cache-failed-actions'], optional(actionCache)),
      storage: optional(storage, 'In place of `cache`: these are the keys of an `!lru-action-cache`.'),
      maxCachedRefs: optional(integer()),
      ...POLICY_FIELDS,
    },
    check({ cache, storage, maxCachedRefs }, complain) {
      if (!cache && (!storage || maxCachedRefs === undefined))
        complain('cache is required: an action cache (or storage and max-cached-refs)');
    },
  }),
  execution: tag('The Execution, Operations and Bots services.', {
    ...SCHEDULED,
    fields: {
      ...SCHEDULED.fields,
      endpoints: defaulted(list(oneOf(...ENDPOINTS)), [...ENDPOINTS], 'Which of the three.', 'all'),
      operationStreamKeepaliveTimeout: optional(
        duration(),
        'How often a quiet stream is updated; at most, and without it, 15s.',
      ),
      maxListOperationsPageSize: optional(integer(1, 10_000), '1000 without it.'),
      maxListOperationPageSize: optional(integer(1, 10_000), "The same, as BuildGrid's own example spells it."),
      commandAllowlist: defaulted(list(text), [], 'If given, the only programs that an action may start.', ''),
    },
    inert: {
      ...SCHEDULED.inert,
      'bots-long-poll-during-execution': HOLDS,
      'log-action-input-size': 'the server walks no input tree',
    },
  }),
  bots,
  'bots-service': bots,
  'reference-cache': tag("BuildStream 1's ReferenceStorage, in the server's memory.", {
    fields: { storage: required(storage), maxCachedRefs: required(integer()), allowUpdates: defaulted(flag, true) },
  }),
  logstream: tag("The LogStream service. The instance's actions are given streams too.", {
    fields: { prefix: defaulted(idPrefix, '', "Goes in front of each stream's id."), streamStorage },
  }),
  'remote-asset': tag("Kiln's own: the Fetch and Push services, over the instance's CAS and action cache.", {
    fields: {
      allowedHosts: defaulted(
        list(scalar('a host', parseHostPattern)),
        ['*'],
        'Names, `*.SUFFIX` or `*`. With none, nothing is downloaded.',
        '`*`',
      ),
      allowedNetworks: defaulted(
        list(scalar('a range', parseNetwork)),
        [],
        'Addresses that may be reached although they are not public.',
        '',
      ),
      reuseUncheckedFor: defaulted(duration(0), 0, 'How long a download that had no checksum is served again.'),
    },
  }),
  'memory-build-events': tag('Turns on [builds](builds.md) for the whole server, as `builds: {}` does.', {
    fields: {},
  }),
};
