import { connect } from 'node:http2';
import { beforeAll, describe, expect, test } from 'vitest';
import { compress, decompress } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { DIGEST_FUNCTIONS } from '../../../src/protocol/digest-function.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import {
  Capabilities,
  Compressor_Value,
  ContentAddressableStorage,
  DigestFunction_Value,
} from '../../../src/protocol/proto/reapi.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { tree } from '../../support/client.ts';
import { suiteScope, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const { findMissingBlobs, batchUpdateBlobs, batchReadBlobs, getTree } = ContentAddressableStorage.method;
const { ZSTD } = Compressor_Value;
const scope = suiteScope();
let server;
let client;

beforeAll(async () => {
  server = await testServer({ scope });
  client = server.client;
});

const item = ({ wire, data }) => ({ digest: wire, data });
const update = async (requests) =>
  (await client.call(batchUpdateBlobs, { requests })).responses.map(({ status }) => status);
const codes = (statuses) => statuses.map(({ code }) => code);

test('capabilities span versions 2.0 to 2.12, six digest functions and zstd', async () => {
  const offer = await client.call(Capabilities.method.getCapabilities, { instanceName: 'any/name' });
  expect(offer).toMatchObject({ lowApiVersion: { major: 2, minor: 0 }, highApiVersion: { major: 2, minor: 12 } });
  const functions = offer.cacheCapabilities.digestFunctions.map((value) => DigestFunction_Value[value]);
  expect(functions.sort()).toEqual(['BLAKE3', 'MD5', 'SHA1', 'SHA256', 'SHA384', 'SHA512']);
  expect(offer.cacheCapabilities).toMatchObject({
    supportedCompressors: [ZSTD],
    supportedBatchUpdateCompressors: [ZSTD],
  });
  expect(offer.executionCapabilities).toMatchObject({
    execEnabled: true,
    supportedNodeProperties: ['mtime', 'unix_mode'],
  });
});

test.each(DIGEST_FUNCTIONS)('the empty blob of $name is present on every path, never uploaded', async (fn) => {
  const empty = blob('', fn);
  const digestFunction = fn.value;
  expect(await client.has(empty)).toBe(true);
  const { responses } = await client.call(batchReadBlobs, {
    digests: [empty.wire],
    digestFunction,
    acceptableCompressors: [ZSTD],
  });
  expect(responses).toMatchObject([{ status: { code: Code.OK }, data: { length: 0 } }]);
  expect(await client.text(empty.wire, fn)).toBe('');
  const resourceName = `compressed-blobs/zstd/${fn.inferred ? '' : `${fn.name}/`}${empty.wire.hash}/0`;
  const frames = await collect(client.stream(ByteStream.method.read, { resourceName }));
  expect(decompress(Buffer.concat(frames.map(({ data }) => data)), 0)).toHaveLength(0);
  const pages = await collect(client.stream(getTree, { rootDigest: empty.wire, digestFunction }));
  expect(pages).toMatchObject([{ directories: [{ files: [] }] }]);
  const action = blob(10, fn);
  await client.cache(action, { outputFiles: [{ path: 'empty', digest: empty.wire }], stdoutDigest: empty.wire });
  expect((await client.cached(action)).outputFiles).toHaveLength(1);
});

test('a right hash with a wrong size is missing, and is refused as an upload', async () => {
  const stored = blob(100);
  await client.put(stored);
  const wrong = [0n, 99n, 101n].map((sizeBytes) => ({ hash: stored.wire.hash, sizeBytes }));
  wrong.push({ hash: blob('').wire.hash, sizeBytes: 100n });
  expect((await client.call(findMissingBlobs, { blobDigests: wrong })).missingBlobDigests).toMatchObject(wrong);
  const statuses = await update(wrong.map((digest) => ({ digest, data: stored.data })));
  expect(statuses).toEqual(wrong.map(() => failure(Code.INVALID_ARGUMENT, 'does not match')));
});

test.each([
  [{ hash: 'abc', sizeBytes: 1n }, 'has 3 digits'],
  [{ hash: 'g'.repeat(64), sizeBytes: 1n }, 'hexadecimal'],
  [{ hash: `../${'a'.repeat(61)}`, sizeBytes: 1n }, 'hexadecimal'],
  [{ hash: 'a'.repeat(64), sizeBytes: -1n }, 'size_bytes is negative'],
  [{ hash: 'a'.repeat(64), sizeBytes: 2n ** 62n }, 'size_bytes is too large'],
])('the malformed digest %o is INVALID_ARGUMENT everywhere', async (digest, problem) => {
  const refusal = (field) => failure(Code.INVALID_ARGUMENT, new RegExp(`${field}.*${problem}`));
  await expect(client.call(findMissingBlobs, { blobDigests: [digest] })).rejects.toEqual(refusal('blob_digests'));
  await expect(collect(client.stream(getTree, { rootDigest: digest }))).rejects.toEqual(refusal('root_digest'));
  await expect(client.cached({ ...blob(1), wire: digest }, { digestFunction: 0 })).rejects.toEqual(
    refusal('action_digest'),
  );
  expect(await update([{ digest }])).toEqual([refusal('digest')]);
  expect((await client.call(batchReadBlobs, { digests: [digest] })).responses[0].status).toEqual(refusal('digest'));
});

test('an unsupported digest function, and a reserved word in an instance, are refused by field', async () => {
  const ask = (request) => client.call(findMissingBlobs, request);
  await expect(ask({ digestFunction: DigestFunction_Value.VSO })).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, 'digest_function'),
  );
  await expect(ask({ instanceName: 'a/blobs' })).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'instance_name'));
});

describe('batches', () => {
  test('one bad item fails alone', async () => {
    const good = blob(10);
    const bad = blob(10);
    const alsoGood = blob(100 * KiB);
    const statuses = await update([
      item(good),
      { ...item(bad), data: good.data },
      {},
      { ...item(bad), compressor: 2 },
      item(alsoGood),
    ]);
    expect(codes(statuses)).toEqual([
      Code.OK,
      Code.INVALID_ARGUMENT,
      Code.INVALID_ARGUMENT,
      Code.INVALID_ARGUMENT,
      Code.OK,
    ]);
    const { responses } = await client.call(batchReadBlobs, {
      digests: [good.wire, bad.wire, { hash: '?' }, alsoGood.wire],
    });
    expect(codes(responses.map(({ status }) => status))).toEqual([
      Code.OK,
      Code.NOT_FOUND,
      Code.INVALID_ARGUMENT,
      Code.OK,
    ]);
    expectBytes(responses[3].data, alsoGood.data);
  });

  test('every priority of a cached result is advertised, since Bazel refuses one that is not', async () => {
    const { priorities } = (await client.remote.capabilities()).cacheCapabilities.cachePriorityCapabilities;
    expect(priorities).toMatchObject([{ minPriority: -(2 ** 31), maxPriority: 2 ** 31 - 1 }]);
  });

  test('tiny blobs up to the advertised limit are accepted, and one byte more is refused by name', async () => {
    const limit = Number((await client.remote.capabilities()).cacheCapabilities.maxBatchTotalSizeBytes);
    expect(limit).toBe(3 * MiB);
    const requests = Array.from({ length: limit / 64 }, () => item(blob(64)));
    expect(new Set(codes(await update(requests)))).toEqual(new Set([Code.OK]));
    const digests = requests.map(({ digest }) => digest);
    expect((await client.call(batchReadBlobs, { digests })).responses.every(({ data }) => data.length === 64)).toBe(
      true,
    );
    const refusal = failure(Code.INVALID_ARGUMENT, 'batch-size');
    await expect(update([...requests, item(blob(1))])).rejects.toEqual(refusal);
    await expect(client.call(batchReadBlobs, { digests: [...digests, blob(1).wire] })).rejects.toEqual(refusal);
  });

  test('zstd goes in, and comes out only for a client that accepts it', async () => {
    const text = blob('zstd '.repeat(1000));
    expect(codes(await update([{ digest: text.wire, data: compress(text.data), compressor: ZSTD }]))).toEqual([
      Code.OK,
    ]);
    const read = async (acceptableCompressors) =>
      (await client.call(batchReadBlobs, { digests: [text.wire], acceptableCompressors })).responses[0];
    expectBytes((await read([])).data, text.data);
    const packed = await read([ZSTD]);
    expect(packed.compressor).toBe(ZSTD);
    expectBytes(decompress(packed.data, text.data.length), text.data);
  });
});

describe('GetTree', () => {
  const leaves = (count, salt) =>
    Object.fromEntries(Array.from({ length: count }, (_, n) => [`d${n}`, { f: `${salt}${n}` }]));

  test('with a subtree missing gives the rest, in pages that can be resumed', async () => {
    const lost = { below: { f: 'out of reach' } };
    const root = tree({ ...leaves(6, 'paged'), lost, twin: { f: 'paged0' } });
    await client.put(...root.blobs.filter(({ wire }) => wire.hash !== tree(lost).wire.hash));
    const pages = await collect(client.stream(getTree, { rootDigest: root.wire, pageSize: 3 }));
    expect(pages.map(({ directories, nextPageToken }) => [directories.length, nextPageToken !== ''])).toEqual([
      [3, true],
      [3, true],
      [1, false],
    ]);
    const resumed = await collect(
      client.stream(getTree, { rootDigest: root.wire, pageSize: 3, pageToken: pages[0].nextPageToken }),
    );
    expect(resumed).toEqual(pages.slice(1));
  });

  test('of a missing root is NOT_FOUND, and of something else INVALID_ARGUMENT', async () => {
    const other = blob('not a directory');
    const walk = () => collect(client.stream(getTree, { rootDigest: other.wire }));
    await expect(walk()).rejects.toEqual(failure(Code.NOT_FOUND));
    await client.put(other);
    await expect(walk()).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'Directory'));
  });
});

describe('a connection', () => {
  function rawConnection() {
    const session = connect(server.grpcUrl.replace('grpc', 'http'));
    thisTest.defer(() => session.destroy());
    return new Promise((resolve) => session.once('connect', () => resolve(session)));
  }

  function rawCall(session, body) {
    const path = `/${ContentAddressableStorage.typeName}/FindMissingBlobs`;
    const stream = session.request({
      ':method': 'POST',
      ':path': path,
      'content-type': 'application/grpc',
      te: 'trailers',
    });
    stream.resume().end(Buffer.concat([Buffer.from([0, 0, 0, 0, body.length]), body]));
    return new Promise((resolve) => {
      for (const event of ['response', 'trailers']) {
        stream.on(event, (headers) => 'grpc-status' in headers && resolve(Number(headers['grpc-status'])));
      }
    });
  }

  test('takes any number of keepalive pings while idle', async () => {
    const session = await rawConnection();
    for (let count = 0; count < 50; count++) {
      await new Promise((resolve, reject) => session.ping((error) => (error ? reject(error) : resolve())));
    }
    expect(await rawCall(session, Buffer.alloc(0))).toBe(Code.OK);
  });

  test('outlives a request that is not protobuf', async () => {
    const session = await rawConnection();
    expect(await rawCall(session, Buffer.from([0xff, 0xff]))).toBe(Code.INVALID_ARGUMENT);
    expect(await rawCall(session, Buffer.alloc(0))).toBe(Code.OK);
  });
});
