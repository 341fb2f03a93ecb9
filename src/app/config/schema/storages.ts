import { GiB, KiB, MiB } from '../../../lib/units.ts';
import {
  durationType,
  listType,
  mappingType,
  optional,
  type ReportProblem,
  required,
  withDefault,
} from '../../../lib/yaml/collections.ts';
import { componentType, defineTag } from '../../../lib/yaml/components.ts';
import { booleanType, integerType, pathType, sizeType, stringType } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';
import { checkRedisSettings, REDIS_IGNORED, REDIS_USER_FIELDS } from './redis.ts';

/* The schema of the storage tags. In a description, "Kiln only" marks what BuildGrid's config does not have. */

export const storageRef = componentType('storage');
const IGNORED_THREAD_POOL = { 'thread-pool-size': shared.NO_THREAD_POOLS };
const STALL_TIMEOUT_ONLY = 'a request times out only when it stalls, whatever its size';

export const shardNameField = required(stringType, 'A unique name. Renaming a shard changes which keys it gets.');

export function checkShardNames({ shards }: { shards: readonly { name: string }[] }, report: ReportProblem): void {
  if (new Set(shards.map(({ name }) => name)).size < shards.length)
    report('two shards have the same name; give each a unique one', 'shards');
}

export const STORAGE_TAGS = {
  'disk-storage': defineTag(
    'Stores each blob in a file. It never evicts: put an index in front of it, and list that under `cleanup`.',
    { fields: { path: required(pathType, 'The directory for the blobs.') } },
  ),
  'embedded-storage': defineTag(
    'Kiln only. The fastest storage on one machine. It evicts automatically, and only one server can use it.',
    {
      fields: {
        path: required(pathType, "The store's directory."),
        // The argument of a size or duration type is its minimum. '10G' is how the docs show the default.
        maxSize: withDefault(sizeType(16 * MiB), 10 * GiB, 'The disk space that the store may use.', '10G'),
      },
    },
  ),
  'lru-storage': defineTag("Stores blobs in the server's memory, and evicts the least recently used.", {
    fields: { size: required(sizeType(KiB), 'The memory to use. One blob may take at most half of it.') },
  }),
  's3-storage': defineTag('Stores each blob in an S3 object.', {
    fields: {
      ...shared.S3_FIELDS,
      pathPrefixString: withDefault(stringType, '', 'A directory in the bucket that holds all the objects.'),
      hashPrefixSize: withDefault(integerType(0, 31), 0, 'How many leading digits of the hash form a subdirectory.'),
      versionedDeletes: withDefault(
        booleanType,
        false,
        'For a versioned bucket: whether deleting a blob also deletes its versions, up to 100 of them.',
      ),
    },
    ignored: {
      'read-timeout-seconds-per-kilobyte': STALL_TIMEOUT_ONLY,
      'write-timeout-seconds-per-kilobyte': STALL_TIMEOUT_ONLY,
    },
    check: (values, report) => shared.checkS3Keys(values, report),
  }),
  'redis-storage': defineTag('Stores each blob in a Redis string, of up to 512 MiB.', {
    fields: REDIS_USER_FIELDS,
    ignored: REDIS_IGNORED,
    check: checkRedisSettings,
  }),
  'sql-storage': defineTag('Stores each blob in a database row, of up to 64 MiB.', {
    fields: shared.SQL_USER_FIELDS,
    ignored: shared.SQL_USER_IGNORED,
  }),
  'remote-storage': defineTag("Uses another server's CAS.", { fields: shared.REMOTE_FIELDS }),
  'with-cache-storage': defineTag('Puts a fast storage in front of a durable one.', {
    fields: {
      cache: required(storageRef, 'The fast storage, which is read first.'),
      fallback: required(storageRef, 'The durable storage, which decides whether a blob exists.'),
      deferFallbackWrites: withDefault(
        booleanType,
        false,
        'Whether to acknowledge a blob of up to 2 MiB before the fallback has it. A crash can then lose the blob.',
      ),
      fallbackWriterThreads: withDefault(integerType(1, 1000), 20, 'The number of concurrent background copies.'),
    },
  }),
  'size-differentiated-storage': defineTag('Sends each blob to the storage with the lowest `max-size` that it fits.', {
    fields: {
      sizeLimitedStorages: required(
        listType(mappingType({ fields: { maxSize: required(sizeType()), storage: required(storageRef) } })),
      ),
      fallback: required(storageRef, 'The storage for blobs that are larger than every `max-size`.'),
    },
    ignored: IGNORED_THREAD_POOL,
  }),
  'sharded-storage': defineTag("Sends each blob to one shard, chosen by the blob's hash and the shards' names.", {
    fields: {
      shards: required(
        listType(mappingType({ fields: { name: shardNameField, storage: required(storageRef) } }), { min: 1 }),
      ),
    },
    ignored: IGNORED_THREAD_POOL,
    check: checkShardNames,
  }),
  'replicated-storage': defineTag('Writes each blob to every storage. A write succeeds if any storage accepts it.', {
    fields: {
      storages: required(listType(storageRef, { min: 2 }), 'The replicas, of which there must be at least two.'),
      readReplication: withDefault(booleanType, true, 'Whether a read copies the blob to the replicas that lack it.'),
      replicationQueueSize: withDefault(
        integerType(),
        0,
        'If above 0, FindMissingBlobs also repairs the replicas, and at most this many blobs wait to be copied.',
      ),
      replicationThreads: withDefault(integerType(0, 1000), 1, 'The number of concurrent background copies.'),
    },
  }),
  'sql-index': defineTag("Tracks a storage's blobs and their access times in SQL. A database holds only one index.", {
    fields: {
      storage: required(storageRef, 'The storage to index.'),
      ...shared.SQL_USER_FIELDS,
      windowSize: withDefault(
        integerType(1),
        1000,
        'The most digests in one query. A value above 5000 counts as 5000.',
      ),
      inclauseLimit: withDefault(integerType(-1), -1, 'If above 0, a further limit on `window-size`.'),
      fallbackOnGet: withDefault(
        booleanType,
        false,
        'Whether a read looks in the storage for a blob that is not in the index, and indexes it if found.',
      ),
      maxInlineBlobSize: withDefault(
        integerType(0, 4 * MiB),
        0,
        'Blobs of up to this many bytes are stored in the index instead of the storage.',
      ),
      refreshAccesstimeOlderThan: withDefault(
        durationType(0),
        0,
        "A blob's access time is updated only if it is older than this, which saves writes.",
      ),
    },
    ignored: shared.SQL_USER_IGNORED,
  }),
  'redis-index': defineTag("Tracks a storage's blobs and their access times in Redis, which must not evict keys.", {
    fields: {
      storage: required(storageRef, 'The storage to index.'),
      redis: required(componentType('Redis connection')),
      prefix: withDefault(stringType, 'A', 'A key prefix, which separates indexes that share one Redis.'),
    },
  }),
  'redis-fmb-cache': defineTag('Caches in Redis which blobs FindMissingBlobs has found.', {
    fields: {
      storage: required(storageRef, 'The storage whose answers are cached.'),
      redis: required(componentType('Redis connection')),
      ttlSecs: required(
        durationType(),
        'How long to cache an answer. Keep it well below the time for which the storage keeps an unused blob.',
      ),
      prefix: optional(stringType, 'A key prefix, which separates caches that share one Redis.'),
    },
  }),
};
