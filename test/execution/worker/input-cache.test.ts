import { randomUUID } from 'node:crypto';
import {
  appendFileSync,
  chmodSync,
  existsSync,
  linkSync,
  mkdirSync,
  rmSync,
  statSync,
  symlinkSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../../src/lib/units.ts';
import { blob } from '../../support/blobs.ts';
import { file } from '../../support/client.ts';
import { diskUse, fileOf, flipByte } from '../../support/disk.ts';
import { gate } from '../../support/gate.ts';
import { kiln, workerProcess } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { testWorker } from '../../support/workers.ts';

/** Runs one action on a new worker in `workDir`, which it then stops. Returns the action's response. */
async function runOnNewWorker({ client, grpcUrl }, workDir, spec, settings) {
  await using _worker = await testWorker(grpcUrl, { workDir, cacheSize: 16 * MiB, ...settings });
  return await client.run(spec);
}

const findCached = (workDir, contents) => fileOf(join(workDir, 'inputs'), contents);

test('a worker that comes back after kill -9 fetches only what its action had edited', async () => {
  const { client, grpcUrl } = await testServer();
  const killed = await workerProcess(grpcUrl, ['--sandbox', 'none']);
  const [kept, edited, held] = [blob(2 * MiB), randomUUID(), gate()];
  const inputs = { kept: kept.data, edited };
  const edit = `cat edited; chmod +w edited; printf X | dd of=edited conv=notrunc; ${held.command}`;
  const { done } = await client.start(await client.action({ inputs, run: edit }));
  await expect.poll(held.arrivals).toBe(1);
  killed.child.kill('SIGKILL');
  await killed.exited;
  held.open();
  const before = findCached(killed.workDir, kept);
  kiln(['worker', '--remote', grpcUrl, '--work-dir', killed.workDir, '--sandbox', 'none']);
  expect(await client.text((await done).result.stdoutDigest)).toBe(edited);
  // A file that was fetched again would have a new name.
  expect(findCached(killed.workDir, kept)).toBe(before);
});

test('a restart keeps the intact files, and replaces those that were torn, edited or swapped', async () => {
  const [server, workDir] = [await testServer(), tempDir()];
  const damages = {
    torn: (path) => truncateSync(path, 100),
    zeroed: (path) => writeFileSync(path, Buffer.alloc(KiB)),
    edited: (path) => flipByte(path, 5),
    extended: (path) => appendFileSync(path, 'more'),
    deleted: (path) => rmSync(path),
    link: (path) => [rmSync(path), symlinkSync('/dev/null', path)],
    directory: (path) => [rmSync(path), mkdirSync(path)],
    unreadable: (path) => chmodSync(path, 0),
    intact: () => {},
  };
  const blobs = Object.fromEntries(Object.keys(damages).map((name) => [name, blob(KiB)]));
  const inputs = Object.fromEntries(Object.entries(blobs).map(([name, { data }]) => [name, data]));
  const spec = { inputs, run: 'cksum *; stat -c "%n %a %Y %h" *' };
  const first = await runOnNewWorker(server, workDir, spec);
  const paths = Object.fromEntries(
    Object.entries(blobs).map(([name, contents]) => [name, findCached(workDir, contents)]),
  );
  for (const [name, damage] of Object.entries(damages)) {
    chmodSync(paths[name], 0o644);
    damage(paths[name]);
  }
  const partial = join(dirname(paths.intact), '.download.part');
  writeFileSync(partial, '');

  expect((await runOnNewWorker(server, workDir, spec)).stdout).toBe(first.stdout);
  expect(Object.keys(paths).filter((name) => existsSync(paths[name]))).toEqual(['unreadable', 'intact']);
  expect(existsSync(partial)).toBe(false);
});

test("a process that outlived the last worker cannot edit the next one's files", async () => {
  const [server, workDir, contents] = [await testServer(), tempDir(), blob(randomUUID())];
  const spec = { inputs: { input: file(contents.data, { isExecutable: true }) }, run: 'cat input' };
  await runOnNewWorker(server, workDir, spec);
  const stray = join(tempDir(), 'input');
  linkSync(findCached(workDir, contents), stray);
  await runOnNewWorker(server, workDir, spec);
  expect(statSync(stray).ino).not.toBe(statSync(findCached(workDir, contents)).ino);
});

test('a restart with a smaller cache evicts the oldest files', async () => {
  const [server, workDir] = [await testServer(), tempDir()];
  const [older, newer] = [blob(2 * MiB), blob(2 * MiB)];
  for (const { data } of [older, newer]) await runOnNewWorker(server, workDir, { inputs: { data } });
  await runOnNewWorker(server, workDir, {}, { cacheSize: 3 * MiB });
  expect(diskUse(workDir)).toBeLessThan(3 * MiB);
  expect(findCached(workDir, newer)).toBeDefined();
});

test("an older release's work directory opens, and its cache is cleared", async () => {
  const [server, workDir] = [await testServer(), tempDir()];
  const old = join(workDir, `run-${randomUUID()}`);
  mkdirSync(join(old, 'inputs'), { recursive: true });
  writeFileSync(join(old, 'inputs', '1'), 'old');
  writeFileSync(join(workDir, 'kiln-format'), 'work folder 1\n');
  expect((await runOnNewWorker(server, workDir, { inputs: { a: 'new' }, run: 'cat a' })).stdout).toBe('new');
  expect(existsSync(old)).toBe(false);
});
