import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { toBlobStream } from '../../../src/protocol/blob.ts';
import { blob, expectBytes, failure } from '../../support/blobs.ts';
import { serverProcess, workerProcess } from '../../support/processes.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

test('with no file descriptors left a read is UNAVAILABLE, and the blob is there afterwards', async () => {
  const wrapper = ['sh', '-c', 'ulimit -n 700 && exec "$@"', 'sh'];
  const { client, httpUrl } = await serverProcess(['--slots', '0'], { wrapper });
  const stored = blob(200 * KiB);
  await client.put(stored);
  const read = () =>
    client.bytes(stored.wire).then(
      (bytes) => bytes.length,
      (error) => error,
    );
  const sockets = [];
  thisTest.defer(() => sockets.map((socket) => socket.destroy()));
  let outcome;
  do {
    for (let count = 0; count < 20; count++)
      sockets.push(connect(new URL(httpUrl).port, '127.0.0.1').on('error', () => {}));
    outcome = await read();
  } while (outcome === 200 * KiB && sockets.length < 2000);
  expect(outcome).toEqual(failure(Code.UNAVAILABLE, 'EMFILE'));
  expect(await client.has(stored)).toBe(true);
  for (const socket of sockets) socket.destroy();
  await expect.poll(read).toBe(200 * KiB);
});

describeWith(['bubblewrap'], 'on a disk of 32 MiB', () => {
  const onSmallDisk = (path) => [
    'bwrap',
    '--die-with-parent',
    '--dev-bind',
    '/',
    '/',
    '--size',
    String(32 * MiB),
    '--tmpfs',
    path,
  ];

  function smallDiskServer() {
    const dataDir = tempDir();
    return serverProcess(['--slots', '0', '--max-size', '1G'], { dataDir, wrapper: onSmallDisk(dataDir) });
  }

  test("an action that fills its worker's disk is not taken for a success, and the next has room", async () => {
    const [{ client, grpcUrl }, under] = [await testServer(), tempDir()];
    await workerProcess(grpcUrl, ['--sandbox', 'none', '--slots', '1'], { under, wrapper: onSmallDisk(under) });
    const action = await client.action({ run: 'head -c 40000000 /dev/zero >out; true', outputs: ['out'] });
    const { status } = await (await client.start(action)).done;
    expect(status).toEqual(failure(Code.FAILED_PRECONDITION, 'disk limit of 16 MiB'));
    await expect(client.cached(action)).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect.poll(async () => (await client.run({ run: 'echo again' })).stdout).toBe('again\n');
  });

  test.each([MiB, 10 * KiB])('writes of %i bytes go on, by eviction', async (size) => {
    const { client } = await smallDiskServer();
    const batches = Array.from({ length: 60 }, () => Array.from({ length: Math.floor(MiB / size) }, () => blob(size)));
    for (const batch of batches) await client.put(...batch);
    const [[oldest], [newest]] = [batches[0], batches.at(-1)];
    expect(await client.has(oldest)).toBe(false);
    expectBytes(await client.bytes(newest.wire), newest.data);
  });

  test('a blob that cannot fit is RESOURCE_EXHAUSTED, and reads go on', async () => {
    const { client } = await smallDiskServer();
    const kept = blob(MiB);
    await client.put(kept);
    await expect(client.cas.write(toBlobStream(blob(40 * MiB)))).rejects.toEqual(
      failure(Code.RESOURCE_EXHAUSTED, 'disk is full'),
    );
    expectBytes(await client.bytes(kept.wire), kept.data);
  });
});
