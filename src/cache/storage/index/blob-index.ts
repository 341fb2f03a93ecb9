import { HOUR, MiB, SECOND } from '../../../lib/units.ts';
import type { Blob } from '../../../protocol/blob.ts';
import type { Digest, UnsizedDigest } from '../../../protocol/digest.ts';

/*
 * A blob's bytes in the underlying store (its object) and its index entry cannot be changed together atomically, so
 * each entry has a state:
 *
 *   (none) ─ reserve ─▶ writing ─ commit ─▶ present ─ tombstone ─▶ doomed ─ removeTombstones ─▶ (none)
 *
 * `doomed` is the stored name of the tombstone state, which means that a cleaner (a process that evicts blobs) is
 * deleting the object. Clients see only `present` entries. An upload waits while its blob has a tombstone; otherwise
 * the cleaner's delete could arrive after the upload and destroy it. An entry that stays `writing` or `doomed` for too
 * long was left by a crash, and another process may take it over.
 */

/**
 * A tombstone older than this was left by a cleaner that crashed. A live cleaner aborts its delete after half this
 * time.
 */
export const TOMBSTONE_TIMEOUT = 60 * SECOND;
/**
 * An entry that has been `writing` for this long was left by an upload that crashed, perhaps after storing its object.
 */
export const MAX_UPLOAD_TIME = 24 * HOUR;

/** An index may store a small blob's bytes itself (inline). Reads of a blob above this size do not look there. */
export const MAX_INLINE_BLOB_SIZE = 4 * MiB;

export interface BlobIndexEntry {
  readonly digest: Digest;
  /** When the blob was last accessed, in milliseconds since the Unix epoch. */
  readonly accessTime: number;
}

/** Selects a page of a listing. Each page starts from the last entry of the one before, so none costs more. */
export interface BlobIndexPage {
  readonly after?: BlobIndexEntry;
  readonly limit: number;
  /** An index may leave out the entries that are smaller than this. */
  readonly minSize?: number;
}

/** A place in the order of `listOldest`. */
export interface EvictionBoundary {
  readonly accessTime: number;
  readonly size: number;
}

export interface BlobIndexUsage {
  readonly bytes: number;
  readonly count: number;
}

/**
 * Records which blobs a store has, and when each was last accessed. Any number of processes may share an index. Callers
 * must pass distinct digests, in batches of bounded size.
 */
export interface BlobIndex {
  /** Returns the digests that are present, and updates their access times. */
  access(digests: readonly Digest[]): Promise<Digest[]>;

  /**
   * Starts uploads. The caller should write the `reserved` digests, and try the `tombstoned` ones again later. A digest
   * in neither list is already present, and its access time is updated unless `renew` is false.
   */
  reserve(
    digests: readonly Digest[],
    options?: { renew?: boolean },
  ): Promise<{ reserved: Digest[]; tombstoned: Digest[] }>;

  /** Marks reserved entries as present. Returns the digests whose reservation was lost to a cleaner. */
  commit(digests: readonly Digest[]): Promise<Digest[]>;

  /** Returns a page of the present entries that were last accessed before `before`, oldest first. */
  listOldest(before: number, page: BlobIndexPage): Promise<BlobIndexEntry[]>;

  /**
   * Tombstones the entries that are present and were last accessed before `before`. Returns the ones that it changed.
   */
  tombstone(digests: readonly Digest[], before: number): Promise<Digest[]>;

  /**
   * Finds up to `limit` abandoned entries, gives them new tombstones, and returns them. An entry is abandoned if its
   * upload or its deletion began long ago and never finished, as when the process crashed.
   */
  tombstoneAbandoned(limit: number): Promise<Digest[]>;

  /** Deletes tombstoned entries. The caller must have deleted their objects first. */
  removeTombstones(digests: readonly Digest[]): Promise<void>;

  /** Returns the total size and number of the present entries. */
  usage(): Promise<BlobIndexUsage>;

  /**
   * Finds the last entry that must be evicted, oldest first, to bring the usage down to `target`. Returns undefined if
   * none must. It is present if `usage` is too slow to call for each batch, and entries that have one access time must
   * then be listed by size.
   */
  findEvictionBoundary?(target: BlobIndexUsage): Promise<EvictionBoundary | undefined>;

  /** Looks up a present entry's size by its hash alone, if the index supports that. */
  readonly findSize?: (hash: UnsizedDigest) => Promise<number | undefined>;

  /** Present if the index can store small blobs' bytes itself. */
  readonly inline?: InlineBlobs;
}

/** Blobs whose bytes are stored in their index entries instead of the underlying store. */
export interface InlineBlobs {
  /** New blobs up to this size are stored inline. Larger ones may remain from a time when the setting was higher. */
  readonly maxSize: number;

  /** Commits reserved entries together with their bytes. Returns the digests whose reservation was lost. */
  commit(blobs: readonly Blob[]): Promise<Digest[]>;

  /** Returns each blob's bytes, unverified, or undefined if it is not stored inline. */
  get(digests: readonly Digest[]): Promise<(Uint8Array | undefined)[]>;
}
