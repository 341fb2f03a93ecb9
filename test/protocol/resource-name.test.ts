import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Code } from '../../src/lib/errors.ts';
import { formatDigest, parseDigest } from '../../src/protocol/digest.ts';
import { DIGEST_FUNCTIONS } from '../../src/protocol/digest-function.ts';
import * as names from '../../src/protocol/resource-name.ts';
import { failure } from '../support/blobs.ts';

const RESERVED = ['blobs', 'uploads', 'actions', 'actionResults', 'operations', 'capabilities', 'compressed-blobs'];
const HASH = 'a'.repeat(64);

const segment = fc.oneof(
  fc.constantFrom('projects', 'instances', 'zstd', 'blake3', 'blob', '12', 'é😀', '..'),
  fc.stringMatching(/^[\w .%-]{1,12}$/).filter((word) => !RESERVED.includes(word)),
);
const instance = fc.array(segment, { maxLength: 5 }).map((segments) => segments.join('/'));
const digest = fc
  .tuple(fc.constantFrom(...DIGEST_FUNCTIONS), fc.uint8Array(), fc.bigInt(0n, 2n ** 48n - 1n))
  .map(([fn, bytes, sizeBytes]) => parseDigest({ hash: fn.hash(bytes), sizeBytes }, 'digest', fn));
const resource = fc.record({ instance, digest, compressed: fc.boolean() }, { noNullPrototype: true });

test('a read name survives formatting and parsing', () => {
  fc.assert(
    fc.property(resource, (given) => void expect(names.parseReadName(names.formatReadName(given))).toEqual(given)),
  );
});

test('an upload name survives formatting and parsing, whatever metadata follows it', () => {
  const metadata = fc.array(fc.oneof(segment, fc.constantFrom(...RESERVED)), { maxLength: 4 });
  fc.assert(
    fc.property(resource, fc.uuid(), metadata, (given, uploadId, extra) => {
      const name = [names.formatUploadName({ ...given, uploadId }), ...extra].join('/');
      expect(names.parseUploadName(name)).toEqual({ ...given, uploadId });
    }),
  );
});

test('digests and operation names survive formatting and parsing', () => {
  fc.assert(
    fc.property(digest, instance, fc.uuid(), (digest, instance, id) => {
      expect(names.parseDigestText(formatDigest(digest), 'digest')).toEqual(digest);
      expect(names.parseScopedName(names.formatScopedName(instance, id), 'name')).toEqual({ instance, id });
    }),
  );
});

test.each([
  [`blobs/${HASH}`, 'is not'],
  [`blobs/${HASH}/1e3`, 'is not'],
  [`blobs/${HASH}/-1`, 'negative'],
  [`blobs/${HASH.toUpperCase()}/1`, 'lowercase'],
  [`blobs/sha1/${HASH}/1`, 'sha1 has 40'],
  [`compressed-blobs/gzip/${HASH}/1`, 'use zstd'],
  [`actions/blobs/${HASH}/1`, 'is not'],
])('%s is refused', (name, problem) => {
  expect(() => names.parseReadName(name)).toThrow(failure(Code.INVALID_ARGUMENT, problem));
});
