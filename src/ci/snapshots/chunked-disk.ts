import { closeSync, ftruncateSync, openSync, readSync, rmSync } from 'node:fs';
import { yieldIfDue } from '../../lib/async/yield.ts';
import { writeAtSync } from '../../lib/fs/files.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';
import {
  type ChunkedFile,
  readSnapshotChunks,
  SNAPSHOT_CHUNK_SIZE,
  type SnapshotChunk,
  storeSnapshotChunk,
  ZERO_CHUNK,
} from './chunks.ts';

/** A disk's contents at one moment, which later writes do not change. It is disposed of before its disk. */
export interface DiskCapture extends Disposable {
  /** Stores the chunks that have changed since the disk was last stored, and returns the whole chunk list. */
  store(store: SnapshotChunkStore): Promise<ChunkedFile>;
}

/**
 * A copy-on-write block device over a snapshot's disk or memory, which is stored as chunks in the CAS. It fetches
 * each chunk on first access. Fetched chunks and writes go to a private sparse file, so any number of disks can start
 * from one snapshot. The disk's size is a whole number of chunks.
 */
export class ChunkedDisk implements Disposable {
  readonly size: number;
  readonly #failure = new AbortController();
  /** Aborts with the first error. After that, the outcome of whatever ran on the disk cannot be trusted. */
  readonly failed: AbortSignal = this.#failure.signal;
  readonly #store: SnapshotChunkStore;
  readonly #path: string;
  readonly #fd: number;
  readonly #snapshotChunks: Map<number, SnapshotChunk>;
  readonly #loads = new Map<number, Promise<void>>();
  /** Maps the offset of each chunk that differs from `#snapshotChunks` to the number of its last write. */
  readonly #dirty = new Map<number, number>();
  #writeCount = 0;
  /** Each open capture has a function here, which is called with a chunk's offset before the chunk is written. */
  readonly #beforeWrite = new Set<(offset: number) => void>();

  constructor(store: SnapshotChunkStore, { size, chunks }: ChunkedFile, path: string) {
    this.size = size;
    this.#store = store;
    this.#path = path;
    this.#snapshotChunks = new Map(chunks.map((chunk) => [chunk.offset, chunk]));
    this.#fd = openSync(path, 'wx+', 0o600);
    ftruncateSync(this.#fd, size);
  }

  async read(offset: number, length: number): Promise<Buffer> {
    return this.#access(offset, length, () => readExactly(this.#fd, offset, length));
  }

  async write(offset: number, data: Uint8Array): Promise<void> {
    await this.#access(offset, data.length, (chunkOffsets) => {
      for (const start of chunkOffsets) {
        for (const preserve of this.#beforeWrite) preserve(start);
        this.#dirty.set(start, ++this.#writeCount);
      }
      writeAtSync(this.#fd, offset, data);
    });
  }

  /** Zeroes the chunks that lie wholly within a range, without fetching them. */
  async discard(offset: number, length: number): Promise<void> {
    const first = Math.ceil(offset / SNAPSHOT_CHUNK_SIZE) * SNAPSHOT_CHUNK_SIZE;
    for (let start = first; start + SNAPSHOT_CHUNK_SIZE <= offset + length; start += SNAPSHOT_CHUNK_SIZE) {
      if (!this.hasData(start)) continue;
      // Counting the chunk as loaded keeps `write` from fetching it.
      if (!this.#loads.has(start)) this.#loads.set(start, Promise.resolve());
      await this.write(start, ZERO_CHUNK);
      await yieldIfDue();
    }
  }

  /** Returns false if the chunk at `offset` is known to be all zeros. */
  hasData(offset: number): boolean {
    return this.#snapshotChunks.has(offset) || this.#dirty.has(offset);
  }

  /** Captures the disk at once. A chunk is copied aside only if it is written to before the capture has stored it. */
  capture(): DiskCapture {
    const chunks = new Map(this.#snapshotChunks);
    const changed = new Map(this.#dirty);
    const unread = new Set(changed.keys());
    const asidePath = `${this.#path}.capture`;
    const aside = openSync(asidePath, 'wx+', 0o600);
    rmSync(asidePath);
    const preserve = (offset: number): void => {
      if (unread.delete(offset)) writeAtSync(aside, offset, readExactly(this.#fd, offset, SNAPSHOT_CHUNK_SIZE));
    };
    this.#beforeWrite.add(preserve);
    return {
      store: async (store) => {
        for (const offset of changed.keys()) {
          this.failed.throwIfAborted();
          const data = readExactly(unread.delete(offset) ? this.#fd : aside, offset, SNAPSHOT_CHUNK_SIZE);
          const chunk = await storeSnapshotChunk(store, offset, data, chunks.get(offset));
          if (chunk) chunks.set(offset, chunk);
          else chunks.delete(offset);
        }
        // Only chunks that have reached the CAS may count as stored.
        await store.flush();
        for (const [offset, write] of changed) this.#markStored(offset, write, chunks.get(offset));
        return { size: this.size, chunks: [...chunks.values()] };
      },
      [Symbol.dispose]: () => {
        if (this.#beforeWrite.delete(preserve)) closeSync(aside);
      },
    };
  }

  fail(cause: unknown): void {
    this.#failure.abort(cause);
  }

  [Symbol.dispose](): void {
    this.fail(new Error('the disk is closed'));
    closeSync(this.#fd);
  }

  /** Loads the chunks that overlap a byte range, and then runs `operation`. Any error fails the disk permanently. */
  async #access<T>(offset: number, length: number, operation: (chunkOffsets: number[]) => T): Promise<T> {
    const chunkOffsets: number[] = [];
    for (let start = offset - (offset % SNAPSHOT_CHUNK_SIZE); start < offset + length; start += SNAPSHOT_CHUNK_SIZE)
      chunkOffsets.push(start);
    try {
      await Promise.all(chunkOffsets.map((start) => this.#load(start)));
      this.failed.throwIfAborted();
      return operation(chunkOffsets);
    } catch (error) {
      this.fail(error);
      throw error;
    }
  }

  #load(start: number): Promise<void> | undefined {
    const chunk = this.#snapshotChunks.get(start);
    if (chunk && !this.#loads.has(start)) this.#loads.set(start, this.#fetch(chunk));
    return this.#loads.get(start);
  }

  async #fetch(chunk: SnapshotChunk): Promise<void> {
    for await (const [{ offset }, data] of readSnapshotChunks(this.#store, [chunk]))
      if (!this.failed.aborted) writeAtSync(this.#fd, offset, data);
  }

  /** Records that `chunk` holds what was at `offset` after the write numbered `write`. No chunk means zeros. */
  #markStored(offset: number, write: number, chunk: SnapshotChunk | undefined): void {
    // A chunk that is clean by now has been stored by a later capture.
    if (!this.#dirty.has(offset)) return;
    if (this.#dirty.get(offset) === write) this.#dirty.delete(offset);
    if (chunk) this.#snapshotChunks.set(offset, chunk);
    else this.#snapshotChunks.delete(offset);
    // The local file has the chunk already, and perhaps later writes, so it must not be fetched.
    this.#loads.set(offset, Promise.resolve());
  }
}

function readExactly(fd: number, offset: number, length: number): Buffer {
  const data = Buffer.allocUnsafe(length);
  if (readSync(fd, data, 0, length, offset) !== length) throw new Error('a read went past the end of the disk');
  return data;
}
