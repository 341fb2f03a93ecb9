import { readdirSync, readFileSync, statSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { claimDirectory } from '../../../../src/lib/db/owned-directory.ts';
import { HOUR, KiB, MiB } from '../../../../src/lib/units.ts';
import { expectBytes } from '../../../support/blobs.ts';
import { ManualClock } from '../../../support/clock.ts';
import { diskUse } from '../../../support/disk.ts';
import { kiln } from '../../../support/processes.ts';
import { SAMPLE, unpackSample } from './format-1-sample.ts';
import { openStore } from './open-store.ts';

const BLOBS = [...SAMPLE.small, ...SAMPLE.large, SAMPLE.spliced];
const toDigests = (blobs) => blobs.map(({ digest }) => digest);

function openSample(path) {
  const clock = new ManualClock();
  clock.advance(6 * HOUR);
  return openStore({ path, maxSize: 24 * MiB, clock });
}

async function expectIntact(store) {
  expect(await store.usage()).toMatchObject({ entries: SAMPLE.values, oldestMs: 6 * HOUR });
  expectBytes(
    Buffer.concat(await store.blobs.readMany(toDigests(BLOBS))),
    Buffer.concat(BLOBS.map(({ data }) => data)),
  );
  for (const [i, { digest }] of SAMPLE.small.slice(0, SAMPLE.results).entries()) {
    expect((await store.actionCache.get({ instance: 'main', digest })).exitCode).toBe(i);
  }
  expect(readdirSync(store.path).sort()).toEqual(['checkpoint', 'files', 'kiln-format', 'kiln-lock', 'log']);
}

test('keeps every value, logs its progress, and makes an older Kiln refuse the store', async () => {
  const store = await openSample(unpackSample());
  await expectIntact(store);
  expect(store.logged).toEqual([
    expect.stringContaining(`upgrading the store's ${SAMPLE.values} values to format 2`),
    `the store is upgraded, and holds ${SAMPLE.values} values`,
  ]);
  await store.close();
  await expect(claimDirectory(store.path, { kind: 'store', version: 1 })).rejects.toThrow('a newer Kiln wrote it');
});

test('keeps the LRU order', async () => {
  const store = await openSample(unpackSample());
  await store.fill(15, MiB);
  const renewed = SAMPLE.small.filter((_, i) => i % 3 === 0);
  const others = SAMPLE.small.filter((_, i) => i % 3 !== 0);
  expect(await store.blobs.findMissing(toDigests(renewed))).toEqual([]);
  expect((await store.blobs.findMissing(toDigests(others))).length).toBeGreaterThan(others.length / 2);
});

test('resumes after a kill at any step, and never takes much more disk than the store did', async () => {
  const path = unpackSample();
  const before = diskUse(path);
  const preload = `--import=${new URL('kill-at-step.js', import.meta.url)}`;
  // The plan takes about 70 steps, and restarts until it is complete. The first kills fall around its end.
  const steps = [
    3,
    40,
    ...Array.from({ length: 8 }, (_, more) => 64 + more),
    ...fc.sample(fc.integer({ min: 1, max: 40 }), 100),
  ];
  let kills = 0;
  for (const step of steps) {
    const env = { NODE_OPTIONS: preload, KILL_AT_STEP: String(step) };
    const { signal, code } = await kiln(['store', 'check', '--repair', path], { env }).exited;
    expect(diskUse(path)).toBeLessThan(1.1 * before);
    if (!signal) {
      expect(code).toBe(0);
      break;
    }
    kills++;
  }
  expect(kills).toBeGreaterThan(10);
  await expectIntact(await openSample(path));
});

test.each([
  ['is cut short', (index) => truncateSync(index, statSync(index).size - 200 * KiB), 0],
  [
    'has a page of garbage',
    (index) => writeFileSync(index, readFileSync(index).fill('x', 4 * MiB, 4 * MiB + 4096)),
    1100,
  ],
  ['is all garbage', (index) => writeFileSync(index, Buffer.alloc(MiB, 'x')), 0],
])('skips only the damaged values when the old index %s', async (_, damage, leastKept) => {
  const path = unpackSample();
  damage(join(path, 'index.mdb'));
  const store = await openSample(path);
  const read = await store.blobs.readMany(toDigests(BLOBS));
  const kept = BLOBS.filter((_, i) => read[i]);
  expectBytes(Buffer.concat(read.filter(Boolean)), Buffer.concat(kept.map(({ data }) => data)));
  expect(await store.blobs.findMissing(toDigests(BLOBS))).toHaveLength(BLOBS.length - kept.length);
  expect(kept.length).toBeGreaterThanOrEqual(leastKept);
  expect(store.logged).toContainEqual(expect.stringContaining('skips damaged data'));
});
