import { Code, KilnError } from '../../lib/errors.ts';
import type { Digest, UnsizedDigest } from '../../protocol/digest.ts';
import type { BlobStore } from './blob-store.ts';

/** A `BlobStore` as a config names one: with what layers, indexes and cleanup need besides. */
export interface StorageBackend extends BlobStore {
  readonly maxBlobSize: number;

  /** The size of the blob that has this hash, from a store that can tell. The blob may be on its way in or out. */
  readonly findSize?: (hash: UnsizedDigest) => Promise<number | undefined>;

  /** A blob that is not there counts as removed. */
  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void>;

  /** Every blob, in no order and perhaps more than once. */
  list(signal?: AbortSignal): AsyncIterable<Digest>;
}

/** For a store that decides for itself what it keeps, and so can be neither listed nor cleaned. */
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
    findMissing: (digests, signal) => store.findMissing(digests, signal),
    read: (digest, options) => store.read(digest, options),
    readMany: (digests, signal) => store.readMany(digests, signal),
    write: (blob, signal) => store.write(blob, signal),
    writeMany: (blobs, signal) => store.writeMany(blobs, signal),
    remove: async () => throwUnsupported(),
    list: throwUnsupported,
  };
}
