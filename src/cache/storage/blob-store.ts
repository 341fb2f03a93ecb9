import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Blob, BlobStream, ByteRange } from '../../protocol/blob.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import type { Digest } from '../../protocol/digest.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';

/** The result of reading one blob in a batch: its bytes, undefined if it is not stored, or the error. */
export type ReadOutcome = Uint8Array | undefined | KilnError;

/** The result of writing one blob in a batch: undefined on success, or the error. */
export type WriteOutcome = undefined | KilnError;

export interface ReadOptions {
  /** The bytes to read, which must lie inside the blob. The default is the whole blob. */
  range?: ByteRange;
  signal?: AbortSignal;
}

/**
 * A content-addressable store. Every implementation guarantees the following, and passes the suite in
 * test/cache/storage/contracts.ts:
 *
 * - A write that resolves is as durable as the underlying storage, unless the config defers writes. A write that fails
 *   leaves no partial blob visible.
 * - In a store that evicts, finding, reading or writing a blob counts as an access, which delays its eviction.
 * - A store that cannot tell whether it has a blob throws UNAVAILABLE. It never reports a false miss.
 */
export interface BlobStore {
  /** Present if the store can split blobs into chunks and splice chunks into blobs. */
  readonly chunking?: ChunkingSupport;

  /**
   * Streams a whole blob as one zstd frame. It is present if the store keeps compressed copies of some blobs, which
   * saves compressing those on each read.
   */
  readonly readZstd?: (digest: Digest, signal?: AbortSignal) => AsyncIterable<Uint8Array>;

  /** Like `findMissing`, but does not count as an access. It is present if the store can look without renewing. */
  readonly peekMissing?: (digests: readonly Digest[]) => Promise<Digest[]>;

  /** Returns the digests that are not stored, in the order given. */
  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]>;

  /** Streams a blob's bytes. Throws NOT_FOUND if the blob is not stored. */
  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array>;

  /** Reads blobs into memory, and returns an outcome for each digest. The caller must bound their total size. */
  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]>;

  /** Stores a blob. If it is already stored, this may resolve without consuming the whole stream. */
  write(blob: BlobStream, signal?: AbortSignal): Promise<void>;

  /** Stores blobs, and returns an outcome for each. */
  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]>;
}

/** Like `writeMany`, but throws the first failure. */
export async function writeBlobs(store: BlobStore, blobs: readonly Blob[], signal?: AbortSignal): Promise<void> {
  if (blobs.length === 0) return;
  const failure = (await store.writeMany(blobs, signal)).find((outcome) => outcome !== undefined);
  if (failure) throw failure;
}

/** Like `readMany`, but throws the first failure. */
export async function readBlobs(
  store: Pick<BlobStore, 'readMany'>,
  digests: readonly Digest[],
  signal?: AbortSignal,
): Promise<(Uint8Array | undefined)[]> {
  if (digests.length === 0) return [];
  return (await store.readMany(digests, signal)).map((outcome) => {
    if (outcome instanceof KilnError) throw outcome;
    return outcome;
  });
}

export interface ReadMessageOptions {
  /** The name of the request field that holds the digest, for error messages. */
  field: string;
  maxSize: number;
  signal?: AbortSignal;
}

/** Reads and decodes a protobuf message. Returns undefined if the blob is not stored. */
export async function readMessage<Schema extends DescMessage>(
  store: Pick<BlobStore, 'readMany'>,
  schema: Schema,
  digest: Digest,
  options: ReadMessageOptions,
): Promise<MessageShape<Schema> | undefined> {
  assertMessageSize(digest, options);
  const [bytes] = await readBlobs(store, [digest], options.signal);
  return bytes && decodeMessage(schema, bytes, options.field);
}

/** Throws INVALID_ARGUMENT if the digest is of a message that is too large to decode. */
export function assertMessageSize({ size }: Digest, { field, maxSize }: ReadMessageOptions): void {
  if (size <= maxSize) return;
  throw invalidArgument(
    field,
    `a message of ${size} bytes is over the limit of ${maxSize} (raise it with --limit message-size=SIZE)`,
  );
}
