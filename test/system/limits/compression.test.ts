import { randomUUID } from 'node:crypto';
import { gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { compress } from '../../../src/lib/compression/zstd.ts';
import { Code } from '../../../src/lib/errors.ts';
import { GiB, KiB, MiB } from '../../../src/lib/units.ts';
import { Fetch } from '../../../src/protocol/proto/asset.ts';
import { ByteStream, WriteRequestSchema } from '../../../src/protocol/proto/bytestream.ts';
import { ContentAddressableStorage as Cas, Compressor_Value } from '../../../src/protocol/proto/reapi.ts';
import { tar } from '../../support/archives.ts';
import { blob, failure } from '../../support/blobs.ts';
import { message } from '../../support/client.ts';
import { webServer } from '../../support/http.ts';
import { cappedServer, framed, rawConnection } from './capped.ts';

const server = cappedServer([
  ...['--slots', '0', '--max-size', '2G', '--fetch-network', '127.0.0.1/32'],
  ...['--limit', 'buffered-bytes=120M', '--limit', 'blob-size=64M'],
]);

/** The start of a frame of zeros, in blocks of four bytes that each stand for 128 KiB. */
function zeros(size, windowLog = 17) {
  const header = Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0, (windowLog - 10) << 3]);
  return Buffer.concat([header, Buffer.alloc(size / (32 * KiB), Buffer.of(2, 0, 0x10, 0))]);
}

const BOMB = Buffer.concat([zeros(64 * GiB), Buffer.of(1, 0, 0)]);
const { hash } = blob(1).wire;
const uploadName = (size) => `uploads/${randomUUID()}/compressed-blobs/zstd/${hash}/${size}`;
const repeated = (bytes, times) => Buffer.concat(Array(times).fill(bytes));

describe('2 MiB of zstd that expand to 64 GiB', () => {
  const update = (size) =>
    server.client.call(Cas.method.batchUpdateBlobs, {
      requests: [{ digest: { hash, sizeBytes: BigInt(size) }, data: BOMB, compressor: Compressor_Value.ZSTD }],
    });
  const write = (size) =>
    server.client.channel.clientStream(ByteStream.method.write, [
      { resourceName: uploadName(size), data: BOMB, finishWrite: true },
    ]);

  test("stop at their digest's size in a batch", async () => {
    const { responses } = await update(10);
    expect(responses[0].status).toEqual(failure(Code.INVALID_ARGUMENT, 'expands past the 10 bytes'));
  });

  test.each([10, 5 * MiB])('stop at a size of %i in a stream', (size) =>
    expect(write(size)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, `expands past the ${size} bytes`)),
  );

  test('are refused unread if the digest tells the truth', async () => {
    await expect(update(64 * GiB)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'message-size'));
    await expect(write(64 * GiB)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'blob-size'));
  });
});

test('uploads of a few bytes that each ask for a window of 64 MiB count towards buffered-bytes', async () => {
  const call = rawConnection(server);
  const statuses = [];
  for (let count = 0; count < 20; count++) {
    const { data } = message(WriteRequestSchema, { resourceName: uploadName(64 * MiB), data: zeros(MiB, 26) });
    void call(ByteStream.method.write, [framed(data)]).status.then((status) => statuses.push(status));
  }
  await expect
    .poll(() => statuses.slice(0, 19))
    .toEqual(Array(19).fill(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes')));
});

test('a gRPC message whose gzip expands to 4 GiB stops at message-size', async () => {
  const bomb = framed(repeated(gzipSync(Buffer.alloc(MiB)), 4096), 1);
  const { status } = rawConnection(server)(Cas.method.findMissingBlobs, [bomb], { 'grpc-encoding': 'gzip' });
  expect(await status).toEqual(failure(Code.RESOURCE_EXHAUSTED, /expands.*message-size/));
});

test.each([
  ['zstd', (start) => [compress(start), BOMB]],
  ['gzip', (start) => [gzipSync(start), repeated(gzipSync(Buffer.alloc(MiB)), 4096)]],
])('an archive in %s that goes on for gigabytes stops at blob-size', async (_, pack) => {
  const origin = await webServer({ '/bomb': Buffer.concat(pack(await tar([{ name: 'a', contents: 'a' }]))) });
  const { status } = await server.client.call(Fetch.method.fetchDirectory, { uris: [`${origin.url}/bomb`] });
  expect(status).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'blob-size'));
});
