import { randomBytes } from 'node:crypto';
import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { fileFootprint } from '../footprint.ts';
import type { ValueEntry } from './entry.ts';
import { Fingerprinter, type KeyFingerprint, SEED_LENGTH } from './fingerprint.ts';
import { IndexShard } from './shard.ts';

/** Shards grow and are scanned one at a time, which keeps each pause of the event loop short. */
export const SHARD_COUNT = 256;

/**
 * The in-memory index: each stored value's log position and access time, by its fingerprint (a 96-bit hash of its key).
 * It lists only values that are on disk.
 */
export class ValueIndex {
  readonly shards: readonly IndexShard[] = Array.from({ length: SHARD_COUNT }, () => new IndexShard());
  readonly #fingerprinter: Fingerprinter;
  readonly #countsBySegment = new Map<number, { count: number }>();
  #count = 0;
  #fileBytes = 0;

  constructor(seed: Buffer = randomBytes(SEED_LENGTH)) {
    this.#fingerprinter = new Fingerprinter(seed);
  }

  get seed(): Buffer {
    return this.#fingerprinter.seed;
  }

  get count(): number {
    return this.#count;
  }

  /** The disk space of the values that are stored in their own files. */
  get fileBytes(): number {
    return this.#fileBytes;
  }

  countInSegment(segment: number): number {
    return this.#countsBySegment.get(segment)?.count ?? 0;
  }

  fingerprint(key: Uint8Array, start = 0, end = key.length): KeyFingerprint {
    return this.#fingerprinter.fingerprint(key, start, end);
  }

  get(fingerprint: KeyFingerprint): ValueEntry | undefined {
    return this.#shard(fingerprint).get(fingerprint);
  }

  /** Inserts or replaces an entry, and returns the one that it replaced. */
  set(fingerprint: KeyFingerprint, entry: ValueEntry): ValueEntry | undefined {
    const replaced = this.#shard(fingerprint).set(fingerprint, entry);
    this.#updateTotals(entry, 1);
    if (replaced) this.#updateTotals(replaced, -1);
    return replaced;
  }

  setAccessTime(fingerprint: KeyFingerprint, accessTime: number): void {
    this.#shard(fingerprint).setAccessTime(fingerprint, accessTime);
  }

  delete(fingerprint: KeyFingerprint): void {
    const deleted = this.#shard(fingerprint).delete(fingerprint);
    if (deleted) this.#updateTotals(deleted, -1);
  }

  /** Visits every entry, yielding to the event loop between shards. `visit` must not add or delete entries. */
  async scan(visit: (entry: ValueEntry, fingerprint: KeyFingerprint) => void): Promise<void> {
    for (const shard of this.shards) {
      shard.forEach(visit);
      await yieldIfDue();
    }
  }

  /** Deletes a segment's entries that `matches` accepts. It scans the whole index, so it is used only after damage. */
  async deleteInSegment(segment: number, matches: (entry: ValueEntry) => boolean = () => true): Promise<void> {
    for (const shard of this.shards) {
      const found: KeyFingerprint[] = [];
      shard.forEach((entry, fingerprint) => {
        if (entry.segment === segment && matches(entry)) found.push(fingerprint);
      });
      for (const fingerprint of found) this.delete(fingerprint);
      await yieldIfDue();
    }
  }

  /** Picks a shard by the low bits of `a`, the first of the fingerprint's three 32-bit words. */
  #shard({ a }: KeyFingerprint): IndexShard {
    return this.shards[a & (SHARD_COUNT - 1)] as IndexShard;
  }

  #updateTotals({ segment, isFile, size }: ValueEntry, sign: 1 | -1): void {
    this.#count += sign;
    if (isFile) this.#fileBytes += sign * fileFootprint(size);
    const inSegment = this.#countsBySegment.get(segment);
    if (!inSegment) {
      this.#countsBySegment.set(segment, { count: 1 });
      return;
    }
    inSegment.count += sign;
    if (inSegment.count === 0) this.#countsBySegment.delete(segment);
  }
}
