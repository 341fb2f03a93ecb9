import { defaulted, list, mapping, optional, required } from '../../../lib/yaml/collections.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { flag, integer, oneOf, text } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';
import { checkShardNames, storage } from './storages.ts';

export const actionCache = part('action cache');

export const POLICY_FIELDS = {
  allowUpdates: defaulted(flag, true),
  cacheFailedActions: defaulted(flag, false, "Keeps results with a non-zero exit code. BuildGrid's default is yes."),
};

const outputs = required(storage, "Where a result's outputs must be for it to be a hit.");
const salt = optional(text, 'Changing it starts an empty cache.');
const ENTRY_FIELDS = {
  storage: outputs,
  ...POLICY_FIELDS,
  entryType: defaulted(
    oneOf('action-result-digest', 'action-result'),
    'action-result-digest',
    'What is written. Both are read.',
  ),
  migrateEntries: defaulted(flag, false, 'Rewrites an entry of the other type when it is read.'),
  cacheKeySalt: salt,
};

export const ACTION_CACHE_TAGS = {
  'lru-action-cache': tag("The server's memory.", {
    fields: { storage: outputs, maxCachedRefs: required(integer(), 'Results; 0 keeps none.'), ...POLICY_FIELDS },
  }),
  'embedded-action-cache': tag("Kiln's own: results inside an `!embedded-storage`, apart for each instance.", {
    fields: { storage: outputs, ...POLICY_FIELDS },
    check(values, complain) {
      if (values.storage.tag !== 'embedded-storage') complain('expected an !embedded-storage', 'storage');
    },
  }),
  'redis-action-cache': tag('Entries in Redis.', {
    fields: { ...ENTRY_FIELDS, ...shared.REDIS_USER_FIELDS },
    inert: shared.REDIS_INERT,
    lacking: shared.REDIS_LACKING,
  }),
  's3action-cache': tag('Entries in S3, in a bucket that holds no blobs.', {
    fields: { ...ENTRY_FIELDS, ...shared.S3_FIELDS },
  }),
  'remote-action-cache': tag("Another server's action cache.", { fields: shared.REMOTE_FIELDS }),
  'write-once-action-cache': tag('Refuses to replace a result whose outputs are still stored.', {
    fields: { actionCache: required(actionCache) },
  }),
  'with-cache-action-cache': tag('A fast action cache in front of a lasting one.', {
    fields: { cache: required(actionCache), fallback: required(actionCache), ...POLICY_FIELDS },
  }),
  'mirrored-action-cache': tag('Writes to both, and copies to one what only the other has.', {
    fields: { first: required(actionCache, 'Believed where they differ.'), second: required(actionCache) },
  }),
  'sharded-action-cache': tag("Each result goes to one shard, by its action's hash.", {
    fields: {
      shards: required(list(mapping({ fields: { name: required(text), cache: required(actionCache) } }), { min: 1 })),
      ...POLICY_FIELDS,
      cacheKeySalt: salt,
    },
    check: checkShardNames,
  }),
};
