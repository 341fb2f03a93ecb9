import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Digest, formatDigest, toSizedDigest } from '../../../protocol/digest.ts';
import { DIGEST_FUNCTIONS, type DigestFunction } from '../../../protocol/digest-function.ts';
import type { ActionKey } from '../action-cache.ts';

/*
 * A key consists of its kind, the digest function's REAPI enum value, the hash, and the size as six big-endian bytes.
 * An action result's key also ends with the SHA-256 of its instance name.
 */

/** The first byte of a key. These numbers are part of the stored format. */
export enum KeyKind {
  BLOB = 1,
  ACTION_RESULT = 2,
  /** The list of chunks that stands in for a blob that has been split. */
  CHUNK_MANIFEST = 3,
  /** A compressed copy of a blob, kept beside it. */
  ZSTD_COPY = 4,
}

const HASH_OFFSET = 2;
const SIZE_LENGTH = 6;
const INSTANCE_HASH_LENGTH = 32;
/** The length of a SHA-512 hash, the longest that a digest can have. */
const MAX_HASH_LENGTH = 64;
export const MAX_KEY_LENGTH = HASH_OFFSET + MAX_HASH_LENGTH + SIZE_LENGTH + INSTANCE_HASH_LENGTH;

export function blobKey(digest: Digest): Buffer {
  return encodeKey(KeyKind.BLOB, digest);
}

export function manifestKey(digest: Digest): Buffer {
  return encodeKey(KeyKind.CHUNK_MANIFEST, digest);
}

export function zstdKey(digest: Digest): Buffer {
  return encodeKey(KeyKind.ZSTD_COPY, digest);
}

const instanceHashes = new LRUCache<string, Buffer>({ max: 64, memoMethod: (name) => hash('sha256', name, 'buffer') });

export function actionResultKey({ instance, digest }: ActionKey): Buffer {
  const key = encodeKey(KeyKind.ACTION_RESULT, digest, INSTANCE_HASH_LENGTH);
  key.set(instanceHashes.memo(instance), key.length - INSTANCE_HASH_LENGTH);
  return key;
}

export function getResultKeyLength(fn: DigestFunction): number {
  return keyLength({ fn }) + INSTANCE_HASH_LENGTH;
}

/**
 * Packs blob keys into one buffer, each prefixed with a length byte. That avoids allocating a buffer for each lookup.
 */
export function packBlobKeys(digests: readonly Digest[]): Buffer {
  const packed = Buffer.allocUnsafe(digests.reduce((sum, digest) => sum + 1 + keyLength(digest), 0));
  let at = 0;
  for (const digest of digests) {
    packed[at] = keyLength(digest);
    writeKey(packed, at + 1, KeyKind.BLOB, digest);
    at += 1 + keyLength(digest);
  }
  return packed;
}

/**
 * Returns how many bytes of the key between `start` and `end` the index hashes. The size of a blob or manifest is left
 * out, so that the HTTP cache, whose clients send no size, can find a blob by its hash alone.
 */
export function getIndexedLength(bytes: Uint8Array, start: number, end: number): number {
  const kind = bytes[start];
  return end - start - (kind === KeyKind.BLOB || kind === KeyKind.CHUNK_MANIFEST ? SIZE_LENGTH : 0);
}

/** Returns the size field of the blob or manifest key that ends at `end`. */
export function readKeySize(bytes: Uint8Array, end = bytes.length): number {
  let size = 0;
  for (let at = end - SIZE_LENGTH; at < end; at++) size = 256 * size + (bytes[at] as number);
  return size;
}

/** Returns undefined if the key is malformed. */
export function parseKey(key: Buffer): { kind: KeyKind; digest: Digest } | undefined {
  const kind = key[0] ?? 0;
  const fn = DIGEST_FUNCTIONS.find(({ value }) => value === key[1]);
  if (!fn || !(kind in KeyKind)) return undefined;
  const sizeOffset = HASH_OFFSET + fn.hashLength / 2;
  if (key.length < sizeOffset + SIZE_LENGTH) return undefined;
  const hash = key.toString('hex', HASH_OFFSET, sizeOffset);
  return { kind, digest: toSizedDigest({ fn, hash }, key.readUIntBE(sizeOffset, SIZE_LENGTH)) };
}

const KIND_NAMES = {
  [KeyKind.BLOB]: 'blob',
  [KeyKind.ACTION_RESULT]: 'result of',
  [KeyKind.CHUNK_MANIFEST]: 'chunk manifest of',
  [KeyKind.ZSTD_COPY]: 'zstd copy of',
};

export function describeKey(key: Buffer): string {
  const parsed = parseKey(key);
  return parsed ? `the ${KIND_NAMES[parsed.kind]} ${formatDigest(parsed.digest)}` : `the value ${key.toString('hex')}`;
}

function encodeKey(kind: KeyKind, digest: Digest, extraLength = 0): Buffer {
  const key = Buffer.allocUnsafe(keyLength(digest) + extraLength);
  writeKey(key, 0, kind, digest);
  return key;
}

/** `hashLength` counts hex digits, so half of it is the hash's length in bytes. */
function keyLength({ fn }: Pick<Digest, 'fn'>): number {
  return HASH_OFFSET + (fn.hashLength >> 1) + SIZE_LENGTH;
}

function writeKey(target: Buffer, at: number, kind: KeyKind, digest: Digest): void {
  const { fn, size } = digest;
  const sizeAt = at + HASH_OFFSET + (fn.hashLength >> 1);
  const high = size / 2 ** 32;
  target[at] = kind;
  target[at + 1] = fn.value;
  digest.copyHashTo(target, at + HASH_OFFSET);
  // The bytes are written by hand, because `writeUIntBE`'s argument checks are noticeable in a long list of digests.
  // Each assignment keeps only the low eight bits of the whole part.
  target[sizeAt] = high >> 8;
  target[sizeAt + 1] = high;
  target[sizeAt + 2] = size >> 24;
  target[sizeAt + 3] = size >> 16;
  target[sizeAt + 4] = size >> 8;
  target[sizeAt + 5] = size;
}
