import { beforeAll, expect, test } from 'vitest';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { concatChunks, sliceBytes } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MINUTE, MiB, SECOND } from '../../../src/lib/units.ts';
import { verifyStream } from '../../../src/protocol/blob.ts';
import { ByteStream } from '../../../src/protocol/proto/bytestream.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { casOver, configWith, openStorage } from '../../support/parts.ts';
import { S3_ACCESS_KEY, S3_SECRET_KEY, startS3 } from '../../support/s3.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/* These tests cover signatures, versions, broken transfers and long listings. The storage contract runs with the other backends. */

describeWith(['seaweedfs'], '!s3-storage on SeaweedFS', () => {
  const scope = suiteScope();
  let [endpoint, admin] = [];
  let buckets = 0;
  let s3;

  beforeAll(async () => {
    s3 = await startS3(scope);
    ({ endpoint, admin } = s3);
  });

  async function openBucket({ secretKey = S3_SECRET_KEY, versioned = false, more = '', clock } = {}) {
    const Bucket = `bucket-${++buckets}`;
    await admin.createBucket({ Bucket });
    if (versioned) await admin.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: 'Enabled' } });
    const keys = `endpoint: "${endpoint}", bucket: ${Bucket}, access-key: ${S3_ACCESS_KEY}, secret-key: ${secretKey}`;
    const { store } = await openStorage(`!s3-storage {${keys}, versioned-deletes: ${versioned}, ${more}}`, { clock });
    return { store, Bucket, keys };
  }

  test('a wrong secret is an error that names the refusal, and no miss', async () => {
    const { store } = await openBucket({ secretKey: 'wrong' });
    await expect(writeBlobs(store, [blob(10)])).rejects.toEqual(failure(Code.UNAVAILABLE, 'SignatureDoesNotMatch'));
    await expect(store.findMissing([blob(10).digest])).rejects.toEqual(failure(Code.UNAVAILABLE, '403'));
  });

  test('a listing goes past its first page', async () => {
    const { store } = await openBucket();
    const stored = Array.from({ length: 1100 }, () => blob(16));
    await writeBlobs(store, stored);
    const hashes = (await collect(store.list())).map(({ hash }) => hash);
    expect(hashes.sort()).toEqual(stored.map(({ digest }) => digest.hash).sort());
  });

  test('a multipart upload that fails leaves no parts', async () => {
    const { store, Bucket } = await openBucket();
    const [claimed, sent] = [blob(40 * MiB), blob(40 * MiB)];
    const write = store.write(verifyStream(claimed.digest, sliceBytes(sent.data, 256 * KiB)));
    await expect(write).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'does not match'));
    expect((await admin.listMultipartUploads({ Bucket })).Uploads ?? []).toEqual([]);
    expect(await store.findMissing([claimed.digest])).toEqual([claimed.digest]);
  });

  test.each(['its sender', 'S3'])('a multipart upload that waits for %s ends when it is cancelled', async (silent) => {
    const { store, Bucket } = await openBucket();
    const { digest, data } = blob(20 * MiB);
    const cancel = new AbortController();
    s3.intercept((request, _, forward) => {
      if (request.url.includes('partNumber=')) {
        if (silent === 'S3') return cancel.abort();
        request.on('end', () => cancel.abort());
      }
      forward();
    });
    async function* chunks() {
      yield data.subarray(0, 9 * MiB);
      await new Promise(() => {});
    }
    await expect(store.write(verifyStream(digest, chunks()), cancel.signal)).rejects.toEqual(failure(Code.CANCELLED));
    expect(s3.requests).toContainEqual(expect.stringMatching(`^DELETE /${Bucket}/.*uploadId=`));
    expect(await store.findMissing([digest])).toEqual([digest]);
  });

  /** Returns the Range header of each GET from now on. Each response is cut off after `cutAfter` bytes. */
  function recordRanges({ cutAfter } = {}) {
    const ranges = [];
    s3.intercept((request, response, forward) => {
      if (request.method !== 'GET' || request.url.includes('kiln-check')) return forward();
      ranges.push(request.headers.range);
      forward(async (reply) => {
        const body = await concatChunks(reply);
        response.writeHead(reply.statusCode, reply.headers).flushHeaders();
        if (body.length > cutAfter) response.write(body.subarray(0, cutAfter), () => response.destroy());
        else response.end(body);
      });
    });
    return ranges;
  }

  test("a client's read at an offset asks S3 only for the rest", async () => {
    const { keys } = await openBucket();
    const { client } = await testServer({ config: configWith(casOver(`!s3-storage {${keys}}`)) });
    const stored = blob(9 * MiB);
    await client.cas.write(verifyStream(stored.digest, [stored.data]));
    const ranges = recordRanges();
    const resourceName = `blobs/${stored.digest.hash}/${9 * MiB}`;
    for (const offset of [8 * MiB, 9 * MiB]) {
      const replies = await collect(
        client.stream(ByteStream.method.read, { resourceName, readOffset: BigInt(offset) }),
      );
      expectBytes(Buffer.concat(replies.map(({ data }) => data)), stored.data.subarray(offset));
    }
    expect(ranges).toEqual([`bytes=${8 * MiB}-${9 * MiB - 1}`, 'bytes=0-0']);
  });

  test.each([undefined, { start: 1000, end: MiB - 1000 }])('a read of %j resumes where it broke', async (range) => {
    const { store } = await openBucket();
    const stored = blob(MiB);
    await writeBlobs(store, [stored]);
    const ranges = recordRanges({ cutAfter: 400 * KiB });
    expectBytes(
      await concatChunks(store.read(stored.digest, { range })),
      stored.data.subarray(range?.start, range?.end),
    );
    // Bytes that were still in a buffer at the break are asked for again.
    const offsets = ranges.map((header) => Number(/\d+/.exec(header) ?? 0));
    expect(offsets).toEqual(offsets.toSorted((a, b) => a - b));
    expect(offsets.at(-1)).toBeGreaterThan(600 * KiB);
  });

  test('a read that gets no further gives up', async () => {
    const { store } = await openBucket();
    const stored = blob(100);
    await writeBlobs(store, [stored]);
    recordRanges({ cutAfter: 0 });
    await expect(concatChunks(store.read(stored.digest))).rejects.toEqual(failure(Code.UNAVAILABLE));
  });

  test('an object that Kiln did not upload is hashed whole for a range, and removed if it is damaged', async () => {
    const { store, Bucket } = await openBucket();
    const { digest, data } = blob(MiB);
    const Key = `${digest.hash}_${MiB}`;
    const readEnd = () => concatChunks(store.read(digest, { range: { start: MiB - 10, end: MiB } }));
    await admin.putObject({ Bucket, Key, Body: data });
    expectBytes(await readEnd(), data.subarray(-10));
    const truncated = { Body: data.subarray(0, -1), Metadata: { 'kiln-verified': digest.hash } };
    for (const damaged of [{ Body: data.with(0, ~data[0]) }, { Body: data.subarray(0, 10) }, truncated]) {
      await writeBlobs(store, [blob(data)]);
      await admin.putObject({ Bucket, Key, ...damaged });
      await expect(readEnd()).rejects.toEqual(failure(Code.NOT_FOUND));
      expect(await store.findMissing([digest])).toEqual([digest]);
    }
  });

  test('a request waits for a free connection, but not for ever', async () => {
    const clock = new ManualClock();
    const { store } = await openBucket({ more: 'max-connections: 1', clock });
    const held = [];
    s3.intercept((_request, _response, forward) => held.push(forward));
    const first = writeBlobs(store, [blob(1)]);
    const late = writeBlobs(store, [blob(1)]);
    const countWaiting = () => clock.timersBetween(2 * MINUTE, 2 * MINUTE);
    await expect.poll(() => [held.length, countWaiting()]).toEqual([1, 1]);
    clock.advance(MINUTE);
    const patient = writeBlobs(store, [blob(1)]);
    await expect.poll(countWaiting).toBe(1);
    clock.advance(MINUTE);
    await expect(late).rejects.toEqual(
      failure(Code.UNAVAILABLE, 'for one of the 1 connections; raise max-connections'),
    );
    s3.intercept(undefined);
    held[0]();
    await Promise.all([first, patient]);
    expect(held).toHaveLength(1);
  });

  test('a reader that pauses gives up its connection, and goes on from where it was', async () => {
    const clock = new ManualClock();
    const { store } = await openBucket({ more: 'max-connections: 1', clock });
    const stored = blob(4 * MiB);
    await writeBlobs(store, [stored]);
    const reader = store.read(stored.digest);
    const { value: start } = await reader.next();
    clock.advance(10 * SECOND);
    await writeBlobs(store, [blob(1)]);
    expectBytes(Buffer.concat([start, await concatChunks(reader)]), stored.data);
  });

  test.each([1, 3])('versioned-deletes leaves nothing of a blob with %i versions', async (versions) => {
    const { store, Bucket } = await openBucket({ versioned: true });
    const [kept, removed] = [blob(10), blob(10)];
    for (const stored of [kept, ...Array(versions).fill(removed)]) await writeBlobs(store, [stored]);
    await store.remove([removed.digest, blob(5).digest]);
    const { Versions = [], DeleteMarkers = [] } = await admin.listObjectVersions({ Bucket });
    expect([...Versions, ...DeleteMarkers].map(({ Key }) => Key)).toEqual([`${kept.digest.hash}_10`]);
  });
});
