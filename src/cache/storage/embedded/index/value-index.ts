import { randomBytes } from 'node:crypto';
import { yieldIfDue } from '../../../../lib/async/yield.ts';
import { fileFootprint } from '../footprint.ts';
import type { ValueEntry } from './entry.ts';
import { Fingerprinter, type KeyFingerprint, SEED_LENGTH } from './fingerprint.ts';
import { IndexShard } from './shard.ts';

/** Each shard grows, and is scanned, by itself. At 10 million values either takes about a millisecond. */
export const SHARD_COUNT = 256;

/** Says where each stored value is and when it was last used. It lives in memory, and lists only what is on disk. */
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

  /** The disk space of the values that have files of their own. */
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

  /** Returns the entry that this one replaced. */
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

  /** Visits every entry, and lets other work run between shards. `visit` must not add or delete entries. */
  async scan(visit: (entry: ValueEntry, fingerprint: KeyFingerprint) => void): Promise<void> {
    for (const shard of this.shards) {
      shard.forEach(visit);
      await yieldIfDue();
    }
  }

  /** Deletes the entries of a segment that `matches` accepts. It scans the index, so it is only for damage. */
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
