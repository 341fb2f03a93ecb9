import { MiB } from '../lib/units.ts';
import type { Digest } from './digest.ts';
import type { CdcParams } from './fastcdc.ts';

/** From this size on, Kiln moves and keeps a blob as chunks. */
export const CHUNKING_THRESHOLD = 8 * MiB;

/** Large blobs as lists of chunks, which are blobs themselves. */
export interface ChunkingSupport {
  /** How to cut a blob so that its chunks are shared. Nothing if the store turns out not to do this. */
  params(): Promise<CdcParams | undefined>;

  /** Throws NOT_FOUND if the blob is not stored, or cannot be had as chunks. */
  split(digest: Digest, signal?: AbortSignal): Promise<Digest[]>;

  /** Stores the blob that these make up, once that is checked. Throws NOT_FOUND if one is not stored. */
  splice(digest: Digest, chunks: readonly Digest[], signal?: AbortSignal): Promise<void>;
}
