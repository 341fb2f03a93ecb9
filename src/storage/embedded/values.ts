import type { Counter } from 'prom-client';
import { forEachConcurrently, inBatches } from '../../core/batches.ts';
import type { ByteRange } from '../../core/blob.ts';
import { concat } from '../../core/bytes.ts';
import { KilnError } from '../../core/errors.ts';
import { attempt } from '../../core/outcomes.ts';
import { KiB } from '../../core/units.ts';
import type { Telemetry } from '../../telemetry/telemetry.ts';
import type { Catalog, NewEntry } from './catalog.ts';
import { readChecked } from './checked-reads.ts';
import { CHECKSUM_SIZE, DamageError, seal, unseal } from './checksums.ts';
import { storedSize } from './contents.ts';
import { type Entry, formatId } from './entry.ts';
import type { Space } from './space.ts';
import type { ValueFiles } from './value-files.ts';

export interface KeyValue {
  readonly key: Buffer;
  readonly data: Uint8Array;
}

export interface ValuesParts {
  catalog: Catalog;
  files: ValueFiles;
  space: Space;
  /** From `Catalog.beginRun`. */
  run: number;
  telemetry: Telemetry;
}

/** Up to here a value shares a commit with its neighbours, which beats a file and two syncs of its own. */
export const SMALL_VALUE = 32 * KiB;

/** An entry's rows in three tables, on pages that are two-thirds full. */
const ENTRY_OVERHEAD = 300;
const SMALL_BATCH = { maxCount: 2000, maxBytes: 1024 * KiB, sizeOf: ({ data }: KeyValue) => data.length };
const FILES_AT_ONCE = 8;
const READS_AT_ONCE = 4;
const MAX_UNSAVED_USES = 20_000;

/** Thrown by a streamed read of a value that is not there, or that turns out to be damaged. */
export class AbsentError extends Error {}

/** Reads and writes values by key: small ones inside the catalog, large ones as files. */
export class Values {
  readonly #parts: ValuesParts;
  readonly #damaged: Counter;
  #lastId = 0;

  constructor(parts: ValuesParts) {
    this.#parts = parts;
    this.#damaged = parts.telemetry.metrics.counter({
      name: 'kiln_store_damaged_total',
      help: 'Values that were found damaged or lost on disk, and were removed.',
    });
  }

  /** Those of `items` whose keys are not stored. For the others that counts as a use, like every read. */
  async lacking<Item>(items: readonly Item[], keyOf: (item: Item) => Buffer): Promise<Item[]> {
    const { catalog } = this.#parts;
    const look = (): Item[] => {
      catalog.refresh();
      return items.filter((item) => !catalog.touch(keyOf(item)));
    };
    const found = look();
    if (!catalog.hasUrgentUses) return this.keepUp().then(() => found);
    await catalog.saveUses(true).catch(() => {});
    return look();
  }

  async remove(key: Buffer): Promise<void> {
    this.#parts.catalog.refresh();
    const entry = this.#parts.catalog.use(key);
    if (!entry) return;
    await this.#parts.catalog.remove(key, entry.id);
    if (entry.fileBytes > 0) await this.#removeFiles([entry.id]);
  }

  /** Awaited after many look-ups, it keeps the uses that wait to be saved within a bound. */
  async keepUp(): Promise<void> {
    const { catalog } = this.#parts;
    // Reads go on when the disk is full. The periodic save reports that.
    if (catalog.unsavedUses >= MAX_UNSAVED_USES) await catalog.saveUses().catch(() => {});
  }

  async get(key: Buffer): Promise<Uint8Array | undefined> {
    const [value] = await this.getMany([key]);
    if (value instanceof KilnError) throw value;
    return value;
  }

  /** Small values are read at once, with no promise each. */
  async getMany(keys: readonly Buffer[]): Promise<(Uint8Array | undefined | KilnError)[]> {
    const { catalog } = this.#parts;
    catalog.refresh();
    const others: [place: number, key: Buffer][] = [];
    const values = keys.map((key, place): Uint8Array | undefined | KilnError => {
      const entry = catalog.use(key);
      const small = entry?.fileBytes === 0 ? attempt(() => this.#readSmall(key, entry)) : undefined;
      if (small instanceof Uint8Array) return small;
      return void (entry && others.push([place, key]));
    });
    if (others.length === 0) return values;
    await forEachConcurrently(others, READS_AT_ONCE, async ([place, key]) => {
      values[place] = await concat(this.read(key)).catch((error) =>
        error instanceof AbsentError ? undefined : KilnError.from(error),
      );
    });
    return values;
  }

  async *read(key: Buffer, range?: ByteRange): AsyncGenerator<Uint8Array> {
    this.#parts.catalog.refresh();
    const entry = this.#parts.catalog.use(key);
    if (!entry) throw new AbsentError();
    try {
      if (entry.fileBytes === 0) yield this.#readSmall(key, entry).subarray(range?.start, range?.end);
      else yield* this.#readFile(key, entry, range);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      await this.#discard(key, entry, error);
      throw new AbsentError();
    }
  }

  /** Returns the failures, by value; the rest are on disk. */
  async putMany(values: readonly KeyValue[]): Promise<Map<KeyValue, KilnError>> {
    const failures = new Map<KeyValue, KilnError>();
    const fail = (failed: readonly KeyValue[], error: unknown): void => {
      const failure = KilnError.from(error);
      for (const value of failed) failures.set(value, failure);
    };
    const forFiles = values.filter(({ data }) => data.length > SMALL_VALUE);
    const small = values.filter(({ data }) => data.length <= SMALL_VALUE);
    await forEachConcurrently(inBatches(small, SMALL_BATCH), 4, async (batch) => {
      try {
        if (!(await this.#putInIndex(batch))) forFiles.push(...batch);
      } catch (error) {
        fail(batch, error);
      }
    });
    await forEachConcurrently(forFiles, FILES_AT_ONCE, (value) =>
      this.putFile(value.key, value.data.length, [value.data]).catch((error) => fail([value], error)),
    );
    return failures;
  }

  async put(key: Buffer, data: Uint8Array): Promise<void> {
    const [failure] = (await this.putMany([{ key, data }])).values();
    if (failure) throw failure;
  }

  async putFile(key: Buffer, size: number, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): Promise<void> {
    const { files, space } = this.#parts;
    using claim = space.claimForFile(size);
    const id = this.#nextId();
    try {
      const { checksums, ...sizes } = await files.write({ id, key, expectedSize: size, chunks, makeRoom: claim.grow });
      await this.#insert([{ key, id, contents: checksums, ...sizes }]);
    } catch (error) {
      await this.#removeFiles([id]);
      throw error;
    }
  }

  async #putInIndex(batch: readonly KeyValue[]): Promise<boolean> {
    const bytes = batch.reduce((sum, { data }) => sum + storedSize(CHECKSUM_SIZE + data.length) + ENTRY_OVERHEAD, 0);
    using claim = await this.#parts.space.claimInIndex(bytes);
    if (!claim) return false;
    await this.#insert(
      batch.map(({ key, data }) => ({
        key,
        id: this.#nextId(),
        size: data.length,
        fileBytes: 0,
        contents: seal(key, data),
      })),
    );
    return true;
  }

  async #insert(entries: readonly NewEntry[]): Promise<void> {
    const replaced = await this.#parts.catalog.insert(entries);
    await this.#removeFiles(replaced.filter(({ fileBytes }) => fileBytes > 0).map(({ id }) => id));
  }

  #readSmall(key: Buffer, entry: Entry): Buffer {
    return unseal(key, this.#contents(entry));
  }

  async *#readFile(key: Buffer, entry: Entry, range?: ByteRange): AsyncGenerator<Uint8Array> {
    const checksums = this.#contents(entry);
    await using file = await this.#parts.files.open(entry.id);
    if (file)
      return yield* readChecked(file, { key, size: entry.size, checksums }, range ?? { start: 0, end: entry.size });
    this.#parts.catalog.refresh();
    if (this.#parts.catalog.use(key)?.id === entry.id) throw new DamageError('its file is gone');
    // It was evicted or replaced while the file was being opened.
    yield* this.read(key, range);
  }

  #contents(entry: Entry): Buffer {
    const contents = this.#parts.catalog.contents(entry.id);
    if (!contents) throw new DamageError('its contents are gone');
    return contents;
  }

  async #discard(key: Buffer, entry: Entry, damage: DamageError): Promise<void> {
    const { catalog, telemetry } = this.#parts;
    this.#damaged.inc();
    telemetry.log.error({ key: key.toString('hex'), id: entry.id }, `removing a damaged value: ${damage.message}`);
    await catalog.remove(key, entry.id);
    if (entry.fileBytes > 0) await this.#removeFiles([entry.id]);
  }

  /** The catalog no longer lists these, so a failure costs only space, until the next start sweeps them up. */
  async #removeFiles(ids: readonly string[]): Promise<void> {
    if (ids.length === 0) return;
    const { files, telemetry } = this.#parts;
    await files.remove(ids).catch((error) => telemetry.log.warn({ err: error }, 'cannot remove a file of the store'));
  }

  #nextId(): string {
    return formatId(this.#parts.run, ++this.#lastId);
  }
}
