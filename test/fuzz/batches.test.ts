import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ReadResponseSchema } from '../../src/proto/bytestream.ts';
import * as reapi from '../../src/proto/reapi.ts';
import { StatusSchema } from '../../src/proto/status.ts';
import { decodeRequest } from '../../src/rpc/batch-decoding.ts';
import { encodeReply } from '../../src/rpc/encoding.ts';
import { times } from './damage.ts';

/* Kiln reads and writes the CAS's batches itself, and must agree with the library on all of them. */

const text = fc.oneof(
  fc.stringMatching(/^[0-9a-f]{64}$/),
  fc.string({ unit: 'grapheme' }),
  fc.constant('a'.repeat(128)),
);
const sizeBytes = fc.oneof(fc.bigInt(0n, 300n), fc.bigInt(0n, 2n ** 50n), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n));
const digest = fc.record({ hash: text, sizeBytes });
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 20 });
const data = fc.uint8Array({ maxLength: 300, size: 'max' });
const small = fc.nat(3);
const list = (item) => fc.array(item, { maxLength: 4 });
const status = fc.record({ code: small, message: text }).map((fields) => create(StatusSchema, fields));
const scoped = (fields) => fc.record({ instanceName: text, digestFunction: small, ...fields });
const encode = (schema, fields) => Buffer.from(toBinary(schema, create(schema, fields)));

const REQUESTS = [
  [reapi.FindMissingBlobsRequestSchema, scoped({ blobDigests: list(digest) })],
  [reapi.BatchReadBlobsRequestSchema, scoped({ digests: list(digest), acceptableCompressors: list(small) })],
  [
    reapi.BatchUpdateBlobsRequestSchema,
    scoped({ requests: list(fc.record({ digest: maybe(digest), data, compressor: small })) }),
  ],
];

const REPLIES = [
  [ReadResponseSchema, fc.record({ data: fc.uint8Array({ minLength: 1, maxLength: 300, size: 'max' }) })],
  [reapi.FindMissingBlobsResponseSchema, fc.record({ missingBlobDigests: list(digest) })],
  [reapi.BatchUpdateBlobsResponseSchema, fc.record({ responses: list(fc.record({ digest: maybe(digest), status })) })],
  [
    reapi.BatchReadBlobsResponseSchema,
    fc.record({
      responses: list(fc.record({ digest: maybe(digest), data: maybe(data), status, compressor: maybe(small) })),
    }),
  ],
];

function outcome(schema, decode, bytes) {
  try {
    return encode(schema, decode(schema, bytes)).toString('hex');
  } catch {
    return 'refused';
  }
}

const named = (cases) => cases.map(([schema, arbitrary]) => [schema.name, schema, arbitrary]);

test.each(named(REQUESTS))('a %s is read as the library reads it, whole or damaged', (_, schema, request) => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 2 });
  const property = fc.property(list(request), edits, maybe(fc.nat()), fc.boolean(), (parts, edits, end, isCut) => {
    const whole = Buffer.concat(parts.map((fields) => encode(schema, fields)));
    for (const [at, byte] of edits) whole[at % whole.length] = byte;
    const bytes = isCut ? whole.subarray(0, end % (whole.length + 1)) : whole;
    expect(outcome(schema, decodeRequest, bytes)).toBe(outcome(schema, fromBinary, bytes));
  });
  fc.assert(property, times(5));
});

test.each(named(REPLIES))('a %s is written as the library writes it', (_, schema, reply) => {
  fc.assert(
    fc.property(reply, (fields) => {
      expect(Buffer.concat(encodeReply(schema, fields))).toEqual(encode(schema, fields));
    }),
  );
});
