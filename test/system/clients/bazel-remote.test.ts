import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { blob, collect, expectBytes, failure } from '../../support/blobs.ts';
import { TestClient } from '../../support/client.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer } from '../../support/server.ts';
import { daemon, freePort } from '../../support/services.ts';
import { clientProgram, describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';
import { largeText } from './user.ts';

const config = (url, folder) => `
${LOOPBACK_CHANNEL}
parts:
  - !remote-storage &store {url: "${url}", retries: 0}
  - !remote-action-cache &results {url: "${url}", retries: 0}
  - !sql-connection &sql {connection-string: "sqlite:///${folder}/queue.db"}
  - !sql-scheduler &scheduler {sql: *sql, storage: *store, action-cache: *results}
instances:
  - name: ''
    services:
      - !cas {storage: *store}
      - !bytestream {storage: *store}
      - !action-cache {cache: *results}
      - !execution {scheduler: *scheduler}
`;

async function kilnOverBazelRemote() {
  const [grpc, http] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const flags = ['--dir', tempDir(), '--max_size', '1', '--grpc_address', grpc, '--http_address', http];
  const backend = daemon(thisTest, [clientProgram('bazel-remote'), ...flags], { ready: /Starting gRPC server/ });
  await backend.start();
  const behind = new TestClient(`grpc://${grpc}`, { retries: 20 });
  await behind.has(blob('once it listens'));
  return { backend, behind, ...(await testServer({ config: config(`grpc://${grpc}`, tempDir()) })) };
}

describeWith(['bazel-remote'], 'Kiln in front of bazel-remote', () => {
  test('moves blobs both ways, reads ranges, and tells a miss from an outage', async () => {
    const { client, behind, backend } = await kilnOverBazelRemote();
    for (const [writer, reader] of [
      [client, behind],
      [behind, client],
    ]) {
      const blobs = [blob(''), blob(100), blob(largeText()), ...Array.from({ length: 8 }, () => blob(900_000))];
      for (const _ of ['new', 'there already']) await writer.put(...blobs);
      for (const { wire, data } of blobs) expectBytes(await reader.bytes(wire), data);
      const read = await reader.cas.readMany(blobs.slice(3).map(({ digest }) => digest));
      for (const [index, bytes] of read.entries()) expectBytes(bytes, blobs[index + 3].data);
      const range = { start: 2_000_000, end: 2_000_100 };
      expectBytes(
        Buffer.concat(await collect(client.cas.read(blobs[2].digest, { range }))),
        blobs[2].data.subarray(range.start, range.end),
      );
    }
    const absent = blob(10);
    expect(await client.has(absent)).toBe(false);
    await expect(client.bytes(absent.wire)).rejects.toEqual(failure(Code.NOT_FOUND));
    await backend.stop();
    await expect(client.has(absent)).rejects.toEqual(failure(Code.UNAVAILABLE));
  });

  test('executes, and keeps the result there', async () => {
    const { client, behind, grpcUrl } = await kilnOverBazelRemote();
    await testWorker(grpcUrl);
    const large = largeText() + largeText();
    const run = 'mkdir dir; tr a-z A-Z <large >loud; echo in >dir/file; ln -s loud link; echo done';
    const action = await client.action({ run, inputs: { large }, outputs: ['dir', 'link', 'loud'] });
    const execute = async () => (await client.start(action)).done;
    expect(await execute()).toMatchObject({ cachedResult: false, result: { exitCode: 0 } });
    expect(await execute()).toMatchObject({ cachedResult: true });
    const { outputFiles, outputSymlinks, stdoutDigest } = await behind.cached(action);
    expectBytes(await behind.bytes(outputFiles[0].digest), Buffer.from(large.toUpperCase()));
    expect([outputSymlinks[0].target, await behind.text(stdoutDigest)]).toEqual(['loud', 'done\n']);
  });
});
