import { createHash, hash } from 'node:crypto';
import { Blake3Hasher, blake3 } from '@napi-rs/blake-hash';
import { asBuffer } from '../lib/bytes.ts';
import { invalidArgument } from '../lib/errors.ts';
import { DigestFunction_Value } from './proto/reapi.ts';

/** Hashes data incrementally. This is the part of Node's `Hash` that Kiln uses. */
export interface Hasher {
  update(data: Uint8Array): unknown;
  digest(encoding: 'hex'): string;
}

/** A hash function that addresses blobs. Each has a single instance, so they can be compared with `===`. */
export interface DigestFunction {
  /** The lowercase name, as it appears in resource names. */
  readonly name: string;
  readonly value: DigestFunction_Value;
  /** The length of a hash in hexadecimal digits. */
  readonly hashLength: number;
  /** Whether clients omit the function's name, so that the server infers it from the length of the hash. */
  readonly inferred: boolean;
  /** The hash of the empty blob. */
  readonly emptyHash: string;
  /** Returns the hash in lowercase hexadecimal. */
  hash(data: Uint8Array): string;
  createHasher(): Hasher;
}

function createOpenSslFunction(name: string, value: DigestFunction_Value): DigestFunction {
  const emptyHash = hash(name, '');
  return {
    name,
    value,
    hashLength: emptyHash.length,
    inferred: true,
    emptyHash,
    hash: (data) => hash(name, data),
    createHasher: () => createHash(name),
  };
}

export const SHA256 = createOpenSslFunction('sha256', DigestFunction_Value.SHA256);

const BLAKE3: DigestFunction = {
  name: 'blake3',
  value: DigestFunction_Value.BLAKE3,
  hashLength: 64,
  inferred: false,
  emptyHash: blake3('').toString('hex'),
  hash: (data) => blake3(asBuffer(data)).toString('hex'),
  createHasher() {
    const hasher = new Blake3Hasher();
    return { update: (data) => hasher.update(asBuffer(data)), digest: (encoding) => hasher.digest(encoding) };
  },
};

export const DIGEST_FUNCTIONS: readonly DigestFunction[] = [
  SHA256,
  createOpenSslFunction('sha1', DigestFunction_Value.SHA1),
  createOpenSslFunction('md5', DigestFunction_Value.MD5),
  createOpenSslFunction('sha384', DigestFunction_Value.SHA384),
  createOpenSslFunction('sha512', DigestFunction_Value.SHA512),
  BLAKE3,
];

export function findDigestFunction(name: string): DigestFunction | undefined {
  return DIGEST_FUNCTIONS.find((fn) => fn.name === name);
}

export function inferDigestFunction(hashLength: number): DigestFunction | undefined {
  return DIGEST_FUNCTIONS.find((fn) => fn.inferred && fn.hashLength === hashLength);
}

/**
 * Returns the function that a request's `digest_function` names. Returns undefined if the field is unset, in which case
 * the function is inferred from each hash's length. Throws INVALID_ARGUMENT for an unsupported function.
 */
export function parseDigestFunction(value: DigestFunction_Value): DigestFunction | undefined {
  if (value === DigestFunction_Value.UNKNOWN) return undefined;
  const fn = DIGEST_FUNCTIONS.find((candidate) => candidate.value === value);
  if (fn) return fn;
  const supported = DIGEST_FUNCTIONS.map(({ name }) => name).join(', ');
  throw invalidArgument('digest_function', `${DigestFunction_Value[value] ?? value} is not one of ${supported}`);
}
