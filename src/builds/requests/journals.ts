import { hash } from 'node:crypto';
import { mkdir, readdir, readFile, rename, rm, rmdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { forEachConcurrently } from '../../lib/async/batches.ts';
import { asBuffer } from '../../lib/bytes.ts';
import type { RedisConnection } from '../../lib/db/redis.ts';
import { hasErrno } from '../../lib/errors.ts';
import { DAY } from '../../lib/units.ts';
import { createItem, putItems, readItem, removeItems, selectItems } from '../items.ts';
import { type BuildsDb, UNSYNCED } from '../tables.ts';

/** A batch of one build's requests, in the format of journal-chunks.ts. */
export interface JournalChunk {
  readonly build: string;
  /** The id is a version 7 UUID, so chunks sort by age. */
  readonly id: string;
  readonly data: Uint8Array;
}

/**
 * Holds the cache requests that any replica has recorded for a build, until they are compacted into one log in the
 * database. A journal need not survive a power failure, so its writes do not wait for the disk.
 */
export interface RequestJournal {
  add(chunks: readonly JournalChunk[]): Promise<void>;
  /** Returns the ids of a build's chunks, in no particular order. */
  list(build: string): Promise<string[]>;
  /** Resolves to undefined if the chunk has been removed. */
  read(build: string, id: string): Promise<Uint8Array | undefined>;
  remove(build: string, ids: readonly string[]): Promise<void>;
}

const MAX_CONCURRENT_FILE_OPERATIONS = 2;

/**
 * Creates a journal for one machine, with one file per chunk. Unlike SQLite, file writes do not block the event loop.
 */
export function createDirectoryJournal(root: string): RequestJournal {
  const getBuildDir = (build: string): string => join(root, hash('sha256', build).slice(0, 32));
  // ENOENT means that the chunk or the journal is gone. ENOTEMPTY means that `remove` left other chunks in the journal.
  const orDefault =
    <T>(fallback: T) =>
    (error: unknown): T => {
      if (hasErrno(error, 'ENOENT', 'ENOTEMPTY')) return fallback;
      throw error;
    };
  return {
    add: (chunks) =>
      forEachConcurrently(chunks, MAX_CONCURRENT_FILE_OPERATIONS, async ({ build, id, data }) => {
        const path = join(getBuildDir(build), id);
        await mkdir(getBuildDir(build), { recursive: true });
        await writeFile(`${path}.part`, data);
        await rename(`${path}.part`, path);
      }),
    // A name with a dot is a `.part` file that is not complete.
    list: async (build) =>
      (await readdir(getBuildDir(build)).catch(orDefault([]))).filter((name) => !name.includes('.')),
    read: (build, id) => readFile(join(getBuildDir(build), id)).catch(orDefault(undefined)),
    async remove(build, ids) {
      await forEachConcurrently(ids, MAX_CONCURRENT_FILE_OPERATIONS, (id) =>
        rm(join(getBuildDir(build), id), { force: true }),
      );
      await rmdir(getBuildDir(build)).catch(orDefault(undefined));
    },
  };
}

/** Compaction or expiry removes a journal long before this. The TTL cleans up after a build whose row was lost. */
const REDIS_TTL = 7 * DAY;

/** Creates a journal for replicas that share Redis, with one hash per build. */
export function createRedisJournal(redis: RedisConnection): RequestJournal {
  const getKey = (build: string): string => `kiln:requests:${build}`;
  return {
    async add(chunks) {
      await redis.runPipeline(chunks, (pipeline, { build, id, data }) =>
        pipeline.hset(getKey(build), id, asBuffer(data)).pexpire(getKey(build), REDIS_TTL),
      );
    },
    list: (build) => redis.run((client) => client.hkeys(getKey(build))),
    read: async (build, id) => (await redis.run((client) => client.hgetBuffer(getKey(build), id))) ?? undefined,
    async remove(build, ids) {
      await redis.runPipeline(ids, (pipeline, id) => pipeline.hdel(getKey(build), id));
    },
  };
}

/** Creates a journal for replicas that share PostgreSQL and have no Redis. */
export function createSqlJournal(db: BuildsDb): RequestJournal {
  // Each chunk is an item, a row of `kiln_build_items`, whose name is the chunk's id.
  const kind = 'journal';
  return {
    add: (chunks) =>
      db.transaction(
        ({ query }) =>
          putItems(
            query,
            chunks.map(({ build, id, data }) => createItem({ build, kind }, id, data)),
          ),
        UNSYNCED,
      ),
    list: async (build) =>
      (await selectItems(db.query, { build, kind }).select('name').execute()).map(({ name }) => name),
    read: (build, id) => readItem(db.query, { build, kind }, id),
    remove: (build, ids) => db.transaction(({ query }) => removeItems(query, { build, kind }, ids), UNSYNCED),
  };
}
