import { randomBytes } from 'node:crypto';
import { pace } from '../../../../lib/async/pace.ts';
import { fileFootprint } from '../footprint.ts';
import type { Entry } from './entry.ts';
import { type Fingerprint, Fingerprinter, SEED_LENGTH } from './fingerprint.ts';
import { Shard } from './shard.ts';

/** Each shard grows, and is scanned, by itself. At 10 million values either takes about a millisecond. */
export const SHARD_COUNT = 256;

/** Says where each stored value is and when it was last used. It lives in memory, and lists only what is on disk. */
export class ValueIndex {
  readonly shards: readonly Shard[] = Array.from({ length: SHARD_COUNT }, () => new Shard());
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

  countIn(segment: number): number {
    return this.#countsBySegment.get(segment)?.count ?? 0;
  }

  fingerprint(key: Uint8Array, start = 0, end = key.length): Fingerprint {
    return this.#fingerprinter.fingerprint(key, start, end);
  }

  get(fingerprint: Fingerprint): Entry | undefined {
    return this.#shard(fingerprint).get(fingerprint);
  }

  /** Returns the entry that this one replaced. */
  set(fingerprint: Fingerprint, entry: Entry): Entry | undefined {
    const replaced = this.#shard(fingerprint).set(fingerprint, entry);
    this.#account(entry, 1);
    if (replaced) this.#account(replaced, -1);
    return replaced;
  }

  setUsedAt(fingerprint: Fingerprint, usedAt: number): void {
    this.#shard(fingerprint).setUsedAt(fingerprint, usedAt);
  }

  delete(fingerprint: Fingerprint): void {
    const deleted = this.#shard(fingerprint).delete(fingerprint);
    if (deleted) this.#account(deleted, -1);
  }

  /** Visits every entry, and lets other work run between shards. `visit` must not add or delete entries. */
  async scan(visit: (entry: Entry, fingerprint: Fingerprint) => void): Promise<void> {
    for (const shard of this.shards) {
      shard.forEach(visit);
      await pace();
    }
  }

  /** Deletes the entries of a segment that `matches` accepts. It scans the index, so it is only for damage. */
  async deleteIn(segment: number, matches: (entry: Entry) => boolean = () => true): Promise<void> {
    for (const shard of this.shards) {
      const found: Fingerprint[] = [];
      shard.forEach((entry, fingerprint) => {
        if (entry.segment === segment && matches(entry)) found.push(fingerprint);
      });
      for (const fingerprint of found) this.delete(fingerprint);
      await pace();
    }
  }

  #shard({ a }: Fingerprint): Shard {
    return this.shards[a & (SHARD_COUNT - 1)] as Shard;
  }

  #account({ segment, isFile, size }: Entry, sign: 1 | -1): void {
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
