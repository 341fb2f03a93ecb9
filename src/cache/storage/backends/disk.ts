import { randomUUID } from 'node:crypto';
import type { Stats } from 'node:fs';
import { mkdir, open, opendir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, hasErrno, KilnError, messageOf } from '../../../lib/errors.ts';
import { readFileChunks, syncFolder, writeFully } from '../../../lib/fs/files.ts';
import { DAY } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { functionSuffix, parseObjectName } from '../object-names.ts';
import { type Chunks, missingOneByOne, OBJECTS_AT_ONCE, type Objects } from './object-store.ts';

const SHARDS = Array.from({ length: 256 }, (_, shard) => shard.toString(16).padStart(2, '0'));

/** A file a blob, laid out as BuildGrid does. Any number of processes may share the folder. */
export class DiskObjects implements Objects {
  readonly maxBlobSize = Number.POSITIVE_INFINITY;
  readonly #objects: string;
  readonly #drafts: string;

  private constructor(root: string) {
    this.#objects = join(root, 'cas', 'objects');
    this.#drafts = join(root, 'tmp');
  }

  static async open(root: string): Promise<DiskObjects> {
    const disk = new DiskObjects(root);
    try {
      for (const folder of [disk.#objects, disk.#drafts]) await mkdir(folder, { recursive: true });
      await forEachConcurrently(
        SHARDS,
        8,
        async (shard) => void (await mkdir(join(disk.#objects, shard), { recursive: true })),
      );
      for (const folder of [disk.#objects, dirname(disk.#objects), root]) await syncFolder(folder);
      await disk.#sweepDrafts();
    } catch (error) {
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot use the !disk-storage ${root}: ${messageOf(error)}`);
    }
    return disk;
  }

  findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    return missingOneByOne(digests, (digest) => this.#has(digest));
  }

  async open(digest: Digest): Promise<Chunks | undefined> {
    return (await this.#has(digest)) ? readFileChunks(this.#path(digest), digest.size) : undefined;
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    const [draft, path] = [join(this.#drafts, randomUUID()), this.#path(digest)];
    try {
      await using file = await open(draft, 'wx');
      for await (const chunk of chunks) await writeFully(file, chunk);
      await file.datasync();
      await rename(draft, path);
    } catch (error) {
      await rm(draft, { force: true });
      throw error;
    }
    await syncFolder(dirname(path));
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return forEachConcurrently(digests, OBJECTS_AT_ONCE, async (digest) => {
      signal?.throwIfAborted();
      // A name has no size in it, so a digest with a wrong one would take the real blob.
      if (await this.#has(digest)) await rm(this.#path(digest), { force: true });
    });
  }

  async *list(): AsyncGenerator<Digest> {
    for (const shard of SHARDS) {
      for await (const { name } of await opendir(join(this.#objects, shard))) {
        const size = (await statIfPresent(join(this.#objects, shard, name)))?.size;
        const digest = parseObjectName(`${shard}${name}`.replace(/^[^.]*/, (hash) => `${hash}_${size}`));
        if (digest) yield digest;
      }
    }
  }

  /** An absent file is a miss only while its folder is there: a disk that was unmounted has not lost its blobs. */
  async #has(digest: Digest): Promise<boolean> {
    const path = this.#path(digest);
    const stats = await statIfPresent(path);
    if (!stats) await stat(dirname(path));
    return stats?.size === digest.size;
  }

  /** What a crash left. A younger draft may be another process's. */
  async #sweepDrafts(): Promise<void> {
    for await (const { name } of await opendir(this.#drafts)) {
      const path = join(this.#drafts, name);
      const stats = await statIfPresent(path);
      if (stats?.isFile() && stats.mtimeMs < Date.now() - DAY) await rm(path, { force: true });
    }
  }

  #path(digest: Digest): string {
    return `${this.#objects}/${digest.hash.slice(0, 2)}/${digest.hash.slice(2)}${functionSuffix(digest)}`;
  }
}

async function statIfPresent(path: string): Promise<Stats | undefined> {
  try {
    return await stat(path);
  } catch (error) {
    if (hasErrno(error, 'ENOENT')) return undefined;
    throw error;
  }
}
