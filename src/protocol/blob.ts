import { Code, DataMismatchError, KilnError, TooLargeError } from '../lib/errors.ts';
import { formatSize } from '../lib/units.ts';
import { computeDigest, type Digest, formatDigest } from './digest.ts';
import type { DigestFunction } from './digest-function.ts';

declare const checked: unique symbol;

/** Bytes that are known to match their digest. Stores take nothing else, so no caller can forget the check. */
export interface Blob {
  readonly digest: Digest;
  readonly data: Uint8Array;
  readonly [checked]: true;
}

/** The streamed form of a `Blob`. It can be read once, and throws in place of its last chunk if the bytes are wrong. */
export interface BlobStream {
  readonly digest: Digest;
  readonly chunks: AsyncIterable<Uint8Array>;
  readonly [checked]: true;
}

/** The part of a blob from `start` up to, and without, `end`. */
export interface ByteRange {
  readonly start: number;
  readonly end: number;
}

export function createBlob(fn: DigestFunction, data: Uint8Array): Blob {
  return { digest: computeDigest(fn, data), data } as Blob;
}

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
    // Holding the last chunk back means that no consumer ever has all the bytes of a wrong blob.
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

export function blobTooLargeError(digest: Digest, maxSize: number): KilnError {
  const message = `blob ${formatDigest(digest)} is larger than ${formatSize(maxSize)} (the limit blob-size)`;
  return new TooLargeError(message);
}

export function blobNotFoundError(digest: Digest): KilnError {
  return new KilnError(Code.NOT_FOUND, `blob ${formatDigest(digest)} is not in the CAS`);
}
