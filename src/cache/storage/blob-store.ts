import type { DescMessage, MessageShape } from '@bufbuild/protobuf';
import { invalidArgument, KilnError } from '../../lib/errors.ts';
import type { Blob, BlobStream, ByteRange } from '../../protocol/blob.ts';
import type { ChunkingSupport } from '../../protocol/chunking.ts';
import type { Digest } from '../../protocol/digest.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';

/** A blob's bytes; undefined if it is not stored; or why it could not be read. */
export type ReadOutcome = Uint8Array | undefined | KilnError;

/** Undefined once the blob is stored, or why it is not. */
export type WriteOutcome = undefined | KilnError;

export interface ReadOptions {
  /** Must lie inside the blob. Without it, all of the blob. */
  range?: ByteRange;
  signal?: AbortSignal;
}

/**
 * Blobs by digest. Every implementation promises:
 *
 * - A write that resolves is as durable as the store is; one that fails leaves nothing to be seen.
 * - Finding, reading or writing a blob counts as a use of it, and puts off its eviction.
 * - A store that cannot tell whether it has a blob fails with UNAVAILABLE. It never reports a false miss.
 */
export interface BlobStore {
  readonly chunking?: ChunkingSupport;

  /** All of a blob as one zstd frame, from a store that may have it so already. */
  readonly readZstd?: (digest: Digest, signal?: AbortSignal) => AsyncIterable<Uint8Array>;

  /** Those of `digests` that are not stored, in their order. */
  findMissing(digests: readonly Digest[], signal?: AbortSignal): Promise<Digest[]>;

  /** Throws NOT_FOUND if the blob is not stored. */
  read(digest: Digest, options?: ReadOptions): AsyncIterable<Uint8Array>;

  /** One outcome for each digest. The caller bounds their total size. */
  readMany(digests: readonly Digest[], signal?: AbortSignal): Promise<ReadOutcome[]>;

  /** May resolve without reading all of the stream, if the blob is stored already. */
  write(blob: BlobStream, signal?: AbortSignal): Promise<void>;

  /** One outcome for each blob. */
  writeMany(blobs: readonly Blob[], signal?: AbortSignal): Promise<WriteOutcome[]>;
}

/** Stores every one of `blobs`, or throws the first failure. */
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
  /** Names the digest in errors. */
  field: string;
  maxSize: number;
  signal?: AbortSignal;
}

/** The message that a blob holds, or undefined if the blob is not stored. */
export async function readMessage<Schema extends DescMessage>(
  store: BlobStore,
  schema: Schema,
  digest: Digest,
  options: ReadMessageOptions,
): Promise<MessageShape<Schema> | undefined> {
  assertMessageSize(digest, options);
  const [bytes] = await readBlobs(store, [digest], options.signal);
  return bytes && decodeMessage(schema, bytes, options.field);
}

export function assertMessageSize({ size }: Digest, { field, maxSize }: ReadMessageOptions): void {
  if (size > maxSize)
    throw invalidArgument(field, `a message of ${size} bytes is over the limit message-size (${maxSize})`);
}
