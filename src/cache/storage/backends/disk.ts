import { randomUUID } from 'node:crypto';
import type { Stats } from 'node:fs';
import { mkdir, open, opendir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { forEachConcurrently } from '../../../lib/async/batches.ts';
import { Code, errorMessage, hasErrno, KilnError } from '../../../lib/errors.ts';
import { readFileChunks, syncDirectory, writeFully } from '../../../lib/fs/files.ts';
import { DAY } from '../../../lib/units.ts';
import type { BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { formatFunctionSuffix, parseObjectName } from '../object-names.ts';
import {
  findMissingOneByOne,
  MAX_CONCURRENT_OBJECT_CALLS,
  type ObjectChunks,
  type ObjectDriver,
} from './object-store.ts';

const SUBDIRECTORIES = Array.from({ length: 256 }, (_, prefix) => prefix.toString(16).padStart(2, '0'));

export function locateDiskDirectories(root: string): { objectsDir: string; tempDir: string } {
  return { objectsDir: join(root, 'cas', 'objects'), tempDir: join(root, 'tmp') };
}

/**
 * Stores each blob as a file, in BuildGrid's layout. A file is written under `tmp/`, synced and renamed into place, so
 * any number of processes may share the directory.
 */
export class DiskDriver implements ObjectDriver {
  readonly maxBlobSize = Number.POSITIVE_INFINITY;
  readonly #objectsDir: string;
  readonly #tempDir: string;

  private constructor(root: string) {
    const { objectsDir, tempDir } = locateDiskDirectories(root);
    this.#objectsDir = objectsDir;
    this.#tempDir = tempDir;
  }

  static async open(root: string): Promise<DiskDriver> {
    const disk = new DiskDriver(root);
    try {
      for (const directory of [disk.#objectsDir, disk.#tempDir]) await mkdir(directory, { recursive: true });
      await forEachConcurrently(SUBDIRECTORIES, 8, async (prefix) => {
        await mkdir(join(disk.#objectsDir, prefix), { recursive: true });
      });
      for (const directory of [disk.#objectsDir, dirname(disk.#objectsDir), root]) await syncDirectory(directory);
      await disk.#removeStaleTempFiles();
    } catch (error) {
      throw new KilnError(Code.FAILED_PRECONDITION, `cannot use the !disk-storage ${root}: ${errorMessage(error)}`);
    }
    return disk;
  }

  findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    return findMissingOneByOne(digests, (digest) => this.#has(digest));
  }

  async open(digest: Digest): Promise<ObjectChunks | undefined> {
    return (await this.#has(digest)) ? readFileChunks(this.#path(digest), digest.size) : undefined;
  }

  async write({ digest, chunks }: BlobStream): Promise<void> {
    const tempPath = join(this.#tempDir, randomUUID());
    const path = this.#path(digest);
    try {
      await using file = await open(tempPath, 'wx');
      for await (const chunk of chunks) await writeFully(file, chunk);
      await file.datasync();
      await rename(tempPath, path);
    } catch (error) {
      await rm(tempPath, { force: true });
      throw error;
    }
    await syncDirectory(dirname(path));
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return forEachConcurrently(digests, MAX_CONCURRENT_OBJECT_CALLS, async (digest) => {
      signal?.throwIfAborted();
      // File names do not include the size. Check it, or a digest with the wrong size would delete the real blob.
      if (await this.#has(digest)) await rm(this.#path(digest), { force: true });
    });
  }

  async *list(): AsyncGenerator<Digest> {
    for (const prefix of SUBDIRECTORIES) {
      for await (const { name } of await opendir(join(this.#objectsDir, prefix))) {
        const size = (await statIfPresent(join(this.#objectsDir, prefix, name)))?.size;
        // A file's name has no size. Insert it before any digest function suffix, to get `HASH_SIZE[.FUNCTION]`.
        const objectName = `${prefix}${name}`.replace(/^[^.]*/, (hash) => `${hash}_${size}`);
        const digest = parseObjectName(objectName);
        if (digest) yield digest;
      }
    }
  }

  /** Throws if the file's directory is missing too, so that an unmounted disk is an error instead of a miss. */
  async #has(digest: Digest): Promise<boolean> {
    const path = this.#path(digest);
    const stats = await statIfPresent(path);
    if (!stats) await stat(dirname(path));
    return stats?.size === digest.size;
  }

  /** Removes temporary files that a crash left behind. One that is under a day old may belong to another process. */
  async #removeStaleTempFiles(): Promise<void> {
    for await (const { name } of await opendir(this.#tempDir)) {
      const path = join(this.#tempDir, name);
      const stats = await statIfPresent(path);
      if (stats?.isFile() && stats.mtimeMs < Date.now() - DAY) await rm(path, { force: true });
    }
  }

  #path(digest: Digest): string {
    return `${this.#objectsDir}/${digest.hash.slice(0, 2)}/${digest.hash.slice(2)}${formatFunctionSuffix(digest)}`;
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
