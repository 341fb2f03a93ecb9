import { existsSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../src/core/units.ts';
import { seal } from '../../src/storage/embedded/checksums.ts';
import { Contents } from '../../src/storage/embedded/contents.ts';
import { decodeEntry, encodeStamp } from '../../src/storage/embedded/entry.ts';
import { blobKey } from '../../src/storage/embedded/keys.ts';
import { Tables } from '../../src/storage/embedded/tables.ts';
import { blob, expectBytes } from '../support/blobs.ts';
import { fileOf, flipByte, snapshotOf } from '../support/disk.ts';
import { kiln } from '../support/processes.ts';
import { testServer } from '../support/server.ts';

async function storeWith(blobs) {
  const { client, dataDir, drain } = await testServer();
  const action = blob(10);
  await client.put(...blobs);
  await client.cache(action, { stdoutDigest: blobs[0].wire });
  await drain();
  const check = (...flags) => kiln(['store', 'check', '--data-dir', dataDir, ...flags]).exited;
  return { dataDir, action, check, index: join(dataDir, 'store/index.mdb') };
}

test('each kind of damage is named, and a repair keeps all else', async () => {
  const [kept, unordered, forged, flipped, cut, lost] = [100, 100, 100, MiB, MiB, 40 * KiB].map((size) => blob(size));
  const large = blob(MiB);
  const { dataDir, action, check, index } = await storeWith([kept, large, unordered, forged, flipped, cut, lost]);
  expect(await check()).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Whole values: 8 .* none\.\n$/) });

  const flippedFile = fileOf(dataDir, flipped);
  flipByte(flippedFile, 700 * KiB);
  truncateSync(fileOf(dataDir, cut), 256 * KiB);
  rmSync(fileOf(dataDir, lost));
  const tables = new Tables(index);
  const entryOf = ({ digest }) => decodeEntry(tables.entries.get(blobKey(digest)));
  await tables.change(() => {
    const contents = new Contents(tables.contents);
    // Its checksum is right, so only its hash can tell.
    contents.put(entryOf(forged).id, seal(blobKey(forged.digest), kept.data));
    contents.put('f'.repeat(20), Buffer.from('stray'));
    tables.recency.removeSync(encodeStamp(entryOf(unordered).stamp));
    tables.recency.putSync(encodeStamp(1), blobKey(blob(5).digest));
    tables.counters.putSync('fileBytes', 1);
  });
  await tables.close();

  const before = snapshotOf(join(dataDir, 'store/files'));
  const found = await check();
  expect(found.code).toBe(1);
  expect(snapshotOf(join(dataDir, 'store/files'))).toEqual(before);
  for (const [{ digest }, words] of [
    [flipped, 'is damaged: block 2 fails'],
    [cut, 'is damaged: block 1 fails'],
    [lost, 'is damaged: its file is gone'],
    [forged, `is damaged: its bytes are ${kept.digest.hash}`],
    [unordered, 'would never be evicted'],
  ])
    expect(found.stdout).toContain(`the blob ${digest.hash}/${digest.size} ${words}`);
  expect(found.stdout).toMatch(/a value that is gone.*belong to no value.*counted as 1 bytes.*Problems: 8,/s);

  const repaired = await check('--repair', '--json');
  expect(repaired.code).toBe(0);
  expect(JSON.parse(repaired.stdout.trim().split('\n').at(-1))).toMatchObject({ values: 4, problems: 8 });
  expect([(await check()).code, existsSync(flippedFile)]).toEqual([0, false]);
  const { client } = await testServer({ dataDir });
  for (const { wire, data } of [kept, large, unordered]) expectBytes(await client.bytes(wire), data);
  for (const each of [forged, flipped, cut, lost]) expect(await client.has(each)).toBe(false);
  expect((await client.cached(action)).stdoutDigest).toEqual(kept.wire);
});

test.each([
  ['cut short', (index) => truncateSync(index, 12 * KiB)],
  ['overwritten', (index) => writeFileSync(index, Buffer.alloc(64 * KiB, 'x'))],
])('an index that was %s is set aside by a repair, and the server starts empty', async (_, damage) => {
  const stored = blob(100);
  const { dataDir, check, index } = await storeWith([stored]);
  damage(index);
  const damaged = readFileSync(index);
  expect(await check()).toMatchObject({ code: 1, stdout: expect.stringContaining('the index cannot be read') });
  expect((await check('--repair')).code).toBe(0);
  expectBytes(readFileSync(`${index}.damaged`), damaged);
  expect(await (await testServer({ dataDir })).client.has(stored)).toBe(false);
});

test('a store that is in use, newer or absent is refused', async () => {
  const { dataDir, check } = await storeWith([blob(1)]);
  const refusal = (words) => ({ code: 1, stderr: expect.stringContaining(words) });
  const { drain } = await testServer({ dataDir });
  expect(await check('--repair')).toMatchObject(refusal('another Kiln process is using it'));
  await drain();
  writeFileSync(join(dataDir, 'store/kiln-format'), 'store 2\n');
  const before = snapshotOf(dataDir);
  expect(await check('--repair')).toMatchObject(refusal('a newer Kiln wrote it'));
  expect(await check(dataDir)).toMatchObject(refusal('is not a store'));
  expect(snapshotOf(dataDir)).toEqual(before);
});
