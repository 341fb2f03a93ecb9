import { splitIntoBatches } from '../../../lib/async/batches.ts';
import { Code, DataMismatchError, hasCode, KilnError } from '../../../lib/errors.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MiB } from '../../../lib/units.ts';
import { type Blob, verifyBlob, verifyStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import { type BlobStore, writeBlobs } from '../blob-store.ts';
import { readFromAny } from '../layers/read-from-any.ts';
import { parseObjectName } from '../object-names.ts';
import { type BuildGridEntry, type BuildGridIndex, BuildGridKind } from './buildgrid-tables.ts';
import type { IndexedStore } from './indexed-store.ts';

/** One query reads at most this many inline bytes. BuildGrid allows an inline blob of up to 1 GB. */
const MAX_READ_SIZE = 16 * MiB;
const MAX_EXAMPLES = 3;

/** An entry that Kiln's index lacks. */
interface WantedEntry extends BuildGridEntry {
  readonly digest: Digest;
}

/**
 * Brings each blob that BuildGrid's SQL index lists into Kiln's index, and accounts for those that it cannot. It
 * changes none of BuildGrid's tables, and can be run again.
 */
export class BuildGridImport {
  readonly counts = {
    /** The blobs that were found in the storage. */
    indexed: 0,
    /** The blobs that were copied from BuildGrid's tables. */
    imported: 0,
    /** The spliced blobs that were put together from their chunks, and stored whole. */
    joined: 0,
    /** The blobs that BuildGrid had lost already: the storage lacks them, or one of their chunks. */
    missing: 0,
    /** The entries that are damaged, or that Kiln does not understand. */
    unreadable: 0,
  };
  /** Describes the first few unreadable entries. */
  readonly examples: string[] = [];
  /** How many entries say that their blob is in the storage, and how many of those are not. */
  readonly external = { listed: 0, missing: 0 };
  readonly #indexes: readonly BuildGridIndex[];
  readonly #store: IndexedStore;
  readonly #withSpliced = new Set<BuildGridIndex>();

  constructor(indexes: readonly BuildGridIndex[], store: IndexedStore) {
    this.#indexes = indexes;
    this.#store = store;
  }

  /** Imports every blob but the spliced ones. */
  async importWholeBlobs(): Promise<void> {
    for (const index of this.#indexes) {
      for await (const page of index.listPages()) {
        const whole = page.filter((entry) => !isSpliced(entry));
        if (whole.length < page.length) this.#withSpliced.add(index);
        this.external.listed += whole.filter((entry) => entry.inlineSize === null && entry.size > 0).length;
        const wanted = await this.#findWanted(whole);
        await this.#importInline(
          index,
          wanted.filter(({ inlineSize }) => inlineSize !== null),
        );
        await this.#indexExternal(wanted.filter(({ inlineSize }) => inlineSize === null));
      }
    }
  }

  /**
   * Stores each spliced blob whole. Behind `!sharded-storage` its chunks are spread over several indexes, so
   * `chunkStores` are all of them, and each must have had its whole blobs imported.
   */
  async joinSplicedBlobs(chunkStores: readonly BlobStore[]): Promise<void> {
    for (const index of this.#withSpliced) {
      for await (const page of index.listPages()) {
        for (const entry of await this.#findWanted(page.filter(isSpliced))) await this.#join(index, entry, chunkStores);
      }
    }
  }

  /** Returns the entries that Kiln's index lacks, without renewing those that it has. */
  async #findWanted(entries: readonly BuildGridEntry[]): Promise<WantedEntry[]> {
    const parsed = entries.flatMap((entry) => {
      const digest = parseObjectName(`${entry.hash}_${entry.size}`);
      if (!digest) this.#noteUnreadable(entry, 'is not a digest that Kiln knows');
      // The empty blob always exists without being stored.
      return digest?.size ? [{ ...entry, digest }] : [];
    });
    if (parsed.length === 0) return [];
    const { reserved, tombstoned } = await this.#store.index.reserve(
      parsed.map(({ digest }) => digest),
      { renew: false },
    );
    const lacking = new Set([...reserved, ...tombstoned]);
    return parsed.filter(({ digest }) => lacking.has(digest));
  }

  async #importInline(index: BuildGridIndex, entries: readonly WantedEntry[]): Promise<void> {
    const getSize = ({ inlineSize }: WantedEntry): number => inlineSize ?? 0;
    const small = entries.filter((entry) => getSize(entry) <= MAX_READ_SIZE);
    for (const batch of splitIntoBatches(small, { maxCount: small.length, maxBytes: MAX_READ_SIZE, getSize })) {
      const bytes = await index.readInline(batch, 0, MAX_READ_SIZE);
      const blobs: Blob[] = [];
      for (const entry of batch) {
        const data = bytes.get(entry.key);
        const blob = data && tryOrError(() => verifyBlob(entry.digest, data));
        // A BuildGrid that is still running may have deleted the row.
        if (!blob) this.counts.missing++;
        else if (blob instanceof KilnError) this.#noteUnreadable(entry, 'has inline bytes that do not match it');
        else blobs.push(blob);
      }
      await writeBlobs(this.#store, blobs);
      this.counts.imported += blobs.length;
    }
    for (const entry of entries.filter((large) => getSize(large) > MAX_READ_SIZE)) {
      const isWritten = await this.#write(entry, async function* () {
        for (let offset = 0; offset < getSize(entry); offset += MAX_READ_SIZE) {
          yield* (await index.readInline([entry], offset, MAX_READ_SIZE)).values();
        }
      });
      if (isWritten) this.counts.imported++;
    }
  }

  async #indexExternal(entries: readonly WantedEntry[]): Promise<void> {
    const found = new Set(await this.#store.backfill(entries.map(({ digest }) => digest)));
    this.counts.indexed += found.size;
    for (const entry of entries.filter(({ digest }) => !found.has(digest))) {
      if (entry.kind === BuildGridKind.UNKNOWN || entry.kind === BuildGridKind.EXTERNAL) {
        this.counts.missing++;
        this.external.missing++;
      } else if (entry.kind === BuildGridKind.INLINED) {
        this.#noteUnreadable(entry, 'is said to be inline, but its bytes are not in index_blobs');
      } else {
        this.#noteUnreadable(entry, `is of the kind ${entry.kind}, which Kiln does not know`);
      }
    }
  }

  async #join(index: BuildGridIndex, entry: WantedEntry, chunkStores: readonly BlobStore[]): Promise<void> {
    const names = await index.readChunks(entry);
    const chunks = names?.flatMap((name) => parseObjectName(name.replace('/', '_')) ?? []);
    if (!chunks || chunks.length !== names?.length)
      return this.#noteUnreadable(entry, 'has no list of chunks that Kiln can read');
    const isWritten = await this.#write(entry, async function* () {
      for (const chunk of chunks) if (chunk.size > 0) yield* readFromAny(chunkStores, chunk);
    });
    if (isWritten) this.counts.joined++;
  }

  /** Streams a blob into the store. Returns false, and counts the blob, if its bytes are missing or wrong. */
  async #write(entry: WantedEntry, read: () => AsyncIterable<Uint8Array>): Promise<boolean> {
    try {
      await this.#store.write(verifyStream(entry.digest, read()));
      return true;
    } catch (error) {
      if (error instanceof DataMismatchError) this.#noteUnreadable(entry, 'has bytes that do not match it');
      else if (hasCode(error, Code.NOT_FOUND)) this.counts.missing++;
      else throw error;
      return false;
    }
  }

  #noteUnreadable({ hash, size }: BuildGridEntry, problem: string): void {
    if (this.counts.unreadable++ < MAX_EXAMPLES) this.examples.push(`${hash}/${size} ${problem}`);
  }
}

/** As in BuildGrid, inline bytes come before a list of chunks. */
function isSpliced({ kind, inlineSize }: BuildGridEntry): boolean {
  return kind === BuildGridKind.SPLICED && inlineSize === null;
}
