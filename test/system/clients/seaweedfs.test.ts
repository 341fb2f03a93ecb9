import { beforeAll, expect, test } from 'vitest';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { verifyStream } from '../../../src/protocol/blob.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { openStorage } from '../../support/parts.ts';
import { S3_ACCESS_KEY, S3_SECRET_KEY, startS3 } from '../../support/s3.ts';
import { suiteScope } from '../../support/scope.ts';
import { describeWith } from '../../support/tools.ts';

/* These tests cover signatures, versions, abandoned uploads and long listings. The storage contract runs with the other backends. */

describeWith(['seaweedfs'], '!s3-storage on SeaweedFS', () => {
  const scope = suiteScope();
  let [endpoint, admin] = [];
  let buckets = 0;

  beforeAll(async () => {
    ({ endpoint, admin } = await startS3(scope));
  });

  async function openBucket({ secretKey = S3_SECRET_KEY, versioned = false } = {}) {
    const Bucket = `bucket-${++buckets}`;
    await admin.createBucket({ Bucket });
    if (versioned) await admin.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: 'Enabled' } });
    const keys = `endpoint: "${endpoint}", bucket: ${Bucket}, access-key: ${S3_ACCESS_KEY}, secret-key: ${secretKey}`;
    const { store } = await openStorage(`!s3-storage {${keys}, versioned-deletes: ${versioned}}`);
    return { store, Bucket };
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

  test.each([1, 3])('versioned-deletes leaves nothing of a blob with %i versions', async (versions) => {
    const { store, Bucket } = await openBucket({ versioned: true });
    const [kept, removed] = [blob(10), blob(10)];
    for (const stored of [kept, ...Array(versions).fill(removed)]) await writeBlobs(store, [stored]);
    await store.remove([removed.digest, blob(5).digest]);
    const { Versions = [], DeleteMarkers = [] } = await admin.listObjectVersions({ Bucket });
    expect([...Versions, ...DeleteMarkers].map(({ Key }) => Key)).toEqual([`${kept.digest.hash}_10`]);
  });
});
