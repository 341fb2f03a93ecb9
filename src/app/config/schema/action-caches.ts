import { listType, mappingType, optional, required, withDefault } from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, enumType, integerType, stringType } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';
import { checkShardNames, storageRef } from './storages.ts';

export const actionCacheRef = componentType('action cache');

export const RESULT_POLICY_FIELDS = {
  allowUpdates: withDefault(booleanType, true),
  cacheFailedActions: withDefault(
    booleanType,
    false,
    "Keeps results with a non-zero exit code. BuildGrid's default is yes.",
  ),
};

const outputStorageField = required(storageRef, "Where a result's outputs must be for it to be a hit.");
const saltField = optional(stringType, 'Changing it starts an empty cache.');
const ENTRY_FIELDS = {
  storage: outputStorageField,
  ...RESULT_POLICY_FIELDS,
  entryType: withDefault(
    enumType('action-result-digest', 'action-result'),
    'action-result-digest',
    'What is written. Both are read.',
  ),
  migrateEntries: withDefault(booleanType, false, 'Rewrites an entry of the other type when it is read.'),
  cacheKeySalt: saltField,
};

export const ACTION_CACHE_TAGS = {
  'lru-action-cache': defineTag("The server's memory.", {
    fields: {
      storage: outputStorageField,
      maxCachedRefs: required(integerType(), 'Results; 0 keeps none.'),
      ...RESULT_POLICY_FIELDS,
    },
  }),
  'embedded-action-cache': defineTag("Kiln's own: results inside an `!embedded-storage`, apart for each instance.", {
    fields: { storage: outputStorageField, ...RESULT_POLICY_FIELDS },
    check(values, report) {
      if (values.storage.tag !== 'embedded-storage') report('expected an !embedded-storage', 'storage');
    },
  }),
  'redis-action-cache': defineTag('Entries in Redis.', {
    fields: { ...ENTRY_FIELDS, ...shared.REDIS_USER_FIELDS },
    inert: shared.REDIS_IGNORED,
    lacking: shared.REDIS_UNSUPPORTED,
  }),
  's3action-cache': defineTag('Entries in S3, in a bucket that holds no blobs.', {
    fields: { ...ENTRY_FIELDS, ...shared.S3_FIELDS },
  }),
  'remote-action-cache': defineTag("Another server's action cache.", { fields: shared.REMOTE_FIELDS }),
  'write-once-action-cache': defineTag('Refuses to replace a result whose outputs are still stored.', {
    fields: { actionCache: required(actionCacheRef) },
  }),
  'with-cache-action-cache': defineTag('A fast action cache in front of a lasting one.', {
    fields: { cache: required(actionCacheRef), fallback: required(actionCacheRef), ...RESULT_POLICY_FIELDS },
  }),
  'mirrored-action-cache': defineTag('Writes to both, and copies to one what only the other has.', {
    fields: { first: required(actionCacheRef, 'Believed where they differ.'), second: required(actionCacheRef) },
  }),
  'sharded-action-cache': defineTag("Each result goes to one shard, by its action's hash.", {
    fields: {
      shards: required(
        listType(mappingType({ fields: { name: required(stringType), cache: required(actionCacheRef) } }), { min: 1 }),
      ),
      ...RESULT_POLICY_FIELDS,
      cacheKeySalt: saltField,
    },
    check: checkShardNames,
  }),
};
