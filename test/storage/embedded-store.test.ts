import { existsSync, mkdirSync, readFileSync, renameSync, rmdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { streamOf, verifyStream } from '../../src/core/blob.ts';
import { concat } from '../../src/core/bytes.ts';
import { Code } from '../../src/core/errors.ts';
import { HOUR, KiB, MINUTE, MiB } from '../../src/core/units.ts';
import { decompress } from '../../src/core/zstd.ts';
import { writeAll } from '../../src/storage/blob-store.ts';
import { openEmbeddedStore } from '../../src/storage/embedded/embedded-store.ts';
import { createTelemetry } from '../../src/telemetry/telemetry.ts';
import { blob, expectBytes, failure } from '../support/blobs.ts';
import { ManualClock } from '../support/clock.ts';
import { diskUse, fileOf, filesUnder, flipByte, snapshotOf } from '../support/disk.ts';
import { tempDir, thisTest } from '../support/scope.ts';
import { recordingLog } from '../support/server.ts';
import { actionCacheContract, blobStoreContract } from './contracts.ts';

async function open({ path = tempDir(), maxSize = 16 * MiB, clock = new ManualClock(), sharing } = {}) {
  const { log, logged } = recordingLog();
  const telemetry = createTelemetry(log);
  const store = await openEmbeddedStore({ path, maxSize, retentionMs: 3 * HOUR, clock, telemetry, sharing });
  const close = () => store[Symbol.asyncDispose]();
  thisTest.defer(close);
  const metric = async (name) =>
    Number((await telemetry.metrics.registry.metrics()).split(`\n${name} `)[1].split('\n')[0]);
  const has = async ({ digest }) => (await store.blobs.findMissing([digest])).length === 0;
  const put = (...blobs) => writeAll(store.blobs, blobs);
  const fill = async (count, size) => {
    const blobs = Array.from({ length: count }, () => blob(size));
    for (const each of blobs) await put(each);
    return blobs;
  };
  return { ...store, path, clock, logged, close, metric, has, put, fill };
}

describe('as a BlobStore', () => blobStoreContract(async () => (await open({ maxSize: 64 * MiB })).blobs));
describe('as an ActionCache', () => actionCacheContract(async () => (await open()).actionCache));

describe('eviction', () => {
  test('spares what another process has just looked for, though that is next in line and not old', async () => {
    const first = await open({ sharing: { place: 0, count: 2 } });
    await first.put(blob(MiB));
    first.clock.advance(24 * HOUR);
    const [used, unused] = await first.fill(8, MiB);
    first.clock.advance(HOUR);
    const second = await open({
      path: first.path,
      clock: first.clock,
      sharing: { place: 1, count: 2 },
    });
    expect(await second.has(used)).toBe(true);
    await first.fill(8, MiB);
    expect([await first.has(used), await first.has(unused)]).toEqual([true, false]);
  });

  test.each([
    ['looked for', (store, used) => store.has(used)],
    ['read', (store, used) => store.blobs.readMany([used.digest])],
    ['written again', (store, used) => store.put(used)],
  ])('takes the least recently used, and spares what was %s', async (_, use) => {
    const store = await open();
    const [first, second] = await store.fill(10, MiB);
    store.clock.advance(MINUTE);
    await use(store, first);
    await store.fill(8, MiB);
    expect([await store.has(first), await store.has(second)]).toEqual([true, false]);
  });

  test('remembers uses across a restart', async () => {
    const before = await open();
    const [first, second] = await before.fill(10, MiB);
    before.clock.advance(MINUTE);
    await before.has(first);
    await before.close();
    const store = await open(before);
    await store.fill(8, MiB);
    expect([await store.has(first), await store.has(second)]).toEqual([true, false]);
  });

  test('keeps real disk use under the size through any mix of blobs, and keeps the newest', async () => {
    const store = await open();
    const sizes = fc.constantFrom(40, 300, 2 * KiB, 5 * KiB, 30 * KiB, 40 * KiB, 900 * KiB);
    for (const size of fc.sample(sizes, 60)) {
      const blobs = Array.from({ length: Math.min(1000, Math.ceil(MiB / size)) }, () => blob(size));
      await store.put(...blobs);
      store.clock.advance(MINUTE);
      expect(diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
      expect(await store.blobs.findMissing(blobs.map(({ digest }) => digest))).toEqual([]);
    }
  });

  test('says that the cache is too small only when it takes something recent', async () => {
    const store = await open();
    await store.fill(12, MiB);
    store.clock.advance(4 * HOUR);
    await store.fill(8, MiB);
    expect(await store.metric('kiln_store_evictions_total{early="false"}')).toBeGreaterThan(0);
    expect(store.logged).toEqual([]);
    await store.fill(12, MiB);
    expect(await store.metric('kiln_store_evictions_total{early="true"}')).toBeGreaterThan(0);
    expect(store.logged).toEqual([expect.stringContaining('the cache is too small')]);
  });

  test('evicts nothing for a blob that could never fit', async () => {
    const store = await open();
    const [kept] = await store.fill(1, MiB);
    await expect(store.blobs.write(streamOf(blob(20 * MiB)))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED));
    expect(await store.has(kept)).toBe(true);
  });

  test('does not break a read that is under way', async () => {
    const store = await open();
    const [victim] = await store.fill(1, 2 * MiB);
    const reader = store.blobs.read(victim.digest)[Symbol.asyncIterator]();
    const first = (await reader.next()).value;
    await store.fill(20, MiB);
    expect(await store.has(victim)).toBe(false);
    expectBytes(Buffer.concat([first, await concat(reader)]), victim.data);
  });
});

describe('a restart', () => {
  test('serves at once, and evicts and sweeps behind', async () => {
    const before = await open({ maxSize: 128 * MiB });
    const newest = (await before.fill(300, 200 * KiB)).at(-1);
    await before.close();
    const orphan = join(before.path, 'files/ff/00000001ffffffffffff');
    writeFileSync(orphan, 'an upload that was cut off');

    const store = await open({ ...before, maxSize: 16 * MiB });
    // No turn of the event loop has passed, so nothing that runs behind can have got this far.
    expect(await store.metric('kiln_store_bytes')).toBeGreaterThan(16 * MiB);
    expectBytes(await concat(store.blobs.read(newest.digest)), newest.data);
    await expect.poll(() => diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
    await expect.poll(() => existsSync(orphan)).toBe(false);
    expect(await store.has(newest)).toBe(true);
  });

  test('with a smaller size shrinks an index of small blobs too', async () => {
    const before = await open({ maxSize: 128 * MiB });
    await before.put(...Array.from({ length: 3000 }, () => blob(10 * KiB)));
    const [newest] = await before.fill(1, KiB);
    await before.close();
    const store = await open({ ...before, maxSize: 16 * MiB });
    await expect.poll(() => diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
    expect(await store.has(newest)).toBe(true);
  });

  test('refuses a store of a newer format, and leaves it untouched', async () => {
    const { path, close } = await open();
    await close();
    writeFileSync(join(path, 'kiln-format'), 'store 2\n');
    const before = snapshotOf(path);
    await expect(open({ path })).rejects.toThrow('a newer Kiln wrote it');
    expect(snapshotOf(path)).toEqual(before);
  });
});

test.each([1, 20, 300])('any range is read right while %i other reads are in progress', async (count) => {
  const store = await open();
  const [{ digest, data }] = await store.fill(1, 3 * MiB + 70_001);
  const others = Array.from({ length: count }, () => store.blobs.read(digest)[Symbol.asyncIterator]());
  thisTest.defer(() => Promise.all(others.map((other) => other.return())));
  await Promise.all(others.map((other) => other.next()));
  const place = fc.oneof(fc.nat(data.length), fc.constantFrom(0, 256 * KiB, data.length));
  const property = fc.asyncProperty(place, place, async (a, b) => {
    const range = { start: Math.min(a, b), end: Math.max(a, b) };
    expectBytes(await concat(store.blobs.read(digest, { range })), data.subarray(range.start, range.end));
  });
  await fc.assert(property, { seed: 1, numRuns: 30 });
  flipByte(fileOf(store.path, { data }), 2 * MiB + 5);
  await expect(concat(store.blobs.read(digest))).rejects.toEqual(failure(Code.NOT_FOUND));
});

describe('a zstd copy', () => {
  async function withCopy() {
    const store = await open({ maxSize: 32 * MiB });
    const text = blob(Buffer.from(blob(MiB).data.toString('hex')));
    const read = async () => decompress(await concat(store.blobs.readZstd(text.digest)), 2 * MiB);
    await store.put(text);
    const [original] = filesUnder(join(store.path, 'files'));
    for (const _ of [1, 2]) expectBytes(await read(), text.data);
    await expect.poll(() => store.usage().entries).toBe(2);
    const copy = filesUnder(join(store.path, 'files')).find((path) => path !== original);
    return { store, text, read, original, copy };
  }

  test('is made after two reads, is what is sent from then on, and counts only while its blob is there', async () => {
    const { store, text, read, original, copy } = await withCopy();
    flipByte(original, 5);
    expectBytes(await concat(store.blobs.readZstd(text.digest)), readFileSync(copy));
    expectBytes(await read(), text.data);
    await expect(concat(store.blobs.read(text.digest))).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect(read()).rejects.toEqual(failure(Code.NOT_FOUND));
  });

  test('that is damaged costs at most a retry, and is no miss', async () => {
    const early = await withCopy();
    flipByte(early.copy, 5);
    expectBytes(await early.read(), early.text.data);
    const late = await withCopy();
    flipByte(late.copy, 600 * KiB);
    await expect(late.read()).rejects.toEqual(failure(Code.UNAVAILABLE, 'read it again'));
    expectBytes(await late.read(), late.text.data);
  });
});

describe('damage', () => {
  test.each([
    ['a flipped bit', (path) => flipByte(path, 600 * KiB)],
    ['a file cut short', (path) => writeFileSync(path, readFileSync(path).subarray(0, 600 * KiB))],
    ['a lost file', (path) => rmSync(path)],
  ])('%s is never served, and the blob can be stored again', async (_, damage) => {
    const store = await open();
    const [victim] = await store.fill(1, MiB);
    damage(fileOf(store.path, victim));
    const range = { start: 599 * KiB, end: 601 * KiB };
    await expect(concat(store.blobs.read(victim.digest, { range }))).rejects.toEqual(failure(Code.NOT_FOUND));
    expect(await store.has(victim)).toBe(false);
    expect(await store.metric('kiln_store_damaged_total')).toBe(1);
    await store.put(victim);
    expectBytes(await concat(store.blobs.read(victim.digest)), victim.data);
  });

  test('nor is a flipped bit in a small blob', async () => {
    const before = await open();
    const [victim, neighbour] = [blob(100), blob(100)];
    await before.put(victim, neighbour);
    await before.close();
    const index = join(before.path, 'index.mdb');
    flipByte(index, readFileSync(index).indexOf(victim.data));
    const store = await open(before);
    expect(await store.blobs.readMany([victim.digest, neighbour.digest])).toEqual([undefined, neighbour.data]);
  });

  test('an index that is none is named, and deleting it gives an empty store', async () => {
    const before = await open();
    const [lost] = await before.fill(1, MiB);
    await before.close();
    const index = join(before.path, 'index.mdb');
    writeFileSync(index, blob(MiB).data);
    await expect(open(before)).rejects.toThrow(/index\.mdb.*delete it/);
    rmSync(index);
    before.clock.advance(MINUTE);
    const store = await open(before);
    await store.fill(1, MiB);
    expect(await store.has(lost)).toBe(false);
    await expect.poll(() => filesUnder(join(store.path, 'files'))).toHaveLength(1);
  });

  test('an I/O error is UNAVAILABLE, and the blob is still there after it', async () => {
    const store = await open();
    const [stored] = await store.fill(1, MiB);
    const path = fileOf(store.path, stored);
    renameSync(path, `${path}.aside`);
    mkdirSync(path);
    await expect(concat(store.blobs.read(stored.digest))).rejects.toEqual(failure(Code.UNAVAILABLE));
    expect(await store.blobs.readMany([stored.digest])).toEqual([failure(Code.UNAVAILABLE)]);
    rmdirSync(path);
    renameSync(`${path}.aside`, path);
    expectBytes(await concat(store.blobs.read(stored.digest)), stored.data);
  });

  test('a refused upload leaves no file', async () => {
    const store = await open();
    await expect(store.blobs.write(verifyStream(blob(MiB).digest, [blob(MiB).data]))).rejects.toThrow('does not match');
    expect(filesUnder(join(store.path, 'files'))).toEqual([]);
  });
});
