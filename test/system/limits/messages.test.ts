import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { GiB, KiB, MiB } from '../../../src/lib/units.ts';
import { PublishBuildEvent } from '../../../src/protocol/proto/build-events.ts';
import { ByteStream, ReadRequestSchema, WriteRequestSchema } from '../../../src/protocol/proto/bytestream.ts';
import { BatchReadBlobsRequestSchema, ContentAddressableStorage as Cas } from '../../../src/protocol/proto/reapi.ts';
import { Repos } from '../../../src/protocol/proto/repos.ts';
import { blob, failure } from '../../support/blobs.ts';
import { message } from '../../support/client.ts';
import { cappedServer, expectIdle, framed, prefix, rawConnection } from './capped.ts';

const { findMissingBlobs, batchReadBlobs, batchUpdateBlobs } = Cas.method;
const { hash } = blob(1).wire;
const MEGABYTE = Buffer.alloc(MiB);

function put({ httpUrl }, path, headers) {
  return httpRequest(httpUrl + path, { method: 'PUT', agent: false, headers }).on('error', () => {});
}

describe('sizes', () => {
  const server = cappedServer(['--slots', '0', '--max-size', '128M', '--limit', 'buffered-bytes=100M']);

  test.each([
    ['a unary call', findMissingBlobs, 64 * MiB + 1, 'message-size'],
    ['a stream', ByteStream.method.write, 4 * GiB - 1, 'message-size'],
    ['a build event', PublishBuildEvent.method.publishBuildToolEventStream, 256 * MiB + 1, 'build-event-size'],
  ])('an oversized message of %s is refused by its length', async (_, method, length, limit) => {
    const { status } = rawConnection(server)(method, [prefix(length), MEGABYTE]);
    expect(await status).toEqual(failure(Code.RESOURCE_EXHAUSTED, limit));
  });

  test('a message of 30 million empty parts is refused before it is decoded', async () => {
    const { status } = rawConnection(server)(findMissingBlobs, [framed(Buffer.alloc(60_000_000, Buffer.of(0x12, 0)))]);
    expect(await status).toEqual(failure(Code.INVALID_ARGUMENT, 'over 4000000 parts'));
  });

  test('messages that are never finished count towards buffered-bytes', async () => {
    const call = rawConnection(server);
    const parts = [prefix(64 * MiB), ...Array(63).fill(MEGABYTE)];
    const statuses = Array.from({ length: 30 }, () => call(findMissingBlobs, parts).status);
    expect(await Promise.race(statuses)).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'buffered-bytes'));
  });

  test('a batch is bounded in both directions', async () => {
    const refusal = failure(Code.INVALID_ARGUMENT, 'batch-size');
    const { wire: digest, data } = blob(MEGABYTE);
    await server.client.put(blob(MEGABYTE));
    await expect(server.client.call(batchReadBlobs, { digests: Array(10_000).fill(digest) })).rejects.toEqual(refusal);
    const requests = Array(4).fill({ digest, data });
    await expect(server.client.call(batchUpdateBlobs, { requests })).rejects.toEqual(refusal);
  });

  test('a stream of more than half of the store is refused at its first message', async () => {
    const { data } = message(WriteRequestSchema, { resourceName: `uploads/u/blobs/${hash}/${64 * MiB + 1}` });
    const { status } = rawConnection(server)(ByteStream.method.write, [framed(data)]);
    expect(await status).toEqual(failure(Code.INVALID_ARGUMENT, 'blob-size'));
  });

  test.each([
    [`/cache/ac/${hash}`, 'message-size'],
    [`/cache/cas/${hash}`, 'blob-size'],
    ['/kv/a', 'blob-size'],
  ])('an HTTP body with no end is refused at %s', async (path, limit) => {
    const outgoing = put(server, path);
    new Readable({
      read() {
        this.push(MEGABYTE);
      },
    }).pipe(outgoing);
    const [response] = await once(outgoing, 'response');
    expect([response.statusCode, await text(response)]).toEqual([413, expect.stringContaining(limit)]);
    outgoing.destroy();
  });

  test.each([
    ['a blob', ''],
    ['a log', 'logstreams/a'],
  ])('the name of %s with ten million segments is refused', async (_, end) => {
    const { data } = message(ReadRequestSchema, { resourceName: 'ab/'.repeat(10_000_000) + end });
    const { status } = rawConnection(server)(ByteStream.method.read, [framed(data)]);
    expect(await status).toEqual(failure(Code.INVALID_ARGUMENT, 'at most 16384 characters'));
  });

  test("so is a repository's address of megabytes", () =>
    expect(server.client.call(Repos.method.addRepo, { url: 'a'.repeat(2 * MiB) })).rejects.toEqual(
      failure(Code.INVALID_ARGUMENT, 'is not an https'),
    ));
});

describe('callers that do not finish', () => {
  const server = cappedServer(['--slots', '0', '--limit', 'concurrent-calls=50']);

  test('a small reply that is never read counts towards concurrent-calls', async () => {
    const stored = blob(8 * KiB);
    await expect.poll(() => server.client.put(stored).then(() => true)).toBe(true);
    const request = framed(message(BatchReadBlobsRequestSchema, { digests: [stored.wire] }).data);
    const call = rawConnection(server, { initialWindowSize: 1 });
    const unread = [];
    let refusal;
    while (!refusal && unread.length < 200) {
      const { stream, status, responded } = call(batchReadBlobs, [request]);
      unread.push(stream.end().pause());
      const [headers] = await responded;
      if (headers['grpc-status'] === String(Code.RESOURCE_EXHAUSTED)) refusal = await status;
    }
    expect(refusal).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'concurrent-calls'));
    for (const stream of unread) stream.destroy();
    await expectIdle(server);
  });

  test('of refused calls that are left open, the oldest are closed', async () => {
    const call = rawConnection(server);
    const calls = [];
    while (calls.length < 10_200) {
      for (let count = 0; count < 200; count++) calls.push(call(findMissingBlobs, [], { ':path': '/no.Such/Method' }));
      await calls.at(-1).status;
    }
    await expect.poll(() => calls.filter(({ stream }) => stream.closed).length).toBe(200);
  });
});

// This has a server of its own, since so short a limit could end the calls above before there are enough of them.
describe('with an idle-transfer of a second', () => {
  const server = cappedServer(['--slots', '0', '--limit', 'idle-transfer=1s']);

  test('an upload that falls silent is dropped after idle-transfer', async () => {
    const fields = { resourceName: `uploads/u/blobs/${hash}/${MiB}`, data: Buffer.alloc(KiB) };
    const { status } = rawConnection(server)(ByteStream.method.write, [
      framed(message(WriteRequestSchema, fields).data),
    ]);
    const overHttp = put(server, `/cache/cas/${hash}`, { 'content-length': MiB });
    const closed = new Promise((resolve) => overHttp.on('close', resolve));
    overHttp.write(fields.data);
    expect(await status).toEqual(failure(Code.DEADLINE_EXCEEDED, 'idle-transfer'));
    await closed;
    await expectIdle(server);
  });
});
