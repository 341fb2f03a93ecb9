import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { type Digest, formatDigest, type Hash, parseDigest, withSize } from '../../core/digest.ts';
import { DIGEST_FUNCTIONS } from '../../core/digest-function.ts';
import type { ActionKey } from '../action-cache.ts';

/** The first byte of a key. These numbers are part of the stored format. */
export enum Kind {
  BLOB = 1,
  ACTION_RESULT = 2,
  RECIPE = 3,
  ZSTD_COPY = 4,
}

export function blobKey(digest: Digest): Buffer {
  return digestKey(Kind.BLOB, digest);
}

export function recipeKey(digest: Digest): Buffer {
  return digestKey(Kind.RECIPE, digest);
}

export function zstdKey(digest: Digest): Buffer {
  return digestKey(Kind.ZSTD_COPY, digest);
}

/** The first and the last key that a blob with this hash could have: whole, and as a recipe. */
export function blobKeyRanges(hash: Hash): { start: Buffer; end: Buffer }[] {
  return [blobKey, recipeKey].map((keyOf) => ({
    start: keyOf(withSize(hash, 0)),
    end: keyOf(withSize(hash, 2 ** 48 - 1)),
  }));
}

export function sizeInBlobKey(key: Buffer): number {
  return key.readUIntBE(key.length - 6, 6);
}

const instanceHashes = new LRUCache<string, Buffer>({ max: 64, memoMethod: (name) => hash('sha256', name, 'buffer') });

export function actionResultKey({ instance, digest }: ActionKey): Buffer {
  return Buffer.concat([digestKey(Kind.ACTION_RESULT, digest), instanceHashes.memo(instance)]);
}

/** Nothing for a key that Kiln did not make. */
export function parseKey(key: Buffer): { kind: Kind; digest: Digest } | undefined {
  const [kind = 0, fn] = [key[0], DIGEST_FUNCTIONS.find(({ value }) => value === key[1])];
  const sizeAt = 2 + (fn?.hashLength ?? 0) / 2;
  if (!fn || !(kind in Kind) || key.length < sizeAt + 6) return undefined;
  const sizeBytes = BigInt(key.readUIntBE(sizeAt, 6));
  return { kind, digest: parseDigest({ hash: key.toString('hex', 2, sizeAt), sizeBytes }, 'key', fn) };
}

const KIND_NAMES = {
  [Kind.BLOB]: 'blob',
  [Kind.ACTION_RESULT]: 'result of',
  [Kind.RECIPE]: 'recipe of',
  [Kind.ZSTD_COPY]: 'zstd copy of',
};

export function describeKey(key: Buffer): string {
  const parsed = parseKey(key);
  return parsed ? `the ${KIND_NAMES[parsed.kind]} ${formatDigest(parsed.digest)}` : `the value ${key.toString('hex')}`;
}

/** The kind, the function's number in the protocol, the hash, and the size in six bytes. */
function digestKey(kind: Kind, { fn, hash, size }: Digest): Buffer {
  const sizeAt = 2 + fn.hashLength / 2;
  const key = Buffer.allocUnsafe(sizeAt + 6);
  key[0] = kind;
  key[1] = fn.value;
  key.write(hash, 2, 'hex');
  key.writeUIntBE(size, sizeAt, 6);
  return key;
}
