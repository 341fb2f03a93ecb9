import { expect, test } from 'vitest';
import { findDigestFunction } from '../../src/protocol/digest-function.ts';

test.each([
  ['md5', '90015098'],
  ['sha1', 'a9993e36'],
  ['sha256', 'ba7816bf'],
  ['sha384', 'cb00753f'],
  ['sha512', 'ddaf35a1'],
  ['blake3', '6437b3ac'],
])('%s of "abc" begins %s, whole or in pieces', (name, start) => {
  const fn = findDigestFunction(name);
  const bytes = new TextEncoder().encode('.abc.');
  const hasher = fn.createHasher();
  hasher.update(bytes.subarray(1, 2));
  hasher.update(bytes.subarray(2, 4));
  const hash = fn.hash(bytes.subarray(1, 4));
  expect(hash.slice(0, 8)).toBe(start);
  expect(hasher.digest('hex')).toBe(hash);
});
