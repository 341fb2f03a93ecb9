import { expect, test } from 'vitest';
import { concatChunks, sliceBytes } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { toBlobStream, verifyStream } from '../../../src/protocol/blob.ts';
import { toSizedDigest } from '../../../src/protocol/digest.ts';
import { DIGEST_FUNCTIONS, findDigestFunction } from '../../../src/protocol/digest-function.ts';
import { blob, encodedResult, expectBytes, failure } from '../../support/blobs.ts';

const SIZES = [1, 128 * KiB, 128 * KiB + 1, 256 * KiB, 5 * MiB + 3];

/** The tests that every `BlobStore` must pass. `open` returns a store that lives until the test ends. */
export function blobStoreContract(open) {
  test.each(SIZES)('a blob of %i bytes can be streamed or batch-read, however it was written', async (size) => {
    const store = await open();
    const streamed = blob(size);
    const batched = blob(Buffer.alloc(size + 1, 'text'));
    await store.write(verifyStream(streamed.digest, sliceBytes(streamed.data, 10_000)));
    expect(await store.writeMany([batched])).toEqual([undefined]);
    for (const { digest, data } of [streamed, batched]) {
      expectBytes(await concatChunks(store.read(digest)), data);
      expectBytes((await store.readMany([digest]))[0], data);
    }
  });

  test.each([1000, MiB])('any range of %i bytes can be read', async (size) => {
    const store = await open();
    const stored = blob(size);
    await store.writeMany([stored]);
    for (const [start, end] of [
      [0, 1],
      [7, size],
      [size / 4 - 1, size / 2 + 1],
      [size, size],
      [5, 5],
    ]) {
      expectBytes(
        await concatChunks(store.read(stored.digest, { range: { start, end } })),
        stored.data.subarray(start, end),
      );
    }
  });

  test('missing blobs are reported in request order', async () => {
    const store = await open();
    const a = blob(10);
    const present = blob(10);
    const b = blob(MiB);
    await store.writeMany([present]);
    const digests = [a, present, b].map(({ digest }) => digest);
    expect(await store.findMissing(digests)).toEqual([a.digest, b.digest]);
    expect((await store.readMany(digests)).map((bytes) => bytes?.length)).toEqual([undefined, 10, undefined]);
    await expect(concatChunks(store.read(a.digest))).rejects.toEqual(failure(Code.NOT_FOUND));
  });

  test.each([100, MiB])('wrong, short or broken streams of %i bytes leave nothing', async (size) => {
    const store = await open();
    const { digest, data } = blob(size);
    function* broken() {
      yield data.subarray(0, size - 1);
      throw new Error('the source failed');
    }
    for (const chunks of [[blob(size).data], [data.subarray(1)], [data, data], broken()]) {
      await expect(store.write(verifyStream(digest, chunks))).rejects.toThrow(/does not match|the source failed/);
      expect(await store.findMissing([digest])).toEqual([digest]);
    }
  });

  test.each([100, MiB])('concurrent writes of the same %i bytes all succeed', async (size) => {
    const store = await open();
    const same = blob(size);
    const [outcomes] = await Promise.all([
      store.writeMany([same, same]),
      store.write(toBlobStream(same)),
      store.write(toBlobStream(same)),
    ]);
    expect(outcomes).toEqual([undefined, undefined]);
    expectBytes(await concatChunks(store.read(same.digest)), same.data);
  });

  test('every digest function works, and a hash is not found under a different function', async () => {
    const store = await open();
    const blobs = DIGEST_FUNCTIONS.map((fn) => blob(50, fn));
    await store.writeMany(blobs);
    const lookalike = toSizedDigest({ hash: blobs[0].digest.hash, fn: findDigestFunction('blake3') }, 50);
    expect(await store.findMissing([...blobs.map(({ digest }) => digest), lookalike])).toEqual([lookalike]);
  });
}

/**
 * The tests that every `ActionCache` must pass. A write-once cache sets `replaces` to false, and a remote cache, which
 * is bound to one instance, sets `byInstance` to false.
 */
export function actionCacheContract(open, { replaces = true, byInstance = true } = {}) {
  const result = (worker) => encodedResult({ executionMetadata: { worker } });

  test('a result is found under its key, and the latest wins', async () => {
    const cache = await open();
    const key = { instance: '', digest: blob(10).digest };
    expect(await cache.get(key)).toBeUndefined();
    for (const stored of [result('first'), result('w'.repeat(MiB)), encodedResult()].slice(0, replaces ? 3 : 1)) {
      await cache.put(key, stored);
      expect((await cache.get(key)).message).toEqual(stored.message);
    }
  });

  test('instances, sizes and digest functions are kept apart', async () => {
    const cache = await open();
    const { digest } = blob(10);
    await cache.put({ instance: 'a', digest }, result('a'));
    if (byInstance) expect(await cache.get({ instance: 'b', digest })).toBeUndefined();
    expect(await cache.get({ instance: 'a', digest: toSizedDigest(digest, 11) })).toBeUndefined();
    expect(
      await cache.get({
        instance: 'a',
        digest: toSizedDigest({ hash: digest.hash, fn: findDigestFunction('blake3') }, 10),
      }),
    ).toBeUndefined();
  });
}
