import { invalidArgument, quote } from '../lib/errors.ts';
import { type DigestFunction, inferDigestFunction } from './digest-function.ts';
import type { Digest as DigestMessage } from './proto/reapi.ts';

/** A digest whose size is not known. */
export type UnsizedDigest = Pick<Digest, 'fn' | 'hash'>;

/** This limit, just under 256 TiB, exceeds any real blob, and lets a store keep a size in six bytes. */
export const MAX_DIGEST_SIZE = 2 ** 48 - 1;
const LOWERCASE_HEX = /^[0-9a-f]*$/;
const HEX_DIGITS = Buffer.from('0123456789abcdef');
/** This table gives the value of each lowercase hexadecimal digit, and -1 for every other byte. */
const HEX_VALUES = Int8Array.from({ length: 256 }, (_, byte) => HEX_DIGITS.indexOf(byte));

/**
 * Hashes are packed into shared buffers, called slabs, because allocating a buffer for each would cost more than
 * looking the blob up in the cache. A slab is garbage-collected once no digest refers to it.
 */
const SLAB_SIZE = 4096;
let slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
let slabUsed = 0;

/**
 * The address of a blob: its digest function, hash and size. Only this module can construct one, so the hash is always
 * valid for the function. The hash is stored as bytes, and is converted to a string on first use.
 */
class Digest {
  readonly fn: DigestFunction;
  readonly size: number;
  readonly #slab: Buffer;
  readonly #start: number;
  #hash: string | undefined;

  /** Claims the hash that the caller has just written at `slabUsed` in the current slab. */
  constructor(fn: DigestFunction, size: number, hash?: string) {
    this.fn = fn;
    this.size = size;
    this.#slab = slab;
    this.#start = slabUsed;
    this.#hash = hash;
    slabUsed += fn.hashLength >> 1;
  }

  /** The hash in lowercase hexadecimal. */
  get hash(): string {
    this.#hash ??= this.#slab.toString('hex', this.#start, this.#start + (this.fn.hashLength >> 1));
    return this.#hash;
  }

  /** Writes the hash's `fn.hashLength / 2` bytes at `offset`. */
  copyHashTo(target: Uint8Array, offset: number): void {
    const source = this.#slab;
    const end = this.#start + (this.fn.hashLength >> 1);
    for (let from = this.#start, to = offset; from < end; ) target[to++] = source[from++] as number;
  }

  /** Writes the hash's `fn.hashLength` hexadecimal digits at `offset`. */
  copyHexTo(target: Uint8Array, offset: number): void {
    const source = this.#slab;
    const end = this.#start + (this.fn.hashLength >> 1);
    for (let from = this.#start, to = offset; from < end; ) {
      const byte = source[from++] as number;
      target[to++] = HEX_DIGITS[byte >> 4] as number;
      target[to++] = HEX_DIGITS[byte & 15] as number;
    }
  }
}

export type { Digest };

/** Starts a new slab if the current one has no room for a hash of this function. */
function reserveSlabSpace({ hashLength }: DigestFunction): void {
  if (slabUsed + (hashLength >> 1) <= SLAB_SIZE) return;
  slab = Buffer.allocUnsafeSlow(SLAB_SIZE);
  slabUsed = 0;
}

function fromHexString(fn: DigestFunction, hash: string, size: number): Digest {
  reserveSlabSpace(fn);
  slab.write(hash, slabUsed, 'hex');
  return new Digest(fn, size, hash);
}

/**
 * Makes a digest from the `fn.hashLength` hexadecimal digits at `offset` in an encoded message. Returns undefined if
 * the hash or size is invalid. Call `parseDigest` then, to get an error that explains why.
 */
export function digestFromHexBytes(
  fn: DigestFunction,
  bytes: Uint8Array,
  offset: number,
  size: number,
): Digest | undefined {
  reserveSlabSpace(fn);
  const target = slab;
  const end = offset + fn.hashLength;
  let invalid = 0;
  for (let from = offset, to = slabUsed; from < end; from += 2) {
    const high = HEX_VALUES[bytes[from] as number] as number;
    const low = HEX_VALUES[bytes[from + 1] as number] as number;
    // An invalid digit has the value -1, which makes `invalid` negative for good.
    invalid |= high | low;
    target[to++] = (high << 4) | low;
  }
  return invalid >= 0 && size <= MAX_DIGEST_SIZE ? new Digest(fn, size) : undefined;
}

/**
 * Validates a `Digest` message, and throws INVALID_ARGUMENT with `field` in the message if it is malformed. Without
 * `fn`, the digest function is inferred from the length of the hash.
 */
export function parseDigest(
  message: { hash: string; sizeBytes: bigint } | undefined,
  field: string,
  fn?: DigestFunction,
): Digest {
  if (!message) throw invalidArgument(field, 'a digest is required');
  const { hash, sizeBytes } = message;
  const chosen = fn ?? inferDigestFunction(hash.length);
  if (chosen?.hashLength !== hash.length) {
    const expected = fn ? `${fn.name} has ${fn.hashLength}` : 'no supported digest function has that length';
    throw invalidArgument(field, `the hash ${quote(hash)} has ${hash.length} digits, and ${expected}`);
  }
  if (!LOWERCASE_HEX.test(hash)) throw invalidArgument(field, `the hash ${quote(hash)} is not lowercase hexadecimal`);
  const size = Number(sizeBytes);
  if (size < 0) throw invalidArgument(field, `size_bytes is negative (${sizeBytes})`);
  if (size > MAX_DIGEST_SIZE) throw invalidArgument(field, `size_bytes is too large (${sizeBytes})`);
  return fromHexString(chosen, hash, size);
}

export function toSizedDigest({ fn, hash }: UnsizedDigest, size: number): Digest {
  return parseDigest({ hash, sizeBytes: BigInt(size) }, 'size', fn);
}

export function computeDigest(fn: DigestFunction, data: Uint8Array): Digest {
  return fromHexString(fn, fn.hash(data), data.length);
}

export async function computeStreamDigest(
  fn: DigestFunction,
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
): Promise<Digest> {
  const hasher = fn.createHasher();
  let size = 0;
  for await (const chunk of chunks) {
    hasher.update(chunk);
    size += chunk.length;
  }
  return fromHexString(fn, hasher.digest('hex'), size);
}

export function toDigestMessage({ hash, size }: Digest): DigestMessage {
  return { $typeName: 'build.bazel.remote.execution.v2.Digest', hash, sizeBytes: BigInt(size) };
}

/**
 * Formats a digest as `HASH/SIZE`, or as `FUNCTION/HASH/SIZE` if the function cannot be inferred. Two digests are equal
 * exactly when these strings are, so the result can serve as a map key.
 */
export function formatDigest({ fn, hash, size }: Digest): string {
  return fn.inferred ? `${hash}/${size}` : `${fn.name}/${hash}/${size}`;
}

export function isEmptyDigest(digest: Digest): boolean {
  return digest.size === 0 && digest.hash === digest.fn.emptyHash;
}

export function uniqueDigests(digests: readonly Digest[]): Digest[] {
  return [...new Map(digests.map((digest) => [formatDigest(digest), digest])).values()];
}
