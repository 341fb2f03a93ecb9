import type { KilnError } from '../../../../lib/errors.ts';
import { KiB } from '../../../../lib/units.ts';
import type { WriteOutcome } from '../../blob-store.ts';
import type { FileValue } from '../file-value.ts';

/** Up to here a value goes into the log and shares a sync with others, which beats a file and two syncs of its own. */
export const MAX_INLINE_SIZE = 128 * KiB;

export interface KeyValue {
  readonly key: Buffer;
  readonly data: Uint8Array;
}

/** A small value's bytes, a large one's file, undefined if there is no value, or why it could not be read. */
export type LookupResult = Uint8Array | FileValue | undefined | KilnError;

export interface StoreUsage {
  readonly bytes: number;
  readonly maxBytes: number;
  readonly entries: number;
  /** How long the least recently used value has gone unused. */
  readonly oldestMs: number;
}

/**
 * The part of a store that only one process can own: the index, the log and the size bound. It holds small values itself.
 * Its callers read and write the files of large ones, so those bytes never pass between processes.
 *
 * A value is visible only once it is on disk. Looking a value up, or storing it again, counts as a use. The work of a
 * call is done without a pause, so callers keep their lists short.
 */
export interface StoreEngine {
  /** Takes what `packBlobKeys` returns. */
  hasBlobs(packedKeys: Buffer): Promise<boolean[]>;

  get(keys: readonly Buffer[]): Promise<LookupResult[]>;

  /** Returns the size in the stored key that differs from this blob's or manifest's key only in its size. */
  findSize(key: Buffer): Promise<number | undefined>;

  /** Stores values of up to `MAX_INLINE_SIZE`. A blob that is stored already is left as it is. */
  put(values: readonly KeyValue[]): Promise<WriteOutcome[]>;

  /** Returns the id of a new file for `key`. The caller must end it with `commitFile` or `abandonFile`. */
  beginFile(key: Buffer, expectedSize: number): Promise<string>;

  /** Evicts, if need be, until the file may take `bytes` more. */
  growFile(id: string, bytes: number): Promise<void>;

  /** Makes a file that has been synced its key's value. */
  commitFile(file: FileValue): Promise<void>;

  /** Deletes a file that was not committed. */
  abandonFile(id: string): Promise<void>;

  /** Removes a value whose file is damaged or lost. Returns false if that file is no longer the key's value. */
  discardFile(key: Buffer, id: string, problem: string): Promise<boolean>;

  remove(key: Buffer): Promise<void>;

  usage(): Promise<StoreUsage>;
}
