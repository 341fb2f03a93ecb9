import { forEachConcurrently } from '../../../../lib/async/batches.ts';
import { KilnError } from '../../../../lib/errors.ts';
import { isDamage } from '../checksums.ts';
import { decodeFileValue } from '../file-value.ts';
import type { ValueEntry } from '../index/entry.ts';
import type { KeyFingerprint } from '../index/fingerprint.ts';
import type { ValueIndex } from '../index/value-index.ts';
import { KeyKind, readKeySize } from '../keys.ts';
import type { LogReader } from '../log/log-reader.ts';
import { entryRecordLength, LogRecordType, type ParsedLogRecord } from '../log/record.ts';
import type { AccessClock } from './access-clock.ts';
import type { AccessJournal } from './access-journal.ts';
import type { LookupResult } from './engine.ts';

export interface EngineReaderDeps {
  readonly index: ValueIndex;
  readonly reader: LogReader;
  readonly accessClock: AccessClock;
  readonly journal: AccessJournal;
  readonly onDamagedRecord: (key: Buffer, entry: ValueEntry, problem: string) => void;
}

const MAX_CONCURRENT_DISK_READS = 8;

/** The reading side of the engine: it finds values in the index, renews them, and reads their records. */
export class EngineReader {
  readonly #deps: EngineReaderDeps;

  constructor(deps: EngineReaderDeps) {
    this.#deps = deps;
  }

  /** All keys are hashed before any is looked up, so that the processor can wait for several slots of the index at once. */
  hasBlobs(packedKeys: Buffer): boolean[] {
    const { index, accessClock } = this.#deps;
    const now = accessClock.now();
    const fingerprints: KeyFingerprint[] = [];
    const sizes: number[] = [];
    for (let at = 0; at < packedKeys.length; ) {
      const end = at + 1 + (packedKeys[at] as number);
      fingerprints.push(index.fingerprint(packedKeys, at + 1, end));
      sizes.push(readKeySize(packedKeys, end));
      at = end;
    }
    return fingerprints.map((fingerprint, i) => this.#touch(fingerprint, sizes[i], now) !== undefined);
  }

  /** Returns a promise only if some record has to come from the disk. */
  get(keys: readonly Buffer[]): LookupResult[] | Promise<LookupResult[]> {
    const now = this.#deps.accessClock.now();
    const entries = keys.map((key) => this.access(key, now));
    // One buffer for all the records costs the garbage collector far less than one for each.
    let offset = entries.reduce((sum, entry) => sum + (entry ? entryRecordLength(entry) : 0), 0);
    const buffer = Buffer.allocUnsafe(offset);
    const uncached: number[] = [];
    const values = entries.map((entry, i): LookupResult => {
      if (!entry) return undefined;
      const key = keys[i] as Buffer;
      offset -= entryRecordLength(entry);
      try {
        const record = this.#deps.reader.readIfCached(entry, buffer, offset);
        if (!record) uncached.push(i);
        return record && extractValue(record, key);
      } catch (error) {
        return this.#handleFailure(key, entry, error);
      }
    });
    if (uncached.length === 0) return values;
    return forEachConcurrently(uncached, MAX_CONCURRENT_DISK_READS, async (i) => {
      const key = keys[i] as Buffer;
      values[i] = await this.readRecord(key).then((found) => found && extractValue(found.record, key), KilnError.from);
    }).then(() => values);
  }

  /** Returns a key's entry, and counts that as a use. */
  access(key: Buffer, now: number): ValueEntry | undefined {
    return this.#touch(this.#deps.index.fingerprint(key), key[0] === KeyKind.BLOB ? readKeySize(key) : undefined, now);
  }

  /** Reads the record that the index has for a key, whose size may differ. That counts as no use. */
  async readRecord(key: Buffer): Promise<{ entry: ValueEntry; record: ParsedLogRecord } | undefined> {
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
  #touch(fingerprint: KeyFingerprint, blobSize: number | undefined, now: number): ValueEntry | undefined {
    const { index, journal } = this.#deps;
    const entry = index.get(fingerprint);
    if (!entry || (blobSize !== undefined && entry.size !== blobSize)) return undefined;
    if (entry.accessTime < now) {
      index.setAccessTime(fingerprint, now);
      journal.add(fingerprint, now);
    }
    return entry;
  }

  /** A damaged value is a miss. Any other failure may pass, and costs the value nothing. */
  #handleFailure(key: Buffer, entry: ValueEntry, error: unknown): KilnError | undefined {
    if (!isDamage(error)) return KilnError.from(error);
    this.#deps.onDamagedRecord(key, entry, error.message);
    return undefined;
  }
}

/** The index goes by fingerprints, so only the record can show that a value has this very key. */
function extractValue(record: ParsedLogRecord, key: Buffer): LookupResult {
  if (!record.key.equals(key)) return undefined;
  return record.type === LogRecordType.FILE ? decodeFileValue(record.body) : record.body;
}
