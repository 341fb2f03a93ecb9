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
  /** A coarse clock, so that the access time of a popular value changes at most once a tick. */
  readonly accessClock: AccessClock;
  /** Writes access times to the store's log, so that the LRU order survives a crash. */
  readonly journal: AccessJournal;
  readonly onDamagedRecord: (key: Buffer, entry: ValueEntry, problem: string) => void;
}

const MAX_CONCURRENT_DISK_READS = 8;

/** The engine's read path: it looks values up in the index, updates their access times, and reads their records. */
export class EngineReader {
  readonly #deps: EngineReaderDeps;

  constructor(deps: EngineReaderDeps) {
    this.#deps = deps;
  }

  /**
   * Returns whether each blob is stored. In `packedKeys`, each key follows a byte that holds its length. All keys are
   * hashed into fingerprints first, so that the index probes run in a tight loop in which CPU cache misses can overlap.
   */
  hasBlobs(packedKeys: Buffer, renew: boolean): boolean[] {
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
    if (!renew) return fingerprints.map((fingerprint, i) => index.get(fingerprint)?.size === sizes[i]);
    return fingerprints.map((fingerprint, i) => this.#touch(fingerprint, sizes[i], now) !== undefined);
  }

  /**
   * Returns each key's value, undefined for a miss, or the error of its read. It returns synchronously unless a record
   * has to be read in the thread pool.
   */
  get(keys: readonly Buffer[]): LookupResult[] | Promise<LookupResult[]> {
    const now = this.#deps.accessClock.now();
    const entries = keys.map((key) => this.access(key, now));
    // All records share one buffer, which is cheaper to allocate and collect than one each. It is filled from its end.
    let offset = entries.reduce((sum, entry) => sum + (entry ? entryRecordLength(entry) : 0), 0);
    const buffer = Buffer.allocUnsafe(offset);
    const uncached: number[] = [];
    const values = entries.map((entry, i): LookupResult => {
      if (!entry) return undefined;
      const key = keys[i] as Buffer;
      offset -= entryRecordLength(entry);
      try {
        // This returns nothing if recent reads missed the OS's page cache, since a synchronous read could then block.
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

  /** Returns a key's entry, and updates its access time. */
  access(key: Buffer, now: number): ValueEntry | undefined {
    const blobSize = key[0] === KeyKind.BLOB ? readKeySize(key) : undefined;
    return this.#touch(this.#deps.index.fingerprint(key), blobSize, now);
  }

  /** The earlier time is not journaled, so a crash before the next checkpoint restores the later one. */
  backdate(key: Buffer, idleMs: number): void {
    const { index, accessClock } = this.#deps;
    const fingerprint = index.fingerprint(key);
    const entry = index.get(fingerprint);
    const time = Math.max(0, accessClock.fromIdleTime(idleMs));
    if (entry && entry.accessTime > time) index.setAccessTime(fingerprint, time);
  }

  /**
   * Reads a key's record without updating its access time. The index ignores the digest size in a blob's or manifest's
   * key, so the record's key may have another size than `key`.
   */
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

  /**
   * Looks up an entry and updates its access time. A blob's fingerprint omits its size, so `blobSize` is compared here.
   */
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

  /** Reports a damaged record and treats it as a miss. Any other error may be temporary, so the value is kept. */
  #handleFailure(key: Buffer, entry: ValueEntry, error: unknown): KilnError | undefined {
    if (!isDamage(error)) return KilnError.from(error);
    this.#deps.onDamagedRecord(key, entry, error.message);
    return undefined;
  }
}

/** Compares the record's full key, because the index holds only fingerprints. */
function extractValue(record: ParsedLogRecord, key: Buffer): LookupResult {
  if (!record.key.equals(key)) return undefined;
  // A FILE record refers to a value that is stored in a file of its own. Any other record holds the value itself.
  return record.type === LogRecordType.FILE ? decodeFileValue(record.body) : record.body;
}
