import { Code, DataMismatchError, KilnError, TooLargeError } from '../lib/errors.ts';
import { formatSize } from '../lib/units.ts';
import { computeDigest, type Digest, formatDigest } from './digest.ts';
import type { DigestFunction } from './digest-function.ts';

/** This brand exists only in the type system. It keeps other modules from making a `Blob` or a `BlobStream`. */
declare const checked: unique symbol;

/** Bytes known to match their digest. Stores take this or a `BlobStream`, so no caller can forget to verify. */
export interface Blob {
  readonly digest: Digest;
  readonly data: Uint8Array;
  readonly [checked]: true;
}

/**
 * The streamed form of a `Blob`. It can be read only once. If the bytes do not match the digest, reading throws a
 * `DataMismatchError` instead of yielding the last chunk.
 */
export interface BlobStream {
  readonly digest: Digest;
  readonly chunks: AsyncIterable<Uint8Array>;
  readonly [checked]: true;
}

/** A range of a blob's bytes. `start` is inclusive and `end` is exclusive. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

/** Hashes `data` to make a blob of it. The bytes are not copied. */
export function createBlob(fn: DigestFunction, data: Uint8Array): Blob {
  return { digest: computeDigest(fn, data), data } as Blob;
}

/** Returns `data` as a blob. Throws a `DataMismatchError` if its size or hash differs from `digest`. */
export function verifyBlob(digest: Digest, data: Uint8Array): Blob {
  if (data.length !== digest.size) throw mismatchError(digest, `has ${data.length} bytes`);
  checkHash(digest, digest.fn.hash(data));
  return { digest, data } as Blob;
}

export function toBlobStream({ digest, data }: Blob): BlobStream {
  const chunks: AsyncIterable<Uint8Array> = yieldOnce(data);
  return { digest, chunks } as BlobStream;
}

async function* yieldOnce(data: Uint8Array): AsyncGenerator<Uint8Array> {
  yield data;
}

/** Wraps `chunks` in a stream that verifies their size and hash as they are read. */
export function verifyStream(digest: Digest, chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>): BlobStream {
  const verified: AsyncIterable<Uint8Array> = verifyChunks(digest, chunks);
  return { digest, chunks: verified } as BlobStream;
}

async function* verifyChunks(
  digest: Digest,
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): AsyncGenerator<Uint8Array> {
  const hasher = digest.fn.createHasher();
  let size = 0;
  let last: Uint8Array | undefined;
  for await (const chunk of chunks) {
    if (chunk.length === 0) continue;
    size += chunk.length;
    if (size > digest.size) throw mismatchError(digest, `has more than ${digest.size} bytes`);
    hasher.update(chunk);
    // The last chunk is held back until the hash is checked, so a consumer never receives the whole of a corrupt blob.
    if (size < digest.size) yield chunk;
    else last = chunk;
  }
  if (size < digest.size) throw mismatchError(digest, `has ${size} bytes`);
  checkHash(digest, hasher.digest('hex'));
  if (last) yield last;
}

function checkHash(digest: Digest, actual: string): void {
  if (actual !== digest.hash) throw mismatchError(digest, `has the ${digest.fn.name} hash ${actual}`);
}

function mismatchError(digest: Digest, detail: string): KilnError {
  return new DataMismatchError(`does not match the digest ${formatDigest(digest)}: it ${detail}`);
}

/**
 * Says how to raise the maximum size of a blob. That is the lower of the limit `blob-size` and the storage's own
 * maximum, and the code that refuses a blob knows only the result.
 */
export const BLOB_SIZE_HINT =
  "raise the server's --max-size, of which a blob may take half, or its --limit blob-size=SIZE if that is lower; " +
  'a storage in a config file has a maximum of its own';

/** `maxSize` is the largest blob that the storage can hold, or the value of `--limit blob-size` if that is lower. */
export function blobTooLargeError(digest: Digest, maxSize: number): KilnError {
  return new TooLargeError(`blob ${formatDigest(digest)} is larger than ${formatSize(maxSize)} (${BLOB_SIZE_HINT})`);
}

export function blobNotFoundError(digest: Digest): KilnError {
  return new KilnError(Code.NOT_FOUND, `blob ${formatDigest(digest)} is not in the CAS`);
}
