import { MiB } from '../lib/units.ts';
import type { Digest } from './digest.ts';
import type { CdcParams } from './fastcdc.ts';

/** Kiln transfers and stores a blob of at least this size as content-defined chunks. */
export const CHUNKING_THRESHOLD = 8 * MiB;

/** The SplitBlob and SpliceBlob operations of a store. They treat a large blob as a list of smaller blobs. */
export interface ChunkingSupport {
  /**
   * Returns the FastCDC parameters that a client must use for its chunks to match those already stored, or undefined
   * if chunking turns out to be unavailable, as when the store is a remote server that does not advertise it.
   */
  params(): Promise<CdcParams | undefined>;

  /** Returns the digests of a blob's chunks. Throws NOT_FOUND if the blob is missing or cannot be split. */
  split(digest: Digest, signal?: AbortSignal): Promise<Digest[]>;

  /** Verifies that `chunks` concatenate to `digest`, and stores that blob. Throws NOT_FOUND if a chunk is missing. */
  splice(digest: Digest, chunks: readonly Digest[], signal?: AbortSignal): Promise<void>;
}
