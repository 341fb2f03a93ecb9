import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Health, HealthCheckResponse_ServingStatus as Status } from '../../../src/protocol/proto/health.ts';
import { run } from '../../support/bazel.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { PROJECT } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const CAS = 'build.bazel.remote.execution.v2.ContentAddressableStorage';

/** Runs `buf curl` in an empty directory, so that it can learn the server's protos only by reflection. */
async function bufCurl({ grpcUrl }, path, ...args) {
  const target = grpcUrl.replace('grpc:', 'http:') + path;
  const argv = ['curl', '--protocol', 'grpc', '--http2-prior-knowledge', ...args, target];
  return (await run(join(PROJECT, 'node_modules/.bin/buf'), argv, { cwd: tempDir() })).stdout;
}

test.each(['grpc-v1', 'grpc-v1alpha'])(
  'a client with no proto files lists and calls methods by %s',
  async (version) => {
    const server = await testServer();
    const curl = (...args) => bufCurl(server, ...args, '--reflect-protocol', version);
    const listed = (await curl('', '--list-methods')).trim().split('\n');
    const served = server.endpoints.filter((name) => name.startsWith('/')).map((name) => name.slice(1));
    expect(listed).toEqual(expect.arrayContaining(served));
    const digests = [{ hash: blob('absent').digest.hash, sizeBytes: '6' }];
    const answer = await curl(`/${CAS}/FindMissingBlobs`, '--data', JSON.stringify({ blobDigests: digests }));
    expect(JSON.parse(answer)).toEqual({ missingBlobDigests: digests });
  },
);

test('server-reflection turns that off', async () => {
  const config = `${configWith(casOver('!lru-storage {size: 1M}'))}server-reflection: no`;
  await expect(bufCurl(await testServer({ config }), '', '--list-methods')).rejects.toThrow(
    /not implement|unimplemented/i,
  );
});

test('health is known for the server and for each service, and a watcher is told of a stop', async () => {
  const { client, drain } = await testServer();
  const { check, watch } = Health.method;
  for (const service of ['', CAS]) expect((await client.call(check, { service })).status).toBe(Status.SERVING);
  await expect(client.call(check, { service: 'other' })).rejects.toEqual(failure(Code.NOT_FOUND));
  const updates = client.stream(watch, {});
  expect((await updates.next()).value.status).toBe(Status.SERVING);
  await drain();
  expect((await collect(updates)).map(({ status }) => status)).toEqual([Status.NOT_SERVING]);
});
