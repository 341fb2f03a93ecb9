import type { Digest as DigestMessage } from '../proto/reapi.ts';
import { type DigestFunction, inferDigestFunction } from './digest-function.ts';
import { invalidArgument, type KilnError, quote } from './errors.ts';

declare const wellFormed: unique symbol;

/** A blob's address. Only this module makes one, so its hash always suits its function. */
export interface Digest {
  readonly fn: DigestFunction;
  readonly hash: string;
  readonly size: number;
  readonly [wellFormed]: true;
}

/** A digest whose size is not known. */
export type Hash = Omit<Digest, 'size'>;

/** 256 TiB: past any real blob, and it lets a store keep sizes in six bytes. */
const MAX_SIZE = 2n ** 48n - 1n;
const LOWERCASE_HEX = /^[0-9a-f]*$/;

/** Checks a digest from the wire. `field` names it in the error; without `fn`, the hash's length picks one. */
export function parseDigest(
  message: { hash: string; sizeBytes: bigint } | undefined,
  field: string | (() => string),
  fn?: DigestFunction,
): Digest {
  if (!message) throw malformed(field, 'a digest is required');
  const { hash, sizeBytes } = message;
  const chosen = fn ?? inferDigestFunction(hash.length);
  if (chosen?.hashLength !== hash.length) {
    const expected = fn ? `${fn.name} has ${fn.hashLength}` : 'no supported digest function has that many';
    throw malformed(field, `the hash ${quote(hash)} has ${hash.length} digits, and ${expected}`);
  }
  if (!LOWERCASE_HEX.test(hash)) throw malformed(field, `the hash ${quote(hash)} is not lowercase hexadecimal`);
  if (sizeBytes < 0n) throw malformed(field, `size_bytes is negative (${sizeBytes})`);
  if (sizeBytes > MAX_SIZE) throw malformed(field, `size_bytes is too large (${sizeBytes})`);
  return { fn: chosen, hash, size: Number(sizeBytes) } as Digest;
}

function malformed(field: string | (() => string), problem: string): KilnError {
  return invalidArgument(typeof field === 'string' ? field : field(), problem);
}

export function withSize({ fn, hash }: Hash, size: number): Digest {
  return parseDigest({ hash, sizeBytes: BigInt(size) }, 'size', fn);
}

export function digestOf(fn: DigestFunction, data: Uint8Array): Digest {
  return { fn, hash: fn.hash(data), size: data.length } as Digest;
}

export async function digestOfStream(
  fn: DigestFunction,
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): Promise<Digest> {
  const hasher = fn.createHasher();
  let size = 0;
  for await (const chunk of chunks) {
    hasher.update(chunk);
    size += chunk.length;
  }
  return { fn, hash: hasher.digest('hex'), size } as Digest;
}

export function toDigestMessage({ hash, size }: Digest): DigestMessage {
  return { $typeName: 'build.bazel.remote.execution.v2.Digest', hash, sizeBytes: BigInt(size) };
}

/** `HASH/SIZE`, behind the function's name where the protocol wants it. Two digests are equal when these are. */
export function formatDigest({ fn, hash, size }: Digest): string {
  return fn.inferred ? `${hash}/${size}` : `${fn.name}/${hash}/${size}`;
}

export function isEmptyDigest(digest: Digest): boolean {
  return digest.size === 0 && digest.hash === digest.fn.emptyHash;
}

export function uniqueDigests(digests: readonly Digest[]): Digest[] {
  return [...new Map(digests.map((digest) => [formatDigest(digest), digest])).values()];
}
