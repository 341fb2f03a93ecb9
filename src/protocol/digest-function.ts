import { createHash, hash } from 'node:crypto';
import { Blake3Hasher, blake3 as blake3Of } from '@napi-rs/blake-hash';
import { asBuffer } from '../lib/bytes.ts';
import { invalidArgument } from '../lib/errors.ts';
import { DigestFunction_Value } from './proto/reapi.ts';

export interface Hasher {
  update(data: Uint8Array): unknown;
  digest(encoding: 'hex'): string;
}

export interface DigestFunction {
  /** As written in resource names. */
  readonly name: string;
  readonly value: DigestFunction_Value;
  /** In hexadecimal digits. */
  readonly hashLength: number;
  /** Whether the protocol has clients leave it unnamed, to be told from the hash's length. */
  readonly inferred: boolean;
  readonly emptyHash: string;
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
  emptyHash: blake3Of('').toString('hex'),
  hash: (data) => blake3Of(asBuffer(data)).toString('hex'),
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

/** The function that a request's `digest_function` names, or undefined when each hash's length must tell. */
export function parseDigestFunction(value: DigestFunction_Value): DigestFunction | undefined {
  if (value === DigestFunction_Value.UNKNOWN) return undefined;
  const fn = DIGEST_FUNCTIONS.find((candidate) => candidate.value === value);
  if (fn) return fn;
  const supported = DIGEST_FUNCTIONS.map(({ name }) => name).join(', ');
  throw invalidArgument('digest_function', `${DigestFunction_Value[value] ?? value} is not one of ${supported}`);
}
