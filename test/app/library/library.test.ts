import { existsSync, mkdirSync, readFileSync, readlinkSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
// The worker is a process, which runs the built code.
import { connect, startServer } from '../../../dist/app/library/index.js';
import { Code } from '../../../src/lib/errors.ts';
import { MiB } from '../../../src/lib/units.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';

const scope = suiteScope();
const env = { PATH: '/usr/bin:/bin' };
let server;
let client;

beforeAll(async () => {
  server = await startServer();
  scope.defer(server.stop);
  client = connect(server.grpcUrl);
  scope.defer(() => client.close());
});

test('put and get round-trip blobs of any size', async () => {
  const { hash, size } = blob(5).digest;
  for (const { data, digest } of [0, 10, 9 * MiB].map((size) => blob(size))) {
    const stored = await client.put(data);
    expect(stored).toEqual({ hash: digest.hash, size: digest.size });
    expectBytes(await client.get(stored), data);
    expect(await client.findMissing([stored, { hash, size }])).toEqual([{ hash, size }]);
  }
  expect(await client.get({ hash, size })).toBeUndefined();
});

test('an action runs in an uploaded directory, returns its outputs, and is a cache hit the second time', async () => {
  const inputDir = tempDir();
  const copy = join(tempDir(), 'new');
  const out = join(tempDir(), 'new');
  mkdirSync(join(inputDir, 'sub'));
  writeFileSync(join(inputDir, 'sub/in'), 'hello');
  symlinkSync('sub/in', join(inputDir, 'link'));
  const inputs = await client.uploadFolder(inputDir);
  await client.downloadFolder(inputs, copy);
  expect([readlinkSync(join(copy, 'link')), readFileSync(join(copy, 'link'), 'utf8')]).toEqual(['sub/in', 'hello']);

  const script = 'mkdir -p d/e; tr a-z A-Z <link >d/e/f; echo out; echo err >&2';
  const action = { args: ['sh', '-c', script], inputs, env, outputs: ['d'] };
  const first = await client.run(action);
  expect([first.exitCode, first.cached, await first.stdout(), await first.stderr()]).toEqual([
    0,
    false,
    'out\n',
    'err\n',
  ]);
  await first.downloadOutputs(out);
  expect(readFileSync(join(out, 'd/e/f'), 'utf8')).toBe('HELLO');
  expect([(await client.run(action)).cached, (await client.run({ ...action, cache: false })).cached]).toEqual([
    true,
    false,
  ]);
});

test('a nonzero exit code resolves, and any other failure rejects with a status code', async () => {
  expect((await client.run({ args: ['sh', '-c', 'exit 3'], env })).exitCode).toBe(3);
  const failure = (code) => ({ name: 'KilnError', code });
  await expect(client.run({ args: ['sleep', '100'], env, timeoutMs: 50 })).rejects.toMatchObject(
    failure(Code.DEADLINE_EXCEEDED),
  );
  await expect(client.get({ hash: 'ab', size: 1 })).rejects.toMatchObject(failure(Code.INVALID_ARGUMENT));
  await expect(client.get({ hash: blob(1).digest.hash })).rejects.toMatchObject(failure(Code.INVALID_ARGUMENT));
  await expect(startServer({ maxSize: '1G' })).rejects.toThrow('maxSize: 1G is not a whole number');
  await expect(client.put('x', { signal: AbortSignal.abort() })).rejects.toThrow();
});

test('the built-in worker can be reserved for a pool, and the server can ignore a property', async () => {
  await expect(startServer({ reserved: true })).rejects.toThrow('the worker is in no pool');
  const ownServer = await startServer({ platform: { Pool: 'gpu' }, reserved: true, ignoreProperties: ['team'] });
  thisTest.defer(ownServer.stop);
  const ownClient = connect(ownServer.grpcUrl);
  thisTest.defer(() => ownClient.close());
  const { exitCode } = await ownClient.run({ args: ['true'], env, platform: { Pool: 'gpu', team: 'web' } });
  expect(exitCode).toBe(0);
});

test('stop closes the ports, and keeps a data directory that the caller gave', async () => {
  const dataDir = tempDir();
  const ownServer = await startServer({ dataDir, slots: 0 });
  thisTest.defer(ownServer.stop);
  expect(ownServer.bazelrc).toContain(`--remote_cache=${ownServer.grpcUrl}`);
  // The line is a comment, since Bazel before 7.4 would refuse it.
  expect(ownServer.bazelrc).toContain('\n# build --execution_log_compact_file=%workspace%/');
  expect((await fetch(`${ownServer.httpUrl}/readyz`)).status).toBe(200);
  await ownServer.stop();
  await expect(fetch(`${ownServer.httpUrl}/readyz`)).rejects.toThrow();
  expect(existsSync(join(dataDir, 'store'))).toBe(true);
});
