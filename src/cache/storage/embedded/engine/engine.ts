import type { KilnError } from '../../../../lib/errors.ts';
import { KiB } from '../../../../lib/units.ts';
import type { WriteOutcome } from '../../blob-store.ts';
import type { FileValue } from '../file-value.ts';

/**
 * A value up to this size is stored in the log, where it shares an fsync with others. A file needs two of its own.
 */
export const MAX_INLINE_SIZE = 128 * KiB;

export interface KeyValue {
  readonly key: Buffer;
  readonly data: Uint8Array;
}

/** A small value's bytes, a large value's file, undefined if the key has no value, or the read error. */
export type LookupResult = Uint8Array | FileValue | undefined | KilnError;

export interface StoreUsage {
  /** The disk space in use, out of `maxBytes`. */
  readonly bytes: number;
  readonly maxBytes: number;
  /** The number of stored values. */
  readonly entries: number;
  /** The time since the least recently used value was last accessed. */
  readonly oldestMs: number;
}

/**
 * The part of a store that only one process can own: the index, the log and the size limit. The engine stores small
 * values itself. Callers read and write large values' files directly, so those bytes never cross between processes.
 *
 * A value is visible only once it is on disk. Looking a value up or storing it again counts as an access. A call does
 * not yield to the event loop between items, so callers must keep their lists short.
 */
export interface StoreEngine {
  /**
   * Returns whether each blob is stored. `packedKeys` holds the blobs' keys in one buffer, from `packBlobKeys`. With
   * `renew`, this counts as an access.
   */
  hasBlobs(packedKeys: Buffer, renew: boolean): Promise<boolean[]>;

  get(keys: readonly Buffer[]): Promise<LookupResult[]>;

  /**
   * Finds a stored blob, or the manifest that lists a blob's chunks. A key holds a digest's hash and size. This ignores
   * the size in `key`, and returns the size in the stored key.
   */
  findSize(key: Buffer): Promise<number | undefined>;

  /** Stores values of up to `MAX_INLINE_SIZE`. A blob that is already stored is not written again. */
  put(values: readonly KeyValue[]): Promise<WriteOutcome[]>;

  /** Starts a large value, and returns its file's id. The caller must finish with `commitFile` or `abandonFile`. */
  beginFile(key: Buffer, expectedSize: number): Promise<string>;

  /** Reserves `bytes` more for a pending file, evicting first if necessary. */
  growFile(id: string, bytes: number): Promise<void>;

  /** Makes a pending file its key's value. The caller must have synced the file. */
  commitFile(file: FileValue): Promise<void>;

  /** Deletes a pending file, and releases its reservation. */
  abandonFile(id: string): Promise<void>;

  /**
   * Removes a value whose file is damaged or missing, and reports `problem` as the cause. Returns false if the file
   * `id` is not the key's current value.
   */
  discardFile(key: Buffer, id: string, problem: string): Promise<boolean>;

  remove(key: Buffer): Promise<void>;

  /** Moves a value's access time back to `idleMs` ago, unless it is already earlier. */
  backdate(key: Buffer, idleMs: number): Promise<void>;

  usage(): Promise<StoreUsage>;
}
