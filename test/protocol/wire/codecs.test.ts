import { create, fromBinary, toBinary } from '@bufbuild/protobuf';
import { timestampFromMs } from '@bufbuild/protobuf/wkt';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { decodeOrigin, withOrigin } from '../../../src/cache/services/provenance.ts';
import { Code, KilnError } from '../../../src/lib/errors.ts';
import { tryOrError } from '../../../src/lib/results.ts';
import { formatDigest, parseDigest, toDigestMessage } from '../../../src/protocol/digest.ts';
import * as bytestream from '../../../src/protocol/proto/bytestream.ts';
import * as reapi from '../../../src/protocol/proto/reapi.ts';
import { errorToStatus } from '../../../src/protocol/status.ts';
import { GET_RESULT_CODEC } from '../../../src/protocol/wire/action-cache-codecs.ts';
import { BATCH_READ_CODEC, BATCH_UPDATE_CODEC, encodeItemStatus } from '../../../src/protocol/wire/batch-codecs.ts';
import { READ_CODEC, WRITE_CODEC } from '../../../src/protocol/wire/bytestream-codecs.ts';
import { encodeMissingDigests, FIND_MISSING_CODEC, GET_TREE_CODEC } from '../../../src/protocol/wire/cas-codecs.ts';
import { EncodedResult } from '../../../src/protocol/wire/encoded-result.ts';
import { toSpan, viewSpan } from '../../../src/protocol/wire/field-cursor.ts';
import { readDigest } from '../../../src/protocol/wire/read-digest.ts';
import { times } from '../../system/fuzz/damage.ts';

/* Kiln reads and writes the cache's busiest messages itself, and must agree with protobuf-es on all of them. */

const hash = fc.oneof(fc.stringMatching(/^[0-9a-f]{64}$/), fc.stringMatching(/^[0-9a-f]{40}$/));
const text = fc.oneof(hash, fc.string({ unit: 'grapheme' }), fc.stringMatching(/^[0-9a-gA]{64}$/));
const int64 = fc.oneof(fc.bigInt(0n, 300n), fc.bigInt(0n, 2n ** 50n), fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n));
const digest = fc.record({ hash: text, sizeBytes: int64 });
const validDigest = fc.record({ hash, sizeBytes: fc.oneof(fc.bigInt(0n, 300n), fc.bigInt(0n, 2n ** 48n - 1n)) });
const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 10 });
const data = fc.uint8Array({ maxLength: 300, size: 'max' });
const small = fc.oneof(fc.nat(3), fc.integer());
const list = (item) => fc.array(item, { maxLength: 4 });
const scoped = (fields) => fc.record({ instanceName: text, digestFunction: small, ...fields });
const encode = (schema, fields) => Buffer.from(toBinary(schema, create(schema, fields)));
const hex = (bytes) => Buffer.from(bytes).toString('hex');

/** These are unknown fields of each wire type: varint, 64-bit, length-delimited, 32-bit and group. */
const unknown = fc.subarray([
  'f801ffffffffffffffffff01',
  'f9010102030405060708',
  'fa0101ff',
  'fd0101020304',
  'fb010801fc01',
]);

const describeOutcome = (read) => {
  const outcome = tryOrError(read);
  return outcome instanceof KilnError ? outcome.message : formatDigest(outcome);
};
const fromSpan = (span) => describeOutcome(() => readDigest(span, 'digest'));
const fromMessage = (message) => describeOutcome(() => parseDigest(message, 'digest'));

/** Each entry generates `fields`, and maps the codec's result (`ours`) and protobuf-es's (`theirs`) to one form. */
const REQUESTS = [
  {
    codec: FIND_MISSING_CODEC,
    schema: reapi.FindMissingBlobsRequestSchema,
    fields: scoped({ blobDigests: list(validDigest) }),
    ours: (r) => [r.instanceName, r.digestFunction, [...r.takeDigests(2), ...r.takeDigests(99)].map(formatDigest)],
    theirs: (m) => [m.instanceName, m.digestFunction, m.blobDigests.map(fromMessage)],
  },
  {
    codec: BATCH_READ_CODEC,
    schema: reapi.BatchReadBlobsRequestSchema,
    fields: scoped({ digests: list(digest), acceptableCompressors: list(fc.constantFrom(0, 1, 2, 129, 300)) }),
    ours: (r) => [r.instanceName, r.digestFunction, r.digests.map(fromSpan), r.acceptsZstd],
    theirs: (m) => [m.instanceName, m.digestFunction, m.digests.map(fromMessage), m.acceptableCompressors.includes(1)],
  },
  {
    codec: BATCH_UPDATE_CODEC,
    schema: reapi.BatchUpdateBlobsRequestSchema,
    fields: scoped({ requests: list(fc.record({ digest: maybe(digest), data, compressor: small })) }),
    ours: (r) => [
      r.instanceName,
      r.digestFunction,
      r.updates.map((u) => [fromSpan(u.digest), hex(u.data), u.compressor]),
    ],
    theirs: (m) => [
      m.instanceName,
      m.digestFunction,
      m.requests.map((u) => [fromMessage(u.digest), hex(u.data), u.compressor]),
    ],
  },
  {
    codec: GET_RESULT_CODEC,
    schema: reapi.GetActionResultRequestSchema,
    fields: scoped({
      actionDigest: maybe(digest),
      inlineStdout: fc.boolean(),
      inlineStderr: fc.boolean(),
      inlineOutputFiles: list(text),
    }),
    ours: (r) => ({ ...r, actionDigest: fromSpan(r.actionDigest) }),
    theirs: ({ $typeName, $unknown, ...m }) => ({ ...m, actionDigest: fromMessage(m.actionDigest) }),
  },
  {
    codec: READ_CODEC,
    schema: bytestream.ReadRequestSchema,
    fields: fc.record({ resourceName: text, readOffset: int64, readLimit: int64 }),
    ours: (r) => r,
    theirs: ({ $unknown, ...m }) => m,
  },
  {
    codec: WRITE_CODEC,
    schema: bytestream.WriteRequestSchema,
    fields: fc.record({ resourceName: text, writeOffset: int64, finishWrite: fc.boolean(), data }),
    ours: (r) => ({ ...r, data: hex(r.data) }),
    theirs: ({ $unknown, ...m }) => ({ ...m, data: hex(m.data) }),
  },
].map((each) => [each.schema.name, each]);

test.each(REQUESTS)('a %s is read as protobuf-es reads it', (_, { codec, schema, fields, ours, theirs }) => {
  const property = fc.property(unknown, fields, unknown, (before, known, after) => {
    const bytes = Buffer.from([...before, hex(encode(schema, known)), ...after].join(''), 'hex');
    expect(ours(codec.decode(bytes))).toEqual(theirs(fromBinary(schema, bytes)));
  });
  fc.assert(property, times(3));
});

test.each(REQUESTS)('a damaged %s is read or refused as an invalid argument', (_, { codec, schema, fields, ours }) => {
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 3 });
  const property = fc.property(fields, edits, maybe(fc.nat()), (known, edits, end) => {
    const whole = encode(schema, known);
    for (const [at, byte] of edits) whole[at % whole.length] = byte;
    const outcome = tryOrError(() => ours(codec.decode(whole.subarray(0, end && end % (whole.length + 1)))));
    expect(outcome instanceof KilnError ? outcome.code : Code.INVALID_ARGUMENT).toBe(Code.INVALID_ARGUMENT);
  });
  fc.assert(property, times(5));
});

const failure = maybe(fc.tuple(fc.integer({ min: 1, max: 16 }), text).map(([code, text]) => new KilnError(code, text)));
const toReply = ({ digest, failure, data = new Uint8Array(0), compressor = 0 }) => ({
  digest: digest && toSpan(encode(reapi.DigestSchema, digest)),
  status: encodeItemStatus(failure),
  data,
  compressor,
});
const toResponse = ({ failure, ...fields }) => ({ ...fields, status: failure ? errorToStatus(failure) : {} });
const parsed = (message) => parseDigest(message, 'digest');

/** Each entry generates a value, and splits it into the codec's input and the fields of the expected message. */
const REPLIES = [
  [READ_CODEC, bytestream.ReadResponseSchema, data.filter(({ length }) => length > 0), (data) => [data, { data }]],
  [
    WRITE_CODEC,
    bytestream.WriteResponseSchema,
    fc.oneof(fc.integer({ min: -1, max: 200 }), fc.maxSafeNat()),
    (size) => [size, { committedSize: BigInt(size) }],
  ],
  [
    FIND_MISSING_CODEC,
    reapi.FindMissingBlobsResponseSchema,
    list(list(validDigest.map(parsed))),
    (parts) => [parts.flatMap(encodeMissingDigests), { missingBlobDigests: parts.flat().map(toDigestMessage) }],
  ],
  [
    BATCH_UPDATE_CODEC,
    reapi.BatchUpdateBlobsResponseSchema,
    list(fc.record({ digest: maybe(digest), failure })),
    (items) => [items.map(toReply), { responses: items.map(toResponse) }],
  ],
  [
    BATCH_READ_CODEC,
    reapi.BatchReadBlobsResponseSchema,
    list(fc.record({ digest, failure, data, compressor: fc.nat(1) })),
    (items) => [items.map(toReply), { responses: items.map(toResponse) }],
  ],
  [
    GET_TREE_CODEC,
    reapi.GetTreeResponseSchema,
    fc.record({
      directories: list(fc.record({ files: list(fc.record({ name: text, digest })) })),
      nextPageToken: text,
    }),
    (page) => [{ ...page, directories: page.directories.map((each) => encode(reapi.DirectorySchema, each)) }, page],
  ],
].map((each) => [each[1].name, ...each]);

test.each(REPLIES)('a %s is written as protobuf-es writes it', (_, codec, schema, arbitrary, split) => {
  const property = fc.property(arbitrary, (value) => {
    const [reply, fields] = split(value);
    expect(Buffer.concat(codec.encode(reply))).toEqual(encode(schema, fields));
  });
  fc.assert(property);
});

test("an encoded result shows its message's outputs, times and origin, and is sent without the origin", () => {
  const time = maybe(fc.nat(2 ** 31 - 1));
  const fields = fc.record({
    exitCode: fc.integer(),
    outputFiles: list(fc.record({ path: text, digest: maybe(digest) })),
    outputDirectories: list(fc.record({ path: text, treeDigest: maybe(digest), rootDirectoryDigest: maybe(digest) })),
    stdoutDigest: maybe(digest),
  });
  const readPath = ({ path }) => (path ? viewSpan(path).toString() : '');
  const property = fc.property(fields, fc.tuple(time, time, time, time), unknown, (known, times, after) => {
    const [workerStartTimestamp, workerCompletedTimestamp, executionStartTimestamp, executionCompletedTimestamp] =
      times.map((ms) => (ms === undefined ? ms : timestampFromMs(ms)));
    const message = create(reapi.ActionResultSchema, {
      ...known,
      executionMetadata: {
        workerStartTimestamp,
        workerCompletedTimestamp,
        executionStartTimestamp,
        executionCompletedTimestamp,
      },
    });
    const origin = { caller: 'ci', invocation: 'build', at: 5 };
    const stored = hex(withOrigin(message, origin).bytes);
    const result = new EncodedResult(Buffer.from([stored, ...after].join(''), 'hex'));

    expect(hex(result.bytesWithoutOrigin)).toBe([hex(toBinary(reapi.ActionResultSchema, message)), ...after].join(''));
    expect(decodeOrigin(result)).toMatchObject(origin);
    expect(result.exitCode).toBe(message.exitCode);
    expect(fromSpan(result.stdoutDigest)).toBe(fromMessage(message.stdoutDigest));
    expect(result.files.map((file) => [readPath(file), fromSpan(file.contents)])).toEqual(
      message.outputFiles.map((file) => [file.path, fromMessage(file.digest)]),
    );
    expect(
      result.directories.map((each) => [readPath(each), fromSpan(each.treeDigest), fromSpan(each.rootDirectoryDigest)]),
    ).toEqual(
      message.outputDirectories.map((each) => [
        each.path,
        fromMessage(each.treeDigest),
        fromMessage(each.rootDirectoryDigest),
      ]),
    );
    expect(result.executionMs).toBe(Math.max(0, (times[3] ?? times[1]) - (times[2] ?? times[0])) || 0);
  });
  fc.assert(property);
});
