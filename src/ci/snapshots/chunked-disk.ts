import { closeSync, ftruncateSync, openSync, readSync } from 'node:fs';
import { writeAtSync } from '../../lib/fs/files.ts';
import type { SnapshotChunkStore } from './chunk-store.ts';
import {
  type ChunkedFile,
  readSnapshotChunks,
  SNAPSHOT_CHUNK_SIZE,
  type SnapshotChunk,
  storeSnapshotChunk,
} from './chunks.ts';

/**
 * A copy-on-write block device over the disk of a container snapshot, which is stored as chunks in the CAS. It fetches
 * each chunk on first access. Fetched chunks and writes go to a private sparse file, so any number of disks can start
 * from one snapshot. The disk's size is a whole number of chunks.
 */
export class ChunkedDisk implements Disposable {
  readonly size: number;
  readonly #failure = new AbortController();
  /** Aborts with the first error. After that, the outcome of whatever ran on the disk cannot be trusted. */
  readonly failed: AbortSignal = this.#failure.signal;
  readonly #store: SnapshotChunkStore;
  readonly #fd: number;
  readonly #snapshotChunks: ReadonlyMap<number, SnapshotChunk>;
  readonly #loads = new Map<number, Promise<void>>();
  readonly #dirtyOffsets = new Set<number>();

  constructor(store: SnapshotChunkStore, { size, chunks }: ChunkedFile, path: string) {
    this.size = size;
    this.#store = store;
    this.#snapshotChunks = new Map(chunks.map((chunk) => [chunk.offset, chunk]));
    this.#fd = openSync(path, 'wx+', 0o600);
    ftruncateSync(this.#fd, size);
  }

  async read(offset: number, length: number): Promise<Buffer> {
    return this.#access(offset, length, () => this.#readLocal(offset, length));
  }

  async write(offset: number, data: Uint8Array): Promise<void> {
    await this.#access(offset, data.length, (chunkOffsets) => {
      for (const start of chunkOffsets) this.#dirtyOffsets.add(start);
      writeAtSync(this.#fd, offset, data);
    });
  }

  /** Stores the chunks that have changed, and returns the disk's new chunk list. No write may happen meanwhile. */
  async save(): Promise<ChunkedFile> {
    const chunks = [...this.#snapshotChunks.values()].filter(({ offset }) => !this.#dirtyOffsets.has(offset));
    for (const offset of this.#dirtyOffsets) {
      const chunk = await storeSnapshotChunk(
        this.#store,
        offset,
        this.#readLocal(offset, SNAPSHOT_CHUNK_SIZE),
        this.#snapshotChunks.get(offset),
      );
      if (chunk) chunks.push(chunk);
    }
    return { size: this.size, chunks };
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

  #readLocal(offset: number, length: number): Buffer {
    const data = Buffer.allocUnsafe(length);
    if (readSync(this.#fd, data, 0, length, offset) !== length) throw new Error('a read went past the end of the disk');
    return data;
  }
}
