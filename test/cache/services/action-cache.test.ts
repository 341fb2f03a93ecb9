import { toBinary } from '@bufbuild/protobuf';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { MINUTE, MiB } from '../../../src/lib/units.ts';
import { ActionResultSchema, TreeSchema } from '../../../src/protocol/proto/reapi.ts';
import { unpackExecuteMetadata } from '../../../src/transport/client/execution-client.ts';
import { blob, expectBytes, failure } from '../../support/blobs.ts';
import { message, tree } from '../../support/client.ts';
import { ManualClock } from '../../support/clock.ts';
import { suiteScope } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const MISS = failure(Code.NOT_FOUND);
const scope = suiteScope();
let server;
let client;

beforeAll(async () => {
  server = await testServer({ scope });
  client = server.client;
});

/** Returns a result that refers to blobs in every possible way, and those blobs by role. */
function fullResult(size = 10) {
  const [file, stdout, stderr, inTree, inDirectory] = Array.from({ length: 5 }, () => blob(size));
  const child = tree({ f: inTree.data });
  const packed = message(TreeSchema, {
    root: { directories: [{ name: 'sub', digest: child.wire }] },
    children: [child.directory],
  });
  const root = tree({ sub: { f: inDirectory.data } });
  const result = {
    outputFiles: [{ path: 'file', digest: file.wire }],
    outputDirectories: [
      { path: 'packed', treeDigest: packed.wire },
      { path: 'loose', rootDirectoryDigest: root.wire },
    ],
    stdoutDigest: stdout.wire,
    stderrDigest: stderr.wire,
  };
  const subdirectory = tree({ f: inDirectory.data });
  return { result, blobs: { file, stdout, stderr, inTree, inDirectory, packed, root, subdirectory } };
}

test.each(Object.keys(fullResult().blobs))('a result without its %s is a miss, for Execute too', async (role) => {
  const { result, blobs } = fullResult();
  const { [role]: absent, ...others } = blobs;
  const action = await client.action();
  await client.put(...Object.values(others));
  await client.cache(action, result);
  await expect(client.cached(action)).rejects.toEqual(MISS);
  expect((await client.start(action)).updates[0].done).toBe(false);

  await client.put(absent);
  expect(await client.cached(action)).toMatchObject(result);
  const hit = await client.start(action);
  expect(await hit.done).toMatchObject({ cachedResult: true, result });
  expect(unpackExecuteMetadata(await client.operation(hit.name)).actionDigest).toEqual(action.wire);
});

test('a result that is read often is still the latest, and keeps nothing of an earlier reply', async () => {
  const action = blob(10);
  const first = blob('first');
  const second = blob('second');
  await client.put(first, second);
  for (const { wire, data } of [first, second]) {
    await client.cache(action, { stdoutDigest: wire });
    for (let count = 0; count < 3; count++) {
      expectBytes((await client.cached(action, { inlineStdout: true })).stdoutRaw, data);
      const { stdoutDigest, stdoutRaw, $unknown } = await client.cached(action);
      expect([stdoutDigest, stdoutRaw.length, $unknown]).toEqual([wire, 0, undefined]);
    }
  }
});

test('a hit renews every one of its outputs', async () => {
  const clock = new ManualClock();
  const { client } = await testServer({ clock, maxSize: 16 * MiB });
  const { result, blobs } = fullResult(MiB / 2);
  const action = blob(10);
  const bystander = blob(MiB);
  await client.put(...Object.values(blobs));
  await client.cache(action, result);
  await client.put(bystander);
  for (let count = 0; count < 30; count++) {
    clock.advance(MINUTE);
    await client.put(blob(MiB));
    expect(await client.cached(action)).toMatchObject(result);
  }
  expect(await client.has(bystander)).toBe(false);
});

test('instances share blobs, and not results', async () => {
  const other = server.connect({ instance: 'projects/p/instances/x' });
  const action = blob(10);
  const output = blob(10);
  await other.put(output);
  await other.cache(action, { stdoutDigest: output.wire });
  expect(await client.has(output)).toBe(true);
  await expect(client.cached(action)).rejects.toEqual(MISS);
  expect((await other.cached(action)).stdoutDigest).toEqual(output.wire);
});

test('inlined contents go to the CAS, and come back only on request', async () => {
  const action = blob(10);
  const stdout = blob(20);
  const file = blob(30);
  await client.cache(action, {
    stdoutRaw: stdout.data,
    outputFiles: [{ path: 'a', contents: file.data, digest: file.wire }],
  });
  expectBytes(await client.bytes(stdout.wire), stdout.data);
  expectBytes(await client.bytes(file.wire), file.data);
  const bare = { stdoutDigest: stdout.wire, stdoutRaw: { length: 0 }, outputFiles: [{ contents: { length: 0 } }] };
  expect(await client.cached(action)).toMatchObject(bare);
  const inlined = await client.cached(action, { inlineStdout: true, inlineOutputFiles: ['a'] });
  expectBytes(inlined.stdoutRaw, stdout.data);
  expectBytes(inlined.outputFiles[0].contents, file.data);
});

test('one budget covers all that a reply inlines', async () => {
  const action = blob(10);
  const files = Array.from({ length: 6 }, () => blob(900_000));
  await client.put(...files);
  const outputFiles = files.map(({ wire }, index) => ({ path: String(index), digest: wire }));
  await client.cache(action, { outputFiles });
  const reply = await client.cached(action, { inlineOutputFiles: outputFiles.map(({ path }) => path) });
  expect(reply.outputFiles.filter(({ contents }) => contents.length > 0)).toHaveLength(3);
  expect(toBinary(ActionResultSchema, reply).length).toBeLessThan(4 * MiB);
});

test('a failed action, and one marked do_not_cache, are not cached', async () => {
  const failed = await client.action();
  const forbidden = await client.action({ doNotCache: true });
  await client.cache(failed, { exitCode: 1 });
  await client.cache(forbidden, {});
  await expect(client.cached(failed)).rejects.toEqual(MISS);
  await expect(client.cached(forbidden)).rejects.toEqual(MISS);
});

test.each([
  [undefined, 'action_result'],
  [{ outputFiles: [{ path: 'a' }] }, 'output_files[0].digest'],
  [{ outputDirectories: [{ path: 'a' }] }, 'output_directories[0]'],
  [{ stderrDigest: { hash: 'xyz' } }, 'stderr_digest'],
  [{ stdoutRaw: Buffer.from('one'), stdoutDigest: blob('two').wire }, 'stdout_digest'],
])('the malformed result %# is refused, naming $1', async (result, field) => {
  const action = blob(10);
  await expect(client.cache(action, result)).rejects.toEqual(failure(Code.INVALID_ARGUMENT, field));
  await expect(client.cached(action)).rejects.toEqual(MISS);
});

test('a result whose tree is not a Tree is a miss', async () => {
  const action = blob(10);
  const junk = blob('this is no tree');
  await client.put(junk);
  await client.cache(action, { outputDirectories: [{ path: 'a', treeDigest: junk.wire }] });
  await expect(client.cached(action)).rejects.toEqual(MISS);
});
