import { Code, KilnError } from '../../lib/errors.ts';
import type { Digest, UnsizedDigest } from '../../protocol/digest.ts';
import type { BlobStore } from './blob-store.ts';

/**
 * A storage that the config can name. It is a `BlobStore` with the extra operations that wrappers (such as
 * replication), blob indexes and cleanup need.
 */
export interface StorageBackend extends BlobStore {
  readonly maxBlobSize: number;

  /**
   * Looks up a blob's size by its hash alone. Only some backends support this. An answer does not prove that the blob
   * can be read, since it may be in the middle of being written or removed.
   */
  readonly findSize?: (hash: UnsizedDigest) => Promise<number | undefined>;

  /** Removes blobs. It is not an error if one is absent. */
  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void>;

  /** Yields every stored digest, in no particular order and possibly more than once. */
  list(signal?: AbortSignal): AsyncIterable<Digest>;
}

/**
 * Adapts a store that does its own eviction. The backend's `list` and `remove` throw UNIMPLEMENTED, with a message that
 * calls the store `name`.
 */
export function createSelfManagedBackend(
  store: BlobStore,
  name: string,
  maxBlobSize = Number.POSITIVE_INFINITY,
): StorageBackend {
  const throwUnsupported = (): never => {
    throw new KilnError(Code.UNIMPLEMENTED, `${name} manages its own blobs, and cannot be listed or cleaned`);
  };
  return {
    maxBlobSize,
    chunking: store.chunking,
    readZstd: store.readZstd,
    peekMissing: store.peekMissing,
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),
    write: (blob, signal) => store.write(blob, signal),
    writeMany: (blobs, signal) => store.writeMany(blobs, signal),
    remove: async () => throwUnsupported(),
    list: throwUnsupported,
  };
}
