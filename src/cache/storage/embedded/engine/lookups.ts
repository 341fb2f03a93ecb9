import { forEachConcurrently } from '../../../../lib/async/batches.ts';
import { KilnError } from '../../../../lib/errors.ts';
import { isDamage } from '../checksums.ts';
import { decodeFileValue } from '../file-value.ts';
import type { Entry } from '../index/entry.ts';
import type { Fingerprint } from '../index/fingerprint.ts';
import type { ValueIndex } from '../index/value-index.ts';
import { Kind, sizeInKey } from '../keys.ts';
import type { LogReader } from '../log/log-reader.ts';
import { entryRecordLength, type ParsedRecord, RecordType } from '../log/record.ts';
import type { Lookup } from './engine.ts';
import type { UseClock } from './use-clock.ts';
import type { UseJournal } from './use-journal.ts';

export interface LookupsDeps {
  readonly index: ValueIndex;
  readonly reader: LogReader;
  readonly useClock: UseClock;
  readonly journal: UseJournal;
  readonly onDamagedRecord: (key: Buffer, entry: Entry, problem: string) => void;
}

const BACKGROUND_READS_AT_ONCE = 8;

/** The reading side of the engine: it finds values in the index, renews them, and reads their records. */
export class Lookups {
  readonly #deps: LookupsDeps;

  constructor(deps: LookupsDeps) {
    this.#deps = deps;
  }

  /** All keys are hashed before any is looked up, so that the processor can wait for several slots of the index at once. */
  hasBlobs(packedKeys: Buffer): boolean[] {
    const { index, useClock } = this.#deps;
    const now = useClock.now();
    const fingerprints: Fingerprint[] = [];
    const sizes: number[] = [];
    for (let at = 0; at < packedKeys.length; ) {
      const end = at + 1 + (packedKeys[at] as number);
      fingerprints.push(index.fingerprint(packedKeys, at + 1, end));
      sizes.push(sizeInKey(packedKeys, end));
      at = end;
    }
    return fingerprints.map((fingerprint, place) => this.#renew(fingerprint, sizes[place], now) !== undefined);
  }

  /** Returns a promise only if some record has to come from the disk. */
  get(keys: readonly Buffer[]): Lookup[] | Promise<Lookup[]> {
    const now = this.#deps.useClock.now();
    const entries = keys.map((key) => this.use(key, now));
    // One buffer for all the records costs the garbage collector far less than one for each.
    let unused = entries.reduce((sum, entry) => sum + (entry ? entryRecordLength(entry) : 0), 0);
    const buffer = Buffer.allocUnsafe(unused);
    const uncached: number[] = [];
    const values = entries.map((entry, place): Lookup => {
      if (!entry) return undefined;
      const key = keys[place] as Buffer;
      unused -= entryRecordLength(entry);
      try {
        const record = this.#deps.reader.readIfCached(entry, buffer, unused);
        if (!record) uncached.push(place);
        return record && extractValue(record, key);
      } catch (error) {
        return this.#handleFailure(key, entry, error);
      }
    });
    if (uncached.length === 0) return values;
    return forEachConcurrently(uncached, BACKGROUND_READS_AT_ONCE, async (place) => {
      const key = keys[place] as Buffer;
      values[place] = await this.readRecord(key).then(
        (found) => found && extractValue(found.record, key),
        KilnError.from,
      );
    }).then(() => values);
  }

  /** Returns a key's entry, and counts that as a use. */
  use(key: Buffer, now: number): Entry | undefined {
    return this.#renew(this.#deps.index.fingerprint(key), key[0] === Kind.BLOB ? sizeInKey(key) : undefined, now);
  }

  /** Reads the record that the index has for a key, whose size may differ. That counts as no use. */
  async readRecord(key: Buffer): Promise<{ entry: Entry; record: ParsedRecord } | undefined> {
    const { index, reader } = this.#deps;
    const entry = index.get(index.fingerprint(key));
    if (!entry) return undefined;
    try {
      return { entry, record: await reader.readInBackground(entry) };
    } catch (error) {
      const failure = this.#handleFailure(key, entry, error);
      if (failure) throw failure;
      return undefined;
    }
  }

  /** A blob's fingerprint leaves out its size, so the entry must have `blobSize` if that is given. */
  #renew(fingerprint: Fingerprint, blobSize: number | undefined, now: number): Entry | undefined {
    const { index, journal } = this.#deps;
    const entry = index.get(fingerprint);
    if (!entry || (blobSize !== undefined && entry.size !== blobSize)) return undefined;
    if (entry.usedAt < now) {
      index.setUsedAt(fingerprint, now);
      journal.add(fingerprint, now);
    }
    return entry;
  }

  /** A damaged value is a miss. Any other failure may pass, and costs the value nothing. */
  #handleFailure(key: Buffer, entry: Entry, error: unknown): KilnError | undefined {
    if (!isDamage(error)) return KilnError.from(error);
    this.#deps.onDamagedRecord(key, entry, error.message);
    return undefined;
  }
}

/** The index goes by fingerprints, so only the record can show that a value has this very key. */
function extractValue(record: ParsedRecord, key: Buffer): Lookup {
  if (!record.key.equals(key)) return undefined;
  return record.type === RecordType.FILE ? decodeFileValue(record.body) : record.body;
}
