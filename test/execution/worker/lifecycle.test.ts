import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob, failure } from '../../support/blobs.ts';
import { file } from '../../support/client.ts';
import { diskUse } from '../../support/disk.ts';
import { gate } from '../../support/gate.ts';
import { kiln, longSleep, plainUser, serverProcess, workerProcess } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';
import { testWorker } from '../../support/workers.ts';

const PLAIN = ['--sandbox', 'none'];

describe.each([
  ['this user', () => undefined],
  ['a plain user', plainUser],
])('SIGTERM on a busy worker of %s', (_, user) => {
  test('takes no new work, and reports what it has running before it exits', async () => {
    const { client, grpcUrl } = await testServer();
    const worker = await workerProcess(grpcUrl, [...PLAIN, '--slots', '2'], { user: user() });
    const held = gate();
    const running = await client.start(await client.action({ run: `${held.command}; echo finished` }));
    await expect.poll(held.arrivals).toBe(1);
    worker.child.kill('SIGTERM');
    await worker.printed(/stopping/, 'stderr');
    const later = await client.start(await client.action());
    held.open();
    expect(await client.text((await running.done).result.stdoutDigest)).toBe('finished\n');
    expect((await worker.exited).code).toBe(0);
    expect(await client.stage(later.name)).toBe('QUEUED');
    expect(readdirSync(worker.workDir).sort()).toEqual(['kiln-format', 'kiln-lock']);
  });
});

test('a second signal kills the actions and hands them back', async () => {
  const { client, grpcUrl } = await testServer();
  const worker = await workerProcess(grpcUrl, PLAIN);
  const sleep = longSleep();
  const { name } = await client.start(await client.action({ run: sleep.command }));
  await expect.poll(sleep.isRunning).toBe(true);
  worker.child.kill('SIGTERM');
  await worker.printed(/stopping/, 'stderr');
  // A signal within a second of the first would be ignored as a duplicate.
  await setTimeout(1100);
  worker.child.kill('SIGTERM');
  expect((await worker.exited).code).toBe(0);
  expect([sleep.isRunning(), await client.stage(name)]).toEqual([false, 'QUEUED']);
});

test('a worker survives a restart of its server, and its action runs once', async () => {
  const before = await testServer();
  await workerProcess(before.grpcUrl, PLAIN);
  const held = gate();
  const action = await before.client.action({ run: `${held.command}; echo survived` });
  const { name } = await before.client.start(action);
  await expect.poll(held.arrivals).toBe(1);
  await before.drain();
  held.open();
  const { client } = await testServer({ dataDir: before.dataDir, port: Number(new URL(before.grpcUrl).port) });
  await expect.poll(() => client.stage(name)).toBe('COMPLETED');
  expect(await client.text((await client.cached(action)).stdoutDigest)).toBe('survived\n');
  expect(held.arrivals()).toBe(1);
});

test('a worker that was killed frees its lease when it comes back, and clears what it left', async () => {
  const { client, grpcUrl } = await testServer();
  const killed = await workerProcess(grpcUrl, PLAIN);
  const held = gate();
  const { done } = await client.start(await client.action({ run: held.command }));
  await expect.poll(held.arrivals).toBe(1);
  const left = readdirSync(killed.workDir).find((name) => name.startsWith('run-'));
  killed.child.kill('SIGKILL');
  await killed.exited;
  held.open();
  kiln(['worker', '--remote', grpcUrl, '--work-dir', killed.workDir, ...PLAIN]);
  expect((await done).result).toMatchObject({ exitCode: 0, executionMetadata: { worker: killed.name } });
  await expect.poll(() => existsSync(join(killed.workDir, left))).toBe(false);
});

test('a worker whose name another takes exits, and says why', async () => {
  const { grpcUrl } = await testServer();
  const first = await workerProcess(grpcUrl, [...PLAIN, '--name', 'twin']);
  await workerProcess(grpcUrl, [...PLAIN, '--name', 'twin']);
  expect(await first.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('its own --name') });
});

test('a result that is too large for the server fails its action, and no other', async () => {
  const { client, grpcUrl } = await testServer({ limit: { messageSize: 100_000, batchSize: 30_000 } });
  await workerProcess(grpcUrl, PLAIN);
  const outputs = Array.from({ length: 1500 }, (_, n) => `f${n}`);
  const { status } = await client.run({ run: `touch ${outputs.join(' ')}`, outputs });
  expect(status).toEqual(failure(Code.RESOURCE_EXHAUSTED, 'message-size'));
  expect((await client.run({})).result.exitCode).toBe(0);
});

test("a worker's slots run concurrently, for any instance, on the platform that it offers", async () => {
  const { connect, grpcUrl } = await testServer();
  await workerProcess(grpcUrl, [...PLAIN, '--slots', '3', '--platform', 'pool=a=b', '--compress']);
  const held = gate();
  const runs = ['', 'a', 'b/c', 'd'].map((instance) =>
    connect({ instance }).run({ run: held.command, platform: { pool: 'a=b' } }),
  );
  await expect.poll(held.arrivals).toBe(3);
  held.open();
  expect((await Promise.all(runs)).map(({ result }) => result.exitCode)).toEqual([0, 0, 0, 0]);
});

test("a worker's input cache is used, and stays under its size", async () => {
  const { client, grpcUrl } = await testServer();
  const { workDir } = await workerProcess(grpcUrl, [...PLAIN, '--cache-size', '4M']);
  const kept = file(blob(MiB).data);
  const inodes = new Set();
  for (let count = 0; count < 8; count++) {
    inodes.add(
      (await client.run({ inputs: { kept, fresh: blob(MiB).data }, run: 'ls -i kept; stat -c %y kept || :' })).stdout,
    );
    expect(diskUse(workDir)).toBeLessThan(4.2 * MiB);
  }
  expect(inodes.size).toBe(1);
});

test('start-up says so when there is no sandbox, and refuses when one was demanded', async () => {
  const { grpcUrl } = await testServer();
  const env = { PATH: tempDir() };
  expect((await workerProcess(grpcUrl, [], { env })).sandbox).toContain('NOT sandboxed');
  const refused = await kiln(['worker', '--remote', grpcUrl, '--work-dir', tempDir(), '--sandbox', 'bubblewrap'], {
    env,
  }).exited;
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/^kiln: cannot sandbox actions: .*\n$/) });
});

test('a log that is too long is cut off, and the action keeps its result', async () => {
  const { client, grpcUrl } = await testServer({ limit: { blobSize: MiB } });
  await workerProcess(grpcUrl, PLAIN);
  const { result, stdout } = await client.run({ run: 'yes | head -c 2000000; exit 3' });
  expect([result.exitCode, stdout.length, stdout.slice(-80)]).toEqual([3, MiB, expect.stringContaining('cut off')]);
});

describeWith(['bubblewrap'], 'a mounted directory', () => {
  test("does not show the server's data, even after something hidden in it is removed", async () => {
    const mounted = tempDir();
    const [dataDir, secret] = [join(mounted, 'data'), join(mounted, 'secret')];
    const { client } = await serverProcess(['--sandbox-mount', mounted], { dataDir });
    expect((await client.run({ run: `find ${mounted}` })).stdout).toBe(`${mounted}\n${dataDir}\n`);

    writeFileSync(secret, 'hidden');
    const other = await testServer();
    await testWorker(other.grpcUrl, { sandbox: { kind: 'bubblewrap', mounts: [mounted], hidden: [secret] } });
    expect((await other.client.run({ run: `cat ${secret}` })).stdout).toBe('');
    rmSync(secret);
    expect((await other.client.run({ run: `ls ${mounted}` })).stdout).toBe('data\n');
  });

  test.each(['/', '/tmp', '/no/such/folder'])(
    'such as %s is refused, and does not turn the sandbox off',
    async (path) => {
      const { grpcUrl } = await testServer();
      const refused = await kiln(['worker', '--remote', grpcUrl, '--work-dir', tempDir(), '--sandbox-mount', path])
        .exited;
      expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/^kiln: --sandbox-mount: .*\n$/) });
    },
  );
});
