import { listType, mappingType, optional, required, withDefault } from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, enumType, integerType, stringType } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';
import { checkRedisSettings, REDIS_IGNORED, REDIS_USER_FIELDS } from './redis.ts';
import { checkShardNames, shardNameField, storageRef } from './storages.ts';

/* The schema of the action cache tags. In a description, "Kiln only" marks what BuildGrid's config does not have. */

export const actionCacheRef = componentType('action cache');

export const RESULT_POLICY_FIELDS = {
  allowUpdates: withDefault(booleanType, true, 'With `no`, the cache is read-only.'),
  cacheFailedActions: withDefault(
    booleanType,
    false,
    'Whether to store results with a non-zero exit code. In BuildGrid the default is yes.',
  ),
};

const outputStorageField = required(
  storageRef,
  'The storage for outputs. A result is a hit only if they are all there.',
);
const saltField = optional(stringType, 'Text that is added to every key. Changing it starts an empty cache.');
const ENTRY_FIELDS = {
  storage: outputStorageField,
  ...RESULT_POLICY_FIELDS,
  entryType: withDefault(
    enumType('action-result-digest', 'action-result'),
    'action-result-digest',
    'Whether a new entry holds the result itself, or its digest in the storage. Both types can be read.',
  ),
  migrateEntries: withDefault(
    booleanType,
    false,
    'Whether reading an entry of the other type rewrites it as this type.',
  ),
  cacheKeySalt: saltField,
};

export const ACTION_CACHE_TAGS = {
  'lru-action-cache': defineTag("Stores results in the server's memory, and evicts the least recently used.", {
    fields: {
      storage: outputStorageField,
      maxCachedRefs: required(integerType(), 'The number of results to keep. With 0, none are kept.'),
      ...RESULT_POLICY_FIELDS,
    },
  }),
  'embedded-action-cache': defineTag('Kiln only. Stores results in an `!embedded-storage`, separately by instance.', {
    fields: { storage: outputStorageField, ...RESULT_POLICY_FIELDS },
    check(values, report) {
      if (values.storage.tag !== 'embedded-storage') report('expected an !embedded-storage', 'storage');
    },
  }),
  'redis-action-cache': defineTag('Stores results in Redis.', {
    fields: { ...ENTRY_FIELDS, ...REDIS_USER_FIELDS },
    ignored: REDIS_IGNORED,
    check: (settings, report) => checkRedisSettings(settings, report),
  }),
  's3action-cache': defineTag('Stores results in S3. The bucket must not also hold blobs.', {
    fields: { ...ENTRY_FIELDS, ...shared.S3_FIELDS },
    check: (values, report) => shared.checkS3Keys(values, report),
  }),
  'remote-action-cache': defineTag("Uses another server's action cache.", { fields: shared.REMOTE_FIELDS }),
  'write-once-action-cache': defineTag('Refuses to replace a result whose outputs are still stored.', {
    fields: { actionCache: required(actionCacheRef, 'The action cache to protect.') },
  }),
  'with-cache-action-cache': defineTag('Puts a fast action cache in front of a durable one.', {
    fields: {
      cache: required(actionCacheRef, 'The fast action cache, which is read first.'),
      fallback: required(actionCacheRef, 'The durable action cache.'),
      ...RESULT_POLICY_FIELDS,
    },
  }),
  'mirrored-action-cache': defineTag('Writes to two action caches, and copies a result to the one that lacks it.', {
    fields: {
      first: required(actionCacheRef, 'The action cache that wins when the two differ.'),
      second: required(actionCacheRef, 'The other action cache.'),
    },
  }),
  'sharded-action-cache': defineTag("Sends each result to one shard, chosen by the action's hash.", {
    fields: {
      shards: required(
        listType(mappingType({ fields: { name: shardNameField, cache: required(actionCacheRef) } }), { min: 1 }),
      ),
      ...RESULT_POLICY_FIELDS,
      cacheKeySalt: saltField,
    },
    check: checkShardNames,
  }),
};
