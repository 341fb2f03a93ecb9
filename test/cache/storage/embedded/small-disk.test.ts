import { appendFileSync, mkdirSync, readFileSync, rmSync, statfsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Code } from '../../../../src/lib/errors.ts';
import { GiB, KiB, MiB } from '../../../../src/lib/units.ts';
import { blob, failure } from '../../../support/blobs.ts';
import { createExt4Image, mountExt4Image } from '../../../support/disk.ts';
import { describeWith } from '../../../support/tools.ts';
import { SAMPLE, unpackSample } from './format-1-sample.ts';
import { openStore } from './open-store.ts';

const mountSmallDisk = async () => mountExt4Image(await createExt4Image({ size: 64 * MiB }));

describeWith(['ext4'], 'a store on a disk that is smaller than its size', () => {
  test('evicts to keep accepting writes, but does not give all of its space to a file that keeps growing', async () => {
    const disk = await mountSmallDisk();
    const store = await openStore({ path: join(disk, 'store'), maxSize: GiB });
    await store.fill(1000, 100 * KiB);
    const { bytes: held } = await store.usage();
    const feedRunawayLog = async () => {
      for (let step = 0; step < 400; step++) {
        appendFileSync(join(disk, 'runaway.log'), Buffer.alloc(100 * KiB));
        await store.put(blob(10 * KiB));
      }
    };
    await expect(feedRunawayLog()).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED, "the store's disk is full"));
    expect((await store.usage()).bytes).toBeGreaterThan(0.8 * held);
    rmSync(join(disk, 'runaway.log'));
    await store.put(blob(10 * KiB));
  });

  test('stays in format 1 until the disk has the space that the upgrade needs', async () => {
    const disk = await mountSmallDisk();
    const path = join(disk, 'store');
    mkdirSync(path);
    unpackSample(path);
    const { bavail, bsize } = statfsSync(disk);
    appendFileSync(join(disk, 'other'), Buffer.alloc(bavail * bsize - MiB));
    await expect(openStore({ path, maxSize: GiB })).rejects.toThrow(
      /needs [\d.]+ MiB more free space.*Nothing is lost/,
    );
    expect(readFileSync(join(path, 'kiln-format'), 'utf8')).toBe('store 1\n');
    rmSync(join(disk, 'other'));
    expect((await (await openStore({ path, maxSize: GiB })).usage()).entries).toBe(SAMPLE.values);
  });
});
