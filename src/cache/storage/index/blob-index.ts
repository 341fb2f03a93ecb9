import { HOUR, SECOND } from '../../../lib/units.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { Digest, UnsizedDigest } from '../../../protocol/digest.ts';

/*
 * A store cannot change an object and its index entry in one step, so an entry has a state:
 *
 *   (none) ── reserve ──▶ writing ── commit ──▶ present ── doom ──▶ doomed ── forget ──▶ (none)
 *
 * Only `present` is seen by clients. An upload waits while its blob is doomed, or the cleaner's delete could land after
 * it. Whoever finds a state too old takes it for a crash, and takes it over.
 */

/** A cleaner has this long to delete what it doomed. It gives up at half of that. */
export const TOMBSTONE_TIMEOUT = 60 * SECOND;
/** An entry that has been `writing` for this long belongs to an upload that died, perhaps after storing its object. */
export const MAX_UPLOAD_TIME = 24 * HOUR;

export interface BlobIndexEntry {
  readonly digest: Digest;
  readonly accessTime: number;
}

export interface BlobIndexUsage {
  readonly bytes: number;
  readonly count: number;
}

/** Which blobs a store has, and when each was last used. Calls take distinct digests, a bounded number at a time. */
export interface BlobIndex {
  /** Returns those that are present, and counts that as a use. */
  access(digests: readonly Digest[]): Promise<Digest[]>;

  /** Begins uploads. A digest that is in neither list is present already, and with `renew` that is a use. */
  reserve(
    digests: readonly Digest[],
    options?: { renew?: boolean },
  ): Promise<{ reserved: Digest[]; tombstoned: Digest[] }>;

  /** Ends uploads. Returns those whose reservation was lost meanwhile. */
  commit(digests: readonly Digest[]): Promise<Digest[]>;

  /** Present entries last used before `before`, the oldest first, leaving out the first `skip`. */
  listOldest(before: number, page: { skip: number; limit: number }): Promise<BlobIndexEntry[]>;

  /** Claims those that are still present and unused since `before`. Returns the ones that this call got. */
  tombstone(digests: readonly Digest[], before: number): Promise<Digest[]>;

  /** Claims what crashed cleaners and uploads left. */
  tombstoneAbandoned(limit: number): Promise<Digest[]>;

  /** Drops doomed entries, once their objects are gone. */
  removeTombstones(digests: readonly Digest[]): Promise<void>;

  /** Of the present entries. */
  usage(): Promise<BlobIndexUsage>;

  /** For an index that can find a present entry by its hash alone. */
  readonly findSize?: (hash: UnsizedDigest) => Promise<number | undefined>;

  /** For an index that can hold small blobs itself. */
  readonly inline?: InlineBlobs;
}

export interface InlineBlobs {
  /** New blobs up to this size go in the index. Larger ones may be there from when it was higher. */
  readonly maxSize: number;

  /** Commits reserved entries with their bytes. Returns those whose reservation was lost. */
  commit(blobs: readonly Blob[]): Promise<Digest[]>;

  get(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]>;
}
