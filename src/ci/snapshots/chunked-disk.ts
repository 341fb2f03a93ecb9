import { closeSync, ftruncateSync, openSync, readSync } from 'node:fs';
import { writeAtSync } from '../../lib/fs/files.ts';
import type { ChunkStore } from './chunk-store.ts';
import { CHUNK_SIZE, type Chunk, type ChunkedFile, readChunks, storeChunk } from './chunks.ts';

/**
 * A disk that starts as a snapshot's, and fetches each chunk when it is first touched. Changes go to a sparse file of its
 * own, so any number may start from one snapshot. Its size is a whole number of chunks.
 */
export class ChunkedDisk implements Disposable {
  readonly size: number;
  readonly #failing = new AbortController();
  /** Aborts with the first failure. What ran on a disk that has failed cannot be trusted, whatever it said. */
  readonly failed: AbortSignal = this.#failing.signal;
  readonly #store: ChunkStore;
  readonly #fd: number;
  readonly #original: ReadonlyMap<number, Chunk>;
  readonly #loads = new Map<number, Promise<void>>();
  readonly #changed = new Set<number>();

  constructor(store: ChunkStore, { size, chunks }: ChunkedFile, path: string) {
    this.size = size;
    this.#store = store;
    this.#original = new Map(chunks.map((chunk) => [chunk.offset, chunk]));
    this.#fd = openSync(path, 'wx+', 0o600);
    ftruncateSync(this.#fd, size);
  }

  async read(offset: number, length: number): Promise<Buffer> {
    return this.#access(offset, length, () => this.#readHere(offset, length));
  }

  async write(offset: number, data: Uint8Array): Promise<void> {
    await this.#access(offset, data.length, (starts) => {
      for (const start of starts) this.#changed.add(start);
      writeAtSync(this.#fd, offset, data);
    });
  }

  /** Stores the chunks that have changed. Nothing may write meanwhile. */
  async save(): Promise<ChunkedFile> {
    const chunks = [...this.#original.values()].filter(({ offset }) => !this.#changed.has(offset));
    for (const offset of this.#changed) {
      const chunk = await storeChunk(
        this.#store,
        offset,
        this.#readHere(offset, CHUNK_SIZE),
        this.#original.get(offset),
      );
      if (chunk) chunks.push(chunk);
    }
    return { size: this.size, chunks };
  }

  fail(cause: unknown): void {
    this.#failing.abort(cause);
  }

  [Symbol.dispose](): void {
    this.fail(new Error('the disk is closed'));
    closeSync(this.#fd);
  }

  async #access<T>(offset: number, length: number, step: (starts: number[]) => T): Promise<T> {
    const starts: number[] = [];
    for (let start = offset - (offset % CHUNK_SIZE); start < offset + length; start += CHUNK_SIZE) starts.push(start);
    try {
      await Promise.all(starts.map((start) => this.#load(start)));
      this.failed.throwIfAborted();
      return step(starts);
    } catch (error) {
      this.fail(error);
      throw error;
    }
  }

  #load(start: number): Promise<void> | undefined {
    const chunk = this.#original.get(start);
    if (chunk && !this.#loads.has(start)) this.#loads.set(start, this.#fetch(chunk));
    return this.#loads.get(start);
  }

  async #fetch(chunk: Chunk): Promise<void> {
    for await (const [{ offset }, data] of readChunks(this.#store, [chunk]))
      if (!this.failed.aborted) writeAtSync(this.#fd, offset, data);
  }

  #readHere(offset: number, length: number): Buffer {
    const data = Buffer.allocUnsafe(length);
    if (readSync(this.#fd, data, 0, length, offset) !== length) throw new Error('a read went past the end of the disk');
    return data;
  }
}
