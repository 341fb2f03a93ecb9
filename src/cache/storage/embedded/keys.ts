import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Digest, formatDigest, withSize } from '../../../core/digest.ts';
import { DIGEST_FUNCTIONS } from '../../../core/digest-function.ts';
import type { ActionKey } from '../../../storage/action-cache.ts';

/*
 * A key is its kind, the digest function's number in the protocol, the hash, and the size in six bytes. A result's key
 * ends with the SHA-256 of its instance's name.
 */

/** The first byte of a key. These numbers are part of the stored format. */
export enum Kind {
  BLOB = 1,
  ACTION_RESULT = 2,
  CHUNK_MANIFEST = 3,
  ZSTD_COPY = 4,
}

const HASH_OFFSET = 2;
const SIZE_LENGTH = 6;
const INSTANCE_HASH_LENGTH = 32;
export const MAX_KEY_LENGTH = HASH_OFFSET + 64 + SIZE_LENGTH + INSTANCE_HASH_LENGTH;

export function blobKey(digest: Digest): Buffer {
  return encodeKey(Kind.BLOB, digest);
}

export function manifestKey(digest: Digest): Buffer {
  return encodeKey(Kind.CHUNK_MANIFEST, digest);
}

export function zstdKey(digest: Digest): Buffer {
  return encodeKey(Kind.ZSTD_COPY, digest);
}

const instanceHashes = new LRUCache<string, Buffer>({ max: 64, memoMethod: (name) => hash('sha256', name, 'buffer') });

export function actionResultKey({ instance, digest }: ActionKey): Buffer {
  const key = encodeKey(Kind.ACTION_RESULT, digest, INSTANCE_HASH_LENGTH);
  key.set(instanceHashes.memo(instance), key.length - INSTANCE_HASH_LENGTH);
  return key;
}

/**
 * Returns how much of a key the index goes by. It leaves out the size of a blob or a manifest, so that the HTTP cache,
 * whose clients know no size, can find a blob by its hash.
 */
export function indexedLength(key: Uint8Array): number {
  return key[0] === Kind.BLOB || key[0] === Kind.CHUNK_MANIFEST ? key.length - SIZE_LENGTH : key.length;
}

/** Returns the size in the key of a blob or a manifest. */
export function sizeInKey(key: Buffer): number {
  return key.readUIntBE(key.length - SIZE_LENGTH, SIZE_LENGTH);
}

/** Returns undefined for a key that Kiln did not make. */
export function parseKey(key: Buffer): { kind: Kind; digest: Digest } | undefined {
  const kind = key[0] ?? 0;
  const fn = DIGEST_FUNCTIONS.find(({ value }) => value === key[1]);
  if (!fn || !(kind in Kind)) return undefined;
  const sizeOffset = HASH_OFFSET + fn.hashLength / 2;
  if (key.length < sizeOffset + SIZE_LENGTH) return undefined;
  const hash = key.toString('hex', HASH_OFFSET, sizeOffset);
  return { kind, digest: withSize({ fn, hash }, key.readUIntBE(sizeOffset, SIZE_LENGTH)) };
}

const KIND_NAMES = {
  [Kind.BLOB]: 'blob',
  [Kind.ACTION_RESULT]: 'result of',
  [Kind.CHUNK_MANIFEST]: 'chunk manifest of',
  [Kind.ZSTD_COPY]: 'zstd copy of',
};

export function describeKey(key: Buffer): string {
  const parsed = parseKey(key);
  return parsed ? `the ${KIND_NAMES[parsed.kind]} ${formatDigest(parsed.digest)}` : `the value ${key.toString('hex')}`;
}

function encodeKey(kind: Kind, digest: Digest, extraLength = 0): Buffer {
  const sizeOffset = HASH_OFFSET + (digest.fn.hashLength >> 1);
  const key = Buffer.allocUnsafe(sizeOffset + SIZE_LENGTH + extraLength);
  key[0] = kind;
  key[1] = digest.fn.value;
  digest.copyHashTo(key, HASH_OFFSET);
  key.writeUIntBE(digest.size, sizeOffset, SIZE_LENGTH);
  return key;
}
