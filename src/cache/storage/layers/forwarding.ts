import type { Blob, BlobStream } from '../../../protocol/blob.ts';
import type { Digest } from '../../../protocol/digest.ts';
import type { StorageBackend } from '../backend.ts';
import type { ReadOptions, ReadOutcome, WriteOutcome } from '../blob-store.ts';

/**
 * Forwards a store's required methods, and `findSize`, to the store that it wraps. A layer extends it and overrides
 * only the methods that it changes.
 */
export class ForwardingStore implements StorageBackend {
  readonly maxBlobSize: number;
  readonly findSize: StorageBackend['findSize'];
  protected readonly inner: StorageBackend;

  constructor(inner: StorageBackend) {
    this.maxBlobSize = inner.maxBlobSize;
    this.findSize = inner.findSize;
    this.inner = inner;
  }

  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]> {
    return this.inner.findMissing(digests, signal);
  }

  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array> {
    return this.inner.read(digest, options);
  }

  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]> {
    return this.inner.readMany(digests, signal);
  }

  write(blob: BlobStream, signal?: AbortSignal): Promise<void> {
    return this.inner.write(blob, signal);
  }

  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]> {
    return this.inner.writeMany(blobs, signal);
  }

  remove(digests: readonly Digest[], signal?: AbortSignal): Promise<void> {
    return this.inner.remove(digests, signal);
  }

  list(signal?: AbortSignal): AsyncIterable<Digest> {
    return this.inner.list(signal);
  }
}
