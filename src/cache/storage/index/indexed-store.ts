import { inBatches, without, zip } from '../../../lib/async/batches.ts';
import { sleep } from '../../../lib/async/wakeup.ts';
import { concat } from '../../../lib/bytes.ts';
import type { Clock } from '../../../lib/clock.ts';
import { Code, hasCode, KilnError } from '../../../lib/errors.ts';
import { attempt } from '../../../lib/outcomes.ts';
import { MiB, SECOND } from '../../../lib/units.ts';
import { type Blob, type BlobStream, blobNotFound, verifyBlob } from '../../../protocol/blob.ts';
import { type Digest, formatDigest, uniqueDigests } from '../../../protocol/digest.ts';
import type { Backend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';
import { writeAll } from '../blob-store.ts';
import { type BlobIndex, DOOM_LEASE } from './blob-index.ts';

export interface IndexedStoreOptions {
  readonly index: BlobIndex;
  readonly store: Backend;
  /** How many digests go to the index in one call. */
  readonly windowSize: number;
  /** Looks in the store for a blob that the index lacks, and indexes it if it is there. */
  readonly fallbackOnGet: boolean;
  readonly clock: Clock;
}

/** No index holds a larger blob itself. */
const MAX_INLINE_SIZE = 4 * MiB;
const MAX_WRITE_TRIES = 8;
const DOOM_POLL = 50;
const LONGEST_DOOM_WAIT = DOOM_LEASE + 5 * SECOND;

/** A store with an index in front, which answers FindMissingBlobs alone and lets cleanup go by last use. */
export class IndexedStore implements Backend {
  readonly maxBlobSize: number;
  readonly sizeOf: Backend['sizeOf'];
  readonly index: BlobIndex;
  readonly #options: IndexedStoreOptions;

  constructor(options: IndexedStoreOptions) {
    this.maxBlobSize = options.store.maxBlobSize;
    this.sizeOf = options.index.sizeOf;
    this.index = options.index;
    this.#options = options;
  }

  async findMissing(digests: readonly Digest[]): Promise<Digest[]> {
    const present = new Set((await this.#inWindows(digests, (window) => this.index.use(window))).map(formatDigest));
    return digests.filter((digest) => !present.has(formatDigest(digest)));
  }

  async *read(digest: Digest, options: ReadOptions = {}): AsyncGenerator<Uint8Array> {
    if ((await this.#findUnreadable([digest], options.signal)).length > 0) throw blobNotFound(digest);
    const bytes = (await this.#readInline([digest])).get(digest);
    if (bytes) return yield bytes.subarray(options.range?.start, options.range?.end);
    try {
      yield* this.#options.store.read(digest, options);
    } catch (error) {
      if (hasCode(error, Code.NOT_FOUND)) await this.#dropLost([digest]);
      throw error;
    }
  }

  async readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    const present = without(digests, await this.#findUnreadable(digests, signal));
    const inline = await this.#readInline(present);
    const rest = present.filter((digest) => !inline.has(digest));
    const fetched = new Map(rest.length > 0 ? zip(rest, await this.#options.store.readMany(rest, signal)) : []);
    await this.#dropLost(rest.filter((digest) => !fetched.get(digest)));
    return digests.map((digest) => inline.get(digest) ?? fetched.get(digest));
  }

  async write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    const { digest } = blob;
    if (this.#goesInline(digest)) return writeAll(this, [verifyBlob(digest, await concat(blob.chunks))], signal);
    if ((await this.#reserve([digest], signal)).length === 0) return;
    await this.#options.store.write(blob, signal);
    if ((await this.index.commit([digest])).length > 0) throw cleanedMeanwhile(digest);
  }

  async writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    const byKey = new Map(blobs.map((blob) => [formatDigest(blob.digest), blob]));
    const failures = new Map<string, KilnError>();
    for (const window of inBatches(byKey.values(), { maxCount: this.#options.windowSize })) {
      for (const [digest, failure] of await this.#writeWindow(window, signal))
        failures.set(formatDigest(digest), failure);
    }
    return blobs.map(({ digest }) => failures.get(formatDigest(digest)));
  }

  async remove(digests: readonly Digest[]): Promise<void> {
    await this.#inWindows(digests, async (window) =>
      this.purge(await this.index.doom(window, Number.MAX_SAFE_INTEGER)),
    );
  }

  async *list(): AsyncGenerator<Digest> {
    const limit = this.#options.windowSize;
    for (let skip = 0, more = true; more; skip += limit) {
      const entries = await this.index.oldest(Number.MAX_SAFE_INTEGER, { skip, limit });
      yield* entries.map(({ digest }) => digest);
      more = entries.length > 0;
    }
  }

  /** Deletes the objects of entries that the caller has just doomed, and then the entries. Returns them. */
  async purge(doomed: Digest[]): Promise<Digest[]> {
    if (doomed.length === 0) return doomed;
    await this.#options.store.remove(doomed, AbortSignal.timeout(DOOM_LEASE / 2));
    await this.index.forget(doomed);
    return doomed;
  }

  /** Indexes those of `digests` that the store has and the index lacks. Returns them. */
  async adopt(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.#inWindows(digests, async (window) => {
      const { reserved } = await this.index.reserve(window, { renew: false });
      // Looked for only once they are reserved, when no cleaner can be deleting them.
      const found =
        reserved.length > 0 ? without(reserved, await this.#options.store.findMissing(reserved, signal)) : [];
      return without(found, await this.index.commit(found));
    });
  }

  /** What the store itself holds, indexed or not. */
  listStore(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.#options.store.list(signal);
  }

  /** Uploads of one blob share a reservation, which is lost if another ends first and a cleaner then takes the blob. */
  async #writeWindow(blobs: readonly Blob[], signal?: AbortSignal, tries = 1): Promise<[Digest, KilnError][]> {
    const reserved = new Set(
      await this.#reserve(
        blobs.map(({ digest }) => digest),
        signal,
      ),
    );
    const fresh = blobs.filter(({ digest }) => reserved.has(digest));
    const inline = fresh.filter(({ digest }) => this.#goesInline(digest));
    const stored = without(fresh, inline);
    const outcomes = stored.length > 0 ? zip(stored, await this.#options.store.writeMany(stored, signal)) : [];
    const written = outcomes.filter(([, failure]) => !failure).map(([{ digest }]) => digest);
    const lost = [
      ...(written.length > 0 ? await this.index.commit(written) : []),
      ...(inline.length > 0 ? ((await this.index.inline?.commit(inline)) ?? []) : []),
    ];
    const failures = outcomes.flatMap(([{ digest }, failure]): [Digest, KilnError][] =>
      failure ? [[digest, failure]] : [],
    );
    if (lost.length === 0 || tries === MAX_WRITE_TRIES)
      return [...failures, ...lost.map((digest): [Digest, KilnError] => [digest, cleanedMeanwhile(digest)])];
    const again = fresh.filter(({ digest }) => lost.includes(digest));
    return [...failures, ...(await this.#writeWindow(again, signal, tries + 1))];
  }

  /** Returns those that must be written, having waited for a cleaner to finish with any. */
  async #reserve(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const { clock } = this.#options;
    const deadline = clock.now() + LONGEST_DOOM_WAIT;
    const all: Digest[] = [];
    for (let waiting = digests; ; ) {
      const { reserved, doomed } = await this.index.reserve(waiting);
      all.push(...reserved);
      if (!doomed[0]) return all;
      if (clock.now() > deadline) throw cleanedMeanwhile(doomed[0]);
      await sleep(clock, DOOM_POLL, signal);
      signal?.throwIfAborted();
      waiting = doomed;
    }
  }

  async #findUnreadable(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    const missing = await this.findMissing(digests);
    if (missing.length === 0 || !this.#options.fallbackOnGet) return missing;
    await this.adopt(without(missing, await this.#options.store.findMissing(missing, signal)), signal);
    return this.findMissing(missing);
  }

  /** Bytes that fail their check are left out, and so count as lost. */
  async #readInline(digests: readonly Digest[]): Promise<Map<Digest, Uint8Array>> {
    const found = new Map<Digest, Uint8Array>();
    const { inline } = this.index;
    if (!inline) return found;
    const small = digests.filter(({ size }) => size <= MAX_INLINE_SIZE);
    for (const window of inBatches(small, { maxCount: this.#options.windowSize })) {
      for (const [digest, bytes] of zip(window, await inline.get(window))) {
        if (bytes && !(attempt(() => verifyBlob(digest, bytes)) instanceof KilnError)) found.set(digest, bytes);
      }
    }
    return found;
  }

  /** The store has lost these. Without their entries, clients are told to upload them again. */
  async #dropLost(digests: readonly Digest[]): Promise<void> {
    await this.#inWindows(digests, async (window) => {
      const doomed = await this.index.doom(window, Number.MAX_SAFE_INTEGER);
      await this.index.forget(doomed);
      // One may have been uploaded again since the store was asked.
      return this.adopt(doomed);
    });
  }

  #goesInline({ size }: Digest): boolean {
    return size <= (this.index.inline?.maxSize ?? 0) && size > 0;
  }

  async #inWindows(digests: readonly Digest[], step: (window: Digest[]) => Promise<Digest[]>): Promise<Digest[]> {
    const results: Digest[][] = [];
    for (const window of inBatches(uniqueDigests(digests), { maxCount: this.#options.windowSize }))
      results.push(await step(window));
    return results.flat();
  }
}

function cleanedMeanwhile(digest: Digest): KilnError {
  return new KilnError(Code.UNAVAILABLE, `blob ${formatDigest(digest)} was being cleaned up; send it again`);
}
