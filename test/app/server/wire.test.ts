import { once } from 'node:events';
import { connect } from 'node:http2';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { create, toBinary } from '@bufbuild/protobuf';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { FindMissingBlobsRequestSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob } from '../../support/blobs.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const PATH = '/build.bazel.remote.execution.v2.ContentAddressableStorage/FindMissingBlobs';
const { hash } = blob('x').digest;
const REQUEST = toBinary(
  FindMissingBlobsRequestSchema,
  create(FindMissingBlobsRequestSchema, { blobDigests: [{ hash, sizeBytes: 1n }] }),
);
const scope = suiteScope();
let session;

beforeAll(async () => {
  const server = await testServer({ scope, limit: { messageSize: 8 * MiB } });
  session = connect(server.grpcUrl.replace('grpc', 'http'));
  scope.defer(() => session.destroy());
});

function frameMessage(message, { flag = 0, length = message.length } = {}) {
  const bytes = Buffer.concat([Buffer.of(flag, 0, 0, 0, 0), message]);
  bytes.writeUInt32BE(length, 1);
  return bytes;
}

async function call(parts, headers, { ends = true } = {}) {
  const stream = session.request({ ':method': 'POST', ':path': PATH, 'content-type': 'application/grpc', ...headers });
  const [seen, answered] = [{}, once(stream, 'response')];
  for (const event of ['response', 'trailers']) stream.on(event, (given) => Object.assign(seen, given));
  for (const part of parts) await new Promise((resolve) => stream.write(part, resolve));
  if (ends) stream.end();
  await answered;
  const body = await buffer(stream.iterator({ destroyOnReturn: false }));
  stream.close();
  return {
    http: seen[':status'],
    code: Number(seen['grpc-status']),
    message: decodeURIComponent(seen['grpc-message']),
    body,
  };
}

test('a message may come a byte at a time, or in gzip', async () => {
  const bytewise = await call([...frameMessage(REQUEST)].map((byte) => Buffer.of(byte)));
  const zipped = await call([frameMessage(gzipSync(REQUEST), { flag: 1 })], { 'grpc-encoding': 'gzip' });
  for (const { code, body } of [bytewise, zipped]) expect([code, body.includes(hash)]).toEqual([Code.OK, true]);
});

test.each([
  ['no message', [], {}, Code.INVALID_ARGUMENT, 'no message'],
  ['half of one', [frameMessage(REQUEST).subarray(0, 20)], {}, Code.INVALID_ARGUMENT, 'ends inside a message'],
  ['one that is too large', [frameMessage(REQUEST, { length: 9 * MiB })], {}, Code.RESOURCE_EXHAUSTED, 'larger than'],
  [
    'one that expands too far',
    [frameMessage(gzipSync(Buffer.alloc(9 * MiB)), { flag: 1 })],
    { 'grpc-encoding': 'gzip' },
    Code.RESOURCE_EXHAUSTED,
    'expands',
  ],
  [
    'bad gzip',
    [frameMessage(REQUEST, { flag: 1 })],
    { 'grpc-encoding': 'gzip' },
    Code.INVALID_ARGUMENT,
    'not valid gzip',
  ],
  [
    'another encoding',
    [frameMessage(REQUEST, { flag: 1 })],
    { 'grpc-encoding': 'snappy' },
    Code.UNIMPLEMENTED,
    'snappy',
  ],
  ['an unknown method', [frameMessage(REQUEST)], { ':path': '/no.Such/Method' }, Code.UNIMPLEMENTED, 'no.Such/Method'],
])('a call with %s is refused, with the cause', async (_, parts, headers, code, words) => {
  expect(await call(parts, headers)).toMatchObject({ code, message: expect.stringContaining(words) });
});

test('a call ends at its deadline, and what is not gRPC is refused', async () => {
  expect((await call([], { 'grpc-timeout': '20m' }, { ends: false })).code).toBe(Code.DEADLINE_EXCEEDED);
  expect((await call([], { 'content-type': 'text/plain' })).http).toBe(415);
});
