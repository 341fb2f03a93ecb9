import { mkdirSync } from 'node:fs';
import { type FileHandle, open, opendir, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { groupChunks } from '../../../lib/bytes.ts';
import { hasErrno } from '../../../lib/errors.ts';
import { syncDirectory, writePieces } from '../../../lib/fs/files.ts';
import { markHandled } from '../../../lib/results.ts';
import { BlockChecksummer, CHECKSUM_BLOCK_SIZE } from './checksums.ts';
import type { FileValue } from './file-value.ts';
import { DISK_BLOCK_SIZE, fileFootprint } from './footprint.ts';

/** A large file is written this many bytes at a time. */
const WRITE_SIZE = 4 * CHECKSUM_BLOCK_SIZE;
const SYNC_INTERVAL_BYTES = 16 * WRITE_SIZE;
const SUBDIRECTORIES = Array.from({ length: 256 }, (_, number) => number.toString(16).padStart(2, '0'));
/** A file is named `KEY-ID`, both in hexadecimal. */
const FILE_NAME_PATTERN = /^((?:[0-9a-f]{2})+)-([0-9a-f]{20})$/;

/**
 * The disk space that an empty store takes: a block for each subdirectory, and 8 for its other directories and files.
 */
export const EMPTY_STORE_BYTES = (SUBDIRECTORIES.length + 8) * DISK_BLOCK_SIZE;

export interface ValueFileName {
  readonly key: Buffer;
  readonly id: string;
}

export interface ValueFileUpload extends ValueFileName {
  readonly expectedSize: number;
  readonly chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  /** Called before each write, with the disk space that the write will take. */
  readonly reserveSpace: (bytes: number) => Promise<void>;
}

/**
 * Stores large values as plain files, named by their key and a random id. The key lets the search for orphaned files
 * look each file up in the index. The id makes the name unique, so a file can be written in place and an upload cannot
 * race an eviction for the name. A file is invisible until a log record refers to it.
 */
export class ValueFiles {
  readonly #root: string;

  constructor(root: string) {
    this.#root = root;
  }

  async createDirectories(): Promise<void> {
    // This uses `mkdirSync` because the asynchronous version reports a full disk as ENOENT.
    for (const name of SUBDIRECTORIES) mkdirSync(join(this.#root, name), { recursive: true });
    await syncDirectory(this.#root);
  }

  path({ key, id }: ValueFileName): string {
    return `${this.#root}/${id.slice(-2)}/${key.toString('hex')}-${id}`;
  }

  /** Writes and syncs a new file. If that fails, the caller must remove the file. */
  async write(upload: ValueFileUpload): Promise<FileValue> {
    const { id, key, expectedSize, chunks, reserveSpace } = upload;
    const path = this.path(upload);
    await using file = await open(path, 'wx');
    const checksummer = new BlockChecksummer(key);
    let size = 0;
    let unsynced = 0;
    let writing = Promise.resolve();
    let syncing = Promise.resolve();
    const writeSize = expectedSize > 4 * WRITE_SIZE ? WRITE_SIZE : CHECKSUM_BLOCK_SIZE;
    // Writes and periodic syncs overlap with receiving and hashing the next bytes, so little is left to sync at the
    // end.
    for await (const { pieces, length } of groupChunks(chunks, writeSize)) {
      await reserveSpace(fileFootprint(size + length) - fileFootprint(size));
      for (const piece of pieces) checksummer.add(piece);
      await writing;
      if (unsynced >= SYNC_INTERVAL_BYTES) {
        syncing = markHandled(syncing.then(() => file.datasync()));
        unsynced = 0;
      }
      writing = markHandled(writePieces(file, pieces));
      size += length;
      unsynced += length;
    }
    await Promise.all([writing, syncing]);
    await Promise.all([file.datasync(), syncDirectory(dirname(path))]);
    return { id, size, checksums: checksummer.finish() };
  }

  /** Returns undefined if there is no such file. */
  async open(name: ValueFileName): Promise<FileHandle | undefined> {
    try {
      return await open(this.path(name), 'r');
    } catch (error) {
      if (hasErrno(error, 'ENOENT')) return undefined;
      throw error;
    }
  }

  remove(name: ValueFileName): Promise<void> {
    return rm(this.path(name), { force: true });
  }

  async *list(): AsyncGenerator<ValueFileName> {
    for (const subdirectory of SUBDIRECTORIES) {
      for await (const { name } of await opendir(join(this.#root, subdirectory), { bufferSize: 256 })) {
        const [, key, id] = FILE_NAME_PATTERN.exec(name) ?? [];
        if (key && id) yield { key: Buffer.from(key, 'hex'), id };
      }
    }
  }
}
