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

export const storageRef = componentType('storage');
const IGNORED_THREAD_POOL = { 'thread-pool-size': shared.NO_THREAD_POOLS };
const STALL_TIMEOUT_ONLY = 'a request is ended when it falls silent, whatever its size';

export function checkShardNames({ shards }: { shards: readonly { name: string }[] }, report: ReportProblem): void {
  if (new Set(shards.map(({ name }) => name)).size < shards.length)
    report('each shard needs a name of its own', 'shards');
}

export const STORAGE_TAGS = {
  'disk-storage': defineTag('A file a blob. It never evicts by itself: put an index in front, and clean that.', {
    fields: { path: required(pathType) },
  }),
  'embedded-storage': defineTag(
    "Kiln's own store: the fastest on one machine. It evicts by itself, and only one server can use it.",
    {
      fields: { path: required(pathType), maxSize: withDefault(sizeType(16 * MiB), 10 * GiB, 'Disk space.', '10G') },
    },
  ),
  'lru-storage': defineTag("The server's memory. A blob may take half of it.", {
    fields: { size: required(sizeType(KiB)) },
  }),
  's3-storage': defineTag('An object a blob.', {
    fields: {
      ...shared.S3_FIELDS,
      pathPrefixString: withDefault(stringType, '', 'A folder for all objects.'),
      hashPrefixSize: withDefault(integerType(0, 31), 0, 'This many digits of the hash become a folder.'),
      versionedDeletes: withDefault(
        booleanType,
        false,
        "Deletes an object's versions, up to 100, in a bucket that keeps them.",
      ),
    },
    inert: {
      'read-timeout-seconds-per-kilobyte': STALL_TIMEOUT_ONLY,
      'write-timeout-seconds-per-kilobyte': STALL_TIMEOUT_ONLY,
    },
  }),
  'redis-storage': defineTag('A string a blob, of up to 512 MiB.', {
    fields: shared.REDIS_USER_FIELDS,
    inert: shared.REDIS_IGNORED,
    lacking: shared.REDIS_UNSUPPORTED,
  }),
  'sql-storage': defineTag('A row a blob, of up to 64 MiB.', {
    fields: shared.SQL_USER_FIELDS,
    inert: shared.SQL_USER_IGNORED,
  }),
  'remote-storage': defineTag("Another server's CAS.", { fields: shared.REMOTE_FIELDS }),
  'with-cache-storage': defineTag('A fast storage in front of a lasting one.', {
    fields: {
      cache: required(storageRef),
      fallback: required(storageRef),
      deferFallbackWrites: withDefault(
        booleanType,
        false,
        'Acknowledges a blob of up to 2 MiB before the fallback has it. A crash can then lose it.',
      ),
      fallbackWriterThreads: withDefault(integerType(1, 1000), 20, 'Background copies at once.'),
    },
  }),
  'size-differentiated-storage': defineTag('Each blob goes to the storage with the lowest `max-size` that it fits.', {
    fields: {
      sizeLimitedStorages: required(
        listType(mappingType({ fields: { maxSize: required(sizeType()), storage: required(storageRef) } })),
      ),
      fallback: required(storageRef, 'For the rest.'),
    },
    inert: IGNORED_THREAD_POOL,
  }),
  'sharded-storage': defineTag("Each blob goes to one shard, by its hash and the shards' names.", {
    fields: {
      shards: required(
        listType(mappingType({ fields: { name: required(stringType), storage: required(storageRef) } }), { min: 1 }),
      ),
    },
    inert: IGNORED_THREAD_POOL,
    check: checkShardNames,
  }),
  'replicated-storage': defineTag('Each blob goes to every storage. One that takes a write is enough.', {
    fields: {
      storages: required(listType(storageRef, { min: 2 })),
      readReplication: withDefault(booleanType, true, 'A read mends the storages that lack the blob.'),
      replicationQueueSize: withDefault(
        integerType(),
        0,
        'If more than 0, FindMissingBlobs mends them too, this many blobs at most waiting.',
      ),
      replicationThreads: withDefault(integerType(0, 1000), 1, 'Background copies at once.'),
    },
  }),
  'sql-index': defineTag("Keeps a storage's contents and their last use in SQL. A database can hold one index.", {
    fields: {
      storage: required(storageRef),
      ...shared.SQL_USER_FIELDS,
      windowSize: withDefault(integerType(1), 1000, 'Digests in one query; at most 5000 are used.'),
      inclauseLimit: withDefault(integerType(-1), -1, 'If more than 0, another bound on the same.'),
      fallbackOnGet: withDefault(
        booleanType,
        false,
        'A read looks in the storage for what the index lacks, and indexes it.',
      ),
      maxInlineBlobSize: withDefault(
        integerType(0, 4 * MiB),
        0,
        'Blobs up to this many bytes are kept in the index alone.',
      ),
      refreshAccesstimeOlderThan: withDefault(durationType(0), 0, 'A use within this long of the last is not written.'),
    },
    inert: shared.SQL_USER_IGNORED,
  }),
  'redis-index': defineTag('The same in Redis, which must be set not to evict keys.', {
    fields: {
      storage: required(storageRef),
      redis: required(componentType('Redis connection')),
      prefix: withDefault(stringType, 'A', 'Tells indexes in one Redis apart.'),
    },
  }),
  'redis-fmb-cache': defineTag('Remembers in Redis which blobs FindMissingBlobs found.', {
    fields: {
      storage: required(storageRef),
      redis: required(componentType('Redis connection')),
      ttlSecs: required(durationType(), 'Keep it well under the time for which the storage keeps an unused blob.'),
      prefix: optional(stringType),
    },
  }),
};
