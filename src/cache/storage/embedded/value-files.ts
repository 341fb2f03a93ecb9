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

/** A large file is written in runs of this size. */
const WRITE_SIZE = 4 * CHECKSUM_BLOCK_SIZE;
const SYNC_INTERVAL_BYTES = 16 * WRITE_SIZE;
const SUBDIRECTORIES = Array.from({ length: 256 }, (_, number) => number.toString(16).padStart(2, '0'));
const FILE_NAME_PATTERN = /^((?:[0-9a-f]{2})+)-([0-9a-f]{20})$/;

/** The disk space of a store's directories and markers, before it holds anything. */
export const EMPTY_STORE_BYTES = (SUBDIRECTORIES.length + 8) * DISK_BLOCK_SIZE;

export interface ValueFileName {
  readonly key: Buffer;
  readonly id: string;
}

export interface ValueFileUpload extends ValueFileName {
  readonly expectedSize: number;
  readonly chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>;
  /** Is called before each write, with the disk space that it will take. */
  readonly reserveSpace: (bytes: number) => Promise<void>;
}

/**
 * Keeps large values as plain files. A file's name has its key, by which a sweep looks it up, and a random id. So it is
 * written in place, is invisible until the log names it, and no upload can race an eviction for its name.
 */
export class ValueFiles {
  readonly #root: string;

  constructor(root: string) {
    this.#root = root;
  }

  async createDirectories(): Promise<void> {
    // The asynchronous form reports a full disk as ENOENT.
    for (const name of SUBDIRECTORIES) mkdirSync(join(this.#root, name), { recursive: true });
    await syncDirectory(this.#root);
  }

  path({ key, id }: ValueFileName): string {
    return `${this.#root}/${id.slice(-2)}/${key.toString('hex')}-${id}`;
  }

  /** Resolves when the file is on disk. After a failure the caller removes it. */
  async write(upload: ValueFileUpload): Promise<FileValue> {
    const { id, key, expectedSize, chunks, reserveSpace } = upload;
    const path = this.path(upload);
    await using file = await open(path, 'wx');
    const checksummer = new BlockChecksummer(key);
    let size = 0;
    let unsynced = 0;
    let writing = Promise.resolve();
    let syncing = Promise.resolve();
    // The disk works while the next bytes are received and hashed, so that little is left to sync at the end.
    for await (const { pieces, length } of groupChunks(
      chunks,
      expectedSize > 4 * WRITE_SIZE ? WRITE_SIZE : CHECKSUM_BLOCK_SIZE,
    )) {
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
