import { GiB, KiB, MiB } from '../../../lib/units.ts';
import {
  type Complain,
  defaulted,
  duration,
  list,
  mapping,
  optional,
  required,
} from '../../../lib/yaml/collections.ts';
import { part, tag } from '../../../lib/yaml/parts.ts';
import { flag, integer, path, size, text } from '../../../lib/yaml/scalars.ts';
import * as shared from './connections.ts';

export const storage = part('storage');
const NO_POOL = { 'thread-pool-size': shared.NO_THREADS };
const STALLS_ONLY = 'a request is ended when it falls silent, whatever its size';

export function checkShardNames({ shards }: { shards: readonly { name: string }[] }, complain: Complain): void {
  if (new Set(shards.map(({ name }) => name)).size < shards.length)
    complain('each shard needs a name of its own', 'shards');
}

export const STORAGE_TAGS = {
  'disk-storage': tag('A file a blob. It never evicts by itself: put an index in front, and clean that.', {
    fields: { path: required(path) },
  }),
  'embedded-storage': tag(
    "Kiln's own store: the fastest on one machine. It evicts by itself, and only one server can use it.",
    {
      fields: { path: required(path), maxSize: defaulted(size(16 * MiB), 10 * GiB, 'Disk space.', '10G') },
    },
  ),
  'lru-storage': tag("The server's memory. A blob may take half of it.", { fields: { size: required(size(KiB)) } }),
  's3-storage': tag('An object a blob.', {
    fields: {
      ...shared.S3_FIELDS,
      pathPrefixString: defaulted(text, '', 'A folder for all objects.'),
      hashPrefixSize: defaulted(integer(0, 31), 0, 'This many digits of the hash become a folder.'),
      versionedDeletes: defaulted(flag, false, "Deletes an object's versions, up to 100, in a bucket that keeps them."),
    },
    inert: { 'read-timeout-seconds-per-kilobyte': STALLS_ONLY, 'write-timeout-seconds-per-kilobyte': STALLS_ONLY },
  }),
  'redis-storage': tag('A string a blob, of up to 512 MiB.', {
    fields: shared.REDIS_USER_FIELDS,
    inert: shared.REDIS_INERT,
    lacking: shared.REDIS_LACKING,
  }),
  'sql-storage': tag('A row a blob, of up to 64 MiB.', {
    fields: shared.SQL_USER_FIELDS,
    inert: shared.SQL_USER_INERT,
  }),
  'remote-storage': tag("Another server's CAS.", { fields: shared.REMOTE_FIELDS }),
  'with-cache-storage': tag('A fast storage in front of a lasting one.', {
    fields: {
      cache: required(storage),
      fallback: required(storage),
      deferFallbackWrites: defaulted(
        flag,
        false,
        'Acknowledges a blob of up to 2 MiB before the fallback has it. A crash can then lose it.',
      ),
      fallbackWriterThreads: defaulted(integer(1, 1000), 20, 'Background copies at once.'),
    },
  }),
  'size-differentiated-storage': tag('Each blob goes to the storage with the lowest `max-size` that it fits.', {
    fields: {
      sizeLimitedStorages: required(
        list(mapping({ fields: { maxSize: required(size()), storage: required(storage) } })),
      ),
      fallback: required(storage, 'For the rest.'),
    },
    inert: NO_POOL,
  }),
  'sharded-storage': tag("Each blob goes to one shard, by its hash and the shards' names.", {
    fields: {
      shards: required(list(mapping({ fields: { name: required(text), storage: required(storage) } }), { min: 1 })),
    },
    inert: NO_POOL,
    check: checkShardNames,
  }),
  'replicated-storage': tag('Each blob goes to every storage. One that takes a write is enough.', {
    fields: {
      storages: required(list(storage, { min: 2 })),
      readReplication: defaulted(flag, true, 'A read mends the storages that lack the blob.'),
      replicationQueueSize: defaulted(
        integer(),
        0,
        'If more than 0, FindMissingBlobs mends them too, this many blobs at most waiting.',
      ),
      replicationThreads: defaulted(integer(0, 1000), 1, 'Background copies at once.'),
    },
  }),
  'sql-index': tag("Keeps a storage's contents and their last use in SQL. A database can hold one index.", {
    fields: {
      storage: required(storage),
      ...shared.SQL_USER_FIELDS,
      windowSize: defaulted(integer(1), 1000, 'Digests in one query; at most 5000 are used.'),
      inclauseLimit: defaulted(integer(-1), -1, 'If more than 0, another bound on the same.'),
      fallbackOnGet: defaulted(flag, false, 'A read looks in the storage for what the index lacks, and indexes it.'),
      maxInlineBlobSize: defaulted(integer(0, 4 * MiB), 0, 'Blobs up to this many bytes are kept in the index alone.'),
      refreshAccesstimeOlderThan: defaulted(duration(0), 0, 'A use within this long of the last is not written.'),
    },
    inert: shared.SQL_USER_INERT,
  }),
  'redis-index': tag('The same in Redis, which must be set not to evict keys.', {
    fields: {
      storage: required(storage),
      redis: required(part('Redis connection')),
      prefix: defaulted(text, 'A', 'Tells indexes in one Redis apart.'),
    },
  }),
  'redis-fmb-cache': tag('Remembers in Redis which blobs FindMissingBlobs found.', {
    fields: {
      storage: required(storage),
      redis: required(part('Redis connection')),
      ttlSecs: required(duration(), 'Keep it well under the time for which the storage keeps an unused blob.'),
      prefix: optional(text),
    },
  }),
};
