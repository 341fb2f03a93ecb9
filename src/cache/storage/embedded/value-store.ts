import { type BatchLimits, forEachConcurrently, splitIntoBatches } from '../../../lib/async/batches.ts';
import { mapBatchesYielding } from '../../../lib/async/yield.ts';
import { concatChunks } from '../../../lib/bytes.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { MiB } from '../../../lib/units.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { isDamage } from './checksums.ts';
import { type KeyValue, type LookupResult, MAX_INLINE_SIZE, type StoreEngine } from './engine/engine.ts';
import type { FileValue } from './file-value.ts';
import { KeyKind, packBlobKeys } from './keys.ts';
import type { ValueFiles } from './value-files.ts';
import { readVerifiedRange } from './verified-reads.ts';

/* The engine does not yield within a call, so long lists are split into batches to keep the event loop responsive. */
const LOOKUPS_PER_BATCH = 2000;
const READS_PER_BATCH = 250;
const WRITE_BATCH: BatchLimits<KeyValue> = { maxCount: 500, maxBytes: MiB, getSize: ({ data }) => data.length };

const MAX_CONCURRENT_WRITE_BATCHES = 4;
const MAX_CONCURRENT_FILE_READS = 4;

export interface ValueReadOptions extends ReadOptions {
  /** Creates the error to throw if the value is missing or turns out to be damaged. */
  readonly notFound?: () => KilnError;
}

/**
 * Reads and writes values of any size by key. The engine, which owns the store's index and log, stores small values
 * inline in the log. This class reads and writes large values' files itself, and the engine only records them.
 */
export class ValueStore {
  readonly #engine: StoreEngine;
  readonly #files: ValueFiles;

  constructor(engine: StoreEngine, files: ValueFiles) {
    this.#engine = engine;
    this.#files = files;
  }

  /** Returns whether each blob is stored. Like every read, this counts as an access, unless `renew` is false. */
  hasBlobs(digests: readonly Digest[], renew = true): Promise<boolean[]> {
    return mapBatchesYielding(digests, LOOKUPS_PER_BATCH, (batch) => this.#engine.hasBlobs(packBlobKeys(batch), renew));
  }

  /** Returns undefined if the value is missing. */
  async get(key: Buffer): Promise<Uint8Array | undefined> {
    const [found] = await this.#engine.get([key]);
    const value = isFile(found) ? await this.#readWhole(key, found) : found;
    if (value instanceof KilnError) throw value;
    return value;
  }

  getMany<Item>(items: readonly Item[], toKey: (item: Item) => Buffer): Promise<ReadOutcome[]> {
    return mapBatchesYielding(items, READS_PER_BATCH, async (batch) => {
      const keys = batch.map(toKey);
      const values = await this.#engine.get(keys);
      if (values.some(isFile)) {
        await forEachConcurrently(values.entries(), MAX_CONCURRENT_FILE_READS, async ([index, found]) => {
          if (isFile(found)) values[index] = await this.#readWhole(keys[index] as Buffer, found);
        });
      }
      return values as ReadOutcome[];
    });
  }

  async *read(key: Buffer, options: ValueReadOptions = {}): AsyncGenerator<Uint8Array> {
    const { range, signal, notFound = valueNotFound } = options;
    const [found] = await this.#engine.get([key]);
    signal?.throwIfAborted();
    if (!found) throw notFound();
    if (found instanceof KilnError) throw found;
    if (isFile(found)) return yield* this.#readFile(key, found, options);
    const data = range && range.end - range.start < found.length ? found.subarray(range.start, range.end) : found;
    if (data.length > 0) yield data;
  }

  async put(key: Buffer, data: Uint8Array): Promise<void> {
    const [failure] = await this.putMany([{ key, data }]);
    if (failure) throw failure;
  }

  async putMany(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    const batches = [...splitIntoBatches(values, WRITE_BATCH)];
    if (batches.length === 1) return this.#putBatch(values);
    const outcomes: WriteOutcome[][] = [];
    await forEachConcurrently(batches.entries(), MAX_CONCURRENT_WRITE_BATCHES, async ([index, batch]) => {
      outcomes[index] = await this.#putBatch(batch);
    });
    return outcomes.flat();
  }

  /** Stores a large value in its own file. Space is reserved as the chunks arrive, which may evict other values. */
  async putFile(key: Buffer, size: number, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<void> {
    const engine = this.#engine;
    const id = await engine.beginFile(key, size);
    try {
      const reserveSpace = (bytes: number): Promise<void> => engine.growFile(id, bytes);
      await engine.commitFile(await this.#files.write({ key, id, expectedSize: size, chunks, reserveSpace }));
    } catch (error) {
      // If the file cannot be removed now, the next start finds that it is not in the index, and removes it.
      await engine.abandonFile(id).catch(() => {});
      throw error;
    }
  }

  remove(key: Buffer): Promise<void> {
    return this.#engine.remove(key);
  }

  backdate(key: Buffer, idleMs: number): Promise<void> {
    return this.#engine.backdate(key, idleMs);
  }

  /** Reads a file that a scan has found, which does not count as an access. Returns undefined if it has gone. */
  async readScannedFile(key: Buffer, file: FileValue): Promise<Uint8Array | undefined> {
    const value = await this.#readWhole(key, file);
    if (value instanceof KilnError) throw value;
    return value;
  }

  #putBatch(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    return values.every(isInline) ? this.#engine.put(values) : this.#putMixed(values);
  }

  /** Writes inline values and files concurrently. A batch's size limit allows only a few files. */
  async #putMixed(values: readonly KeyValue[]): Promise<WriteOutcome[]> {
    const [inline, inFiles] = await Promise.all([
      this.#engine.put(values.filter(isInline)),
      Promise.all(values.filter((value) => !isInline(value)).map((value) => this.#putLarge(value))),
    ]);
    // Merge the two lists of outcomes back into the order of `values`.
    return values.map((value) => (isInline(value) ? inline : inFiles).shift());
  }

  /** Writes a value to a file. Like the engine's `put`, it skips a blob that is already stored. */
  async #putLarge({ key, data }: KeyValue): Promise<WriteOutcome> {
    try {
      const [stored] = key[0] === KeyKind.BLOB ? await this.#engine.get([key]) : [];
      if (!isFile(stored)) await this.putFile(key, data.length, [data]);
      return undefined;
    } catch (error) {
      return KilnError.from(error);
    }
  }

  #readWhole(key: Buffer, value: FileValue): Promise<ReadOutcome> {
    return concatChunks(this.#readFile(key, value, {})).catch((error) =>
      hasCode(error, Code.NOT_FOUND) ? undefined : KilnError.from(error),
    );
  }

  async *#readFile(key: Buffer, value: FileValue, options: ValueReadOptions): AsyncGenerator<Uint8Array> {
    const { id, size, checksums } = value;
    const { range = { start: 0, end: size }, signal, notFound = valueNotFound } = options;
    try {
      await using file = await this.#files.open({ key, id });
      if (!file) {
        if (await this.#engine.discardFile(key, id, 'its file is missing')) throw notFound();
        // `discardFile` returned false, so the value was evicted or replaced while its file was being opened.
        return yield* this.read(key, options);
      }
      for await (const block of readVerifiedRange(file, { key, size, checksums }, range)) {
        signal?.throwIfAborted();
        yield block;
      }
    } catch (error) {
      if (!isDamage(error)) throw KilnError.from(error);
      await this.#engine.discardFile(key, id, error.message);
      throw notFound();
    }
  }
}

function valueNotFound(): KilnError {
  return new KilnError(Code.NOT_FOUND, 'the value is not in the store');
}

function isInline({ data }: KeyValue): boolean {
  return data.length <= MAX_INLINE_SIZE;
}

function isFile(found: LookupResult): found is FileValue {
  return found !== undefined && !(found instanceof Uint8Array) && !(found instanceof KilnError);
}
