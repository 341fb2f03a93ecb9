import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { S3 } from '@aws-sdk/client-s3';
import { beforeAll, describe, expect, test } from 'vitest';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { sliceBytes } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { verifyStream } from '../../../src/protocol/blob.ts';
import { blobStoreContract } from '../../cache/storage/contracts.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { openStorage } from '../../support/parts.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { daemon, freePort } from '../../support/services.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';

/* What s3rver cannot show: signatures, versions, abandoned uploads and listings of several pages. */

const [ACCESS_KEY, SECRET_KEY] = ['kiln', 'hunter2'];

async function startSeaweedfs(scope) {
  const folder = tempDir(scope);
  const credentials = [{ accessKey: ACCESS_KEY, secretKey: SECRET_KEY }];
  const identities = [{ name: 'kiln', credentials, actions: ['Admin', 'Read', 'List', 'Write'] }];
  writeFileSync(join(folder, 's3.json'), JSON.stringify({ identities }));
  const flags = {
    dir: folder,
    ip: '127.0.0.1',
    'master.telemetry': false,
    'master.volumeSizeLimitMB': 100,
    // Each bucket takes volumes of its own.
    'volume.max': 1000,
    'filer.localSocket': join(folder, 'filer.sock'),
    s3: true,
    's3.config': join(folder, 's3.json'),
    's3.localSocket': join(folder, 's3.sock'),
    's3.port.iceberg': 0,
  };
  for (const part of ['master', 'volume', 'filer', 's3']) {
    for (const flag of [`${part}.port`, `${part}.port.grpc`]) flags[flag] = await freePort();
    // No flag moves these.
    scope.defer(() => rmSync(`/tmp/seaweedfs-${part}-grpc-${flags[`${part}.port.grpc`]}.sock`, { force: true }));
  }
  const args = Object.entries(flags).map(([name, value]) => `-${name}=${value}`);
  await daemon(scope, [clientProgram('seaweedfs', 'weed'), 'server', ...args], { ready: /Start Seaweed S3/ }).start();
  return `http://127.0.0.1:${flags['s3.port']}`;
}

describeWith(['seaweedfs'], '!s3-storage on SeaweedFS', () => {
  const scope = suiteScope();
  let [endpoint, admin] = [];
  let buckets = 0;

  beforeAll(async () => {
    endpoint = await startSeaweedfs(scope);
    const credentials = { accessKeyId: ACCESS_KEY, secretAccessKey: SECRET_KEY };
    admin = new S3({ endpoint, region: 'us-east-1', forcePathStyle: true, credentials, maxAttempts: 8 });
    scope.defer(() => admin.destroy());
  });

  async function openBucket({ secretKey = SECRET_KEY, versioned = false } = {}) {
    const Bucket = `bucket-${++buckets}`;
    await admin.createBucket({ Bucket });
    if (versioned) await admin.putBucketVersioning({ Bucket, VersioningConfiguration: { Status: 'Enabled' } });
    const keys = `endpoint: "${endpoint}", bucket: ${Bucket}, access-key: ${ACCESS_KEY}, secret-key: ${secretKey}`;
    const { store } = await openStorage(`!s3-storage {${keys}, versioned-deletes: ${versioned}}`);
    return { store, Bucket };
  }

  describe('the contract', () => blobStoreContract(async () => (await openBucket()).store));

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
