import { existsSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { KiB, MiB } from '../../../../src/lib/units.ts';
import { blob, expectBytes } from '../../../support/blobs.ts';
import { fileOf, filesUnder, flipByte, snapshotOf } from '../../../support/disk.ts';
import { kiln } from '../../../support/processes.ts';
import { testServer } from '../../../support/server.ts';
import { SAMPLE, unpackSample } from './format-1-sample.ts';
import { openStore } from './open-store.ts';

async function storeWith(blobs) {
  const { client, dataDir, drain } = await testServer();
  const action = blob(10);
  await client.put(...blobs);
  await client.cache(action, { stdoutDigest: blobs[0].wire });
  await drain();
  const check = (...flags) => kiln(['store', 'check', '--data-dir', dataDir, ...flags]).exited;
  return { dataDir, action, check };
}

test('each kind of damage is reported, and a repair keeps everything else', async () => {
  const [kept, rotten, headless, flipped, cut, lost, large] = [100, 100, 100, MiB, MiB, 200 * KiB, MiB].map((size) =>
    blob(size),
  );
  const { dataDir, action, check } = await storeWith([kept, large, rotten, headless, flipped, cut, lost]);
  expect(await check()).toMatchObject({ code: 0, stdout: expect.stringMatching(/^Intact values: 8 .* none\.\n$/) });

  // This blob's checksums are valid, so only its hash reveals the damage.
  const forged = blob(100);
  const opened = await openStore({ path: join(dataDir, 'store') });
  await opened.put({ digest: forged.digest, data: kept.data });
  await opened.close();
  const flippedFile = fileOf(dataDir, flipped);
  flipByte(flippedFile, 700 * KiB);
  truncateSync(fileOf(dataDir, cut), 256 * KiB);
  rmSync(fileOf(dataDir, lost));
  for (const [{ data }, offset] of [
    [rotten, 5],
    [headless, -5],
  ]) {
    const segment = filesUnder(join(dataDir, 'store/log')).find((path) => readFileSync(path).includes(data));
    flipByte(segment, readFileSync(segment).indexOf(data) + offset);
  }

  const before = snapshotOf(join(dataDir, 'store'));
  const found = await check();
  expect(found.code).toBe(1);
  expect(snapshotOf(join(dataDir, 'store'))).toEqual(before);
  for (const [{ digest }, words] of [
    [flipped, 'block 2 fails'],
    [cut, 'block 1 fails'],
    [lost, 'its file is missing'],
    [rotten, 'its record fails its checksum'],
    [forged, `its actual digest is ${kept.digest.hash}`],
  ])
    expect(found.stdout).toContain(`the blob ${digest.hash}/${digest.size} is damaged: ${words}`);
  expect(found.stdout).toMatch(/1 records in segment \d+ of the log are damaged.*Problems: 6,/s);

  const repaired = await check('--repair', '--json');
  expect(repaired.code).toBe(0);
  expect(JSON.parse(repaired.stdout.trim().split('\n').at(-1))).toMatchObject({ values: 3, problems: 6 });
  expect([(await check()).code, existsSync(flippedFile)]).toEqual([0, false]);
  const { client } = await testServer({ dataDir });
  for (const { wire, data } of [kept, large]) expectBytes(await client.bytes(wire), data);
  for (const each of [forged, rotten, headless, flipped, cut, lost]) expect(await client.has(each)).toBe(false);
  expect((await client.cached(action)).stdoutDigest).toEqual(kept.wire);
});

test('a damaged checkpoint is reported, and a repair rewrites it', async () => {
  const { dataDir, check } = await storeWith([blob(100)]);
  truncateSync(join(dataDir, 'store/checkpoint'), 100);
  expect(await check()).toMatchObject({ code: 1, stdout: expect.stringMatching(/checkpoint is damaged.*values: 2 /s) });
  expect((await check('--repair')).code).toBe(0);
  expect((await check()).code).toBe(0);
});

test('a store of format 1 is checked as it is, and upgraded only by a repair', async () => {
  const path = unpackSample();
  const check = (...flags) => kiln(['store', 'check', '--json', path, ...flags]).exited;
  const counts = ({ stdout }) => JSON.parse(stdout.trim().split('\n').at(-1));
  const marker = () => readFileSync(join(path, 'kiln-format'), 'utf8');
  flipByte(fileOf(join(path, 'files'), SAMPLE.large[0]), 5);
  expect(counts(await check())).toMatchObject({ values: SAMPLE.values - 1, problems: 1 });
  expect(marker()).toBe('store 1\n');
  expect(counts(await check('--repair'))).toMatchObject({ values: SAMPLE.values - 1, problems: 1 });
  expect([marker(), (await check()).code]).toEqual(['store 2\n', 0]);
});

test('a store that is in use, newer or absent is refused', async () => {
  const { dataDir, check } = await storeWith([blob(1)]);
  const refusal = (words) => ({ code: 1, stderr: expect.stringContaining(words) });
  const { drain } = await testServer({ dataDir });
  expect(await check('--repair')).toMatchObject(refusal('another Kiln process is using it'));
  await drain();
  writeFileSync(join(dataDir, 'store/kiln-format'), 'store 3\n');
  const before = snapshotOf(dataDir);
  expect(await check('--repair')).toMatchObject(refusal('a newer Kiln wrote it'));
  expect(await check(dataDir)).toMatchObject(refusal('is not a store'));
  expect(snapshotOf(dataDir)).toEqual(before);
});
