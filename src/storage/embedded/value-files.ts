import { type FileHandle, mkdir, open, opendir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { forEachConcurrently } from '../../core/batches.ts';
import { inRuns } from '../../core/bytes.ts';
import { hasErrno } from '../../core/errors.ts';
import { syncFolder, writePieces } from '../../core/files.ts';
import { awaitedLater } from '../../core/outcomes.ts';
import { KiB } from '../../core/units.ts';
import { BLOCK_SIZE, Checksummer } from './checksums.ts';
import { ID_PATTERN } from './entry.ts';

const DISK_BLOCK = 4 * KiB;
/** What a large file is written in. */
const RUN_SIZE = 4 * BLOCK_SIZE;
const SYNC_INTERVAL = 16 * RUN_SIZE;
const NAME_BYTES = 64;
const SHARDS = Array.from({ length: 256 }, (_, shard) => shard.toString(16).padStart(2, '0'));

/** What the folders take before they hold anything. */
export const FOLDER_BYTES = (SHARDS.length + 2) * DISK_BLOCK;

export interface FileDraft {
  readonly id: string;
  readonly key: Buffer;
  readonly expectedSize: number;
  readonly chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  /** Called before each write with the disk space that it will take. */
  readonly makeRoom: (bytes: number) => Promise<void>;
}

export interface WrittenFile {
  readonly size: number;
  readonly fileBytes: number;
  readonly checksums: Buffer;
}

/**
 * Large values, a plain file each. A file is named by its id and not its hash, so it is written in place, is invisible
 * until the catalog lists it, and no upload can race an eviction for its name.
 */
export class ValueFiles {
  readonly #root: string;

  private constructor(root: string) {
    this.#root = root;
  }

  static async open(root: string): Promise<ValueFiles> {
    await forEachConcurrently(SHARDS, 8, async (shard) => void (await mkdir(join(root, shard), { recursive: true })));
    await syncFolder(root);
    return new ValueFiles(root);
  }

  /** Resolves when the file is on disk. After a failure the caller removes it. */
  async write({ id, key, expectedSize, chunks, makeRoom }: FileDraft): Promise<WrittenFile> {
    const path = this.#path(id);
    await using file = await open(path, 'wx');
    const sums = new Checksummer(key);
    let [size, unsynced] = [0, 0];
    let [writing, syncing] = [Promise.resolve(), Promise.resolve()];
    // The disk works while the next bytes are received and hashed, so that little is left to sync at the end.
    for await (const { pieces, length } of inRuns(chunks, expectedSize > 4 * RUN_SIZE ? RUN_SIZE : BLOCK_SIZE)) {
      await makeRoom(wholeBlocks(size + length) - wholeBlocks(size));
      for (const piece of pieces) sums.add(piece);
      await writing;
      if (unsynced >= SYNC_INTERVAL) [syncing, unsynced] = [awaitedLater(syncing.then(() => file.datasync())), 0];
      writing = awaitedLater(writePieces(file, pieces));
      size += length;
      unsynced += length;
    }
    await Promise.all([writing, syncing]);
    await Promise.all([file.datasync(), syncFolder(dirname(path))]);
    // Some file systems count a file's blocks only a while after they are written.
    const fileBytes = Math.max((await file.stat()).blocks * 512, wholeBlocks(size)) + NAME_BYTES;
    return { size, fileBytes, checksums: sums.finish() };
  }

  /** Undefined if there is no such file. */
  async open(id: string): Promise<FileHandle | undefined> {
    try {
      return await open(this.#path(id), 'r');
    } catch (error) {
      if (hasErrno(error, 'ENOENT')) return undefined;
      throw error;
    }
  }

  remove(ids: readonly string[]): Promise<void> {
    return forEachConcurrently(ids, 2, (id) => rm(this.#path(id), { force: true }));
  }

  async *ids(): AsyncGenerator<string> {
    for (const shard of SHARDS) {
      for await (const { name } of await opendir(join(this.#root, shard), { bufferSize: 256 })) {
        if (ID_PATTERN.test(name)) yield name;
      }
    }
  }

  #path(id: string): string {
    return `${this.#root}/${id.slice(-2)}/${id}`;
  }
}

function wholeBlocks(bytes: number): number {
  return Math.ceil(bytes / DISK_BLOCK) * DISK_BLOCK;
}
