import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { concatChunks } from '../../../../src/lib/bytes.ts';
import { decompress } from '../../../../src/lib/compression/zstd.ts';
import { Code } from '../../../../src/lib/errors.ts';
import { HOUR, KiB, MINUTE, MiB, SECOND } from '../../../../src/lib/units.ts';
import { toBlobStream, verifyStream } from '../../../../src/protocol/blob.ts';
import { blob, encodedResult, expectBytes, failure } from '../../../support/blobs.ts';
import { diskUse, fileOf, filesUnder, flipByte, snapshotOf } from '../../../support/disk.ts';
import { tempDir, thisTest } from '../../../support/scope.ts';
import { actionCacheContract, blobStoreContract } from '../contracts.ts';
import { imageAfterKill, openStore } from './open-store.ts';

describe('as a BlobStore', () => blobStoreContract(async () => (await openStore({ maxSize: 64 * MiB })).blobs));
describe('as an ActionCache', () => actionCacheContract(async () => (await openStore()).actionCache));

async function openInTwoProcesses(maxSize) {
  const socketDir = tempDir();
  const primary = await openStore({ maxSize, multiProcess: { processIndex: 0, socketDir } });
  return { primary, secondary: await openStore({ ...primary, multiProcess: { processIndex: 1, socketDir } }) };
}

describe('in a secondary process', () => {
  describe('as a BlobStore', () => blobStoreContract(async () => (await openInTwoProcesses(64 * MiB)).secondary.blobs));
  describe('as an ActionCache', () =>
    actionCacheContract(async () => (await openInTwoProcesses()).secondary.actionCache));

  test('an upload whose process dies leaves no file, and an error keeps its code', async () => {
    const { secondary } = await openInTwoProcesses();
    await expect(secondary.put(blob(20 * MiB))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED));
    const { digest, data } = blob(2 * MiB);
    async function* dieHalfway() {
      yield data.subarray(0, MiB);
      await secondary.close();
      await expect.poll(() => filesUnder(join(secondary.path, 'files'))).toEqual([]);
      yield data.subarray(MiB);
    }
    await expect(secondary.blobs.write(verifyStream(digest, dieHalfway()))).rejects.toEqual(failure(Code.UNAVAILABLE));
  });
});

describe('eviction', () => {
  test('spares a blob that another process has just looked up, although it was next to be evicted', async () => {
    const { primary: first, secondary: second } = await openInTwoProcesses();
    await first.put(blob(MiB));
    first.clock.advance(24 * HOUR);
    const [used, unused] = await first.fill(8, MiB);
    first.clock.advance(HOUR);
    expect(await second.has(used)).toBe(true);
    await first.fill(8, MiB);
    expect([await first.has(used), await first.has(unused)]).toEqual([true, false]);
  });

  test.each([
    ['looked for', (store, used) => store.has(used)],
    ['read', (store, used) => store.blobs.readMany([used.digest])],
    ['written again', (store, used) => store.put(used)],
  ])('evicts the least recently used, and spares what was %s', async (_, use) => {
    const store = await openStore();
    const [first, second] = await store.fill(10, MiB);
    store.clock.advance(MINUTE);
    await use(store, first);
    await store.fill(8, MiB);
    expect([await store.has(first), await store.has(second)]).toEqual([true, false]);
  });

  test('remembers accesses across a restart', async () => {
    const before = await openStore();
    const [first, second] = await before.fill(10, MiB);
    before.clock.advance(MINUTE);
    await before.has(first);
    await before.close();
    const store = await openStore(before);
    await store.fill(8, MiB);
    expect([await store.has(first), await store.has(second)]).toEqual([true, false]);
  });

  test('remembers accesses across a kill', async () => {
    const before = await openStore();
    const [first, second] = await before.fill(10, MiB);
    before.clock.advance(MINUTE);
    await before.has(first);
    const logSize = () =>
      filesUnder(join(before.path, 'log')).reduce((sum, path) => sum + readFileSync(path).length, 0);
    const unrenewed = logSize();
    await before.clock.advanceUntil(expect.poll(logSize).toBeGreaterThan(unrenewed), SECOND);
    const store = await openStore(imageAfterKill(before));
    await store.fill(8, MiB);
    expect([await store.has(first), await store.has(second)]).toEqual([true, false]);
  });

  test('keeps small blobs that are in use while the whole log is rewritten many times', async () => {
    const store = await openStore();
    const inUse = Array.from({ length: 2000 }, () => blob(2 * KiB));
    await store.put(...inUse);
    for (let round = 0; round < 60; round++) {
      await store.put(...Array.from({ length: 100 }, () => blob(10 * KiB)));
      expect(await store.blobs.findMissing(inUse.map(({ digest }) => digest))).toEqual([]);
    }
    const read = await store.blobs.readMany(inUse.map(({ digest }) => digest));
    expectBytes(Buffer.concat(read), Buffer.concat(inUse.map(({ data }) => data)));
  });

  test('evicts nothing while compacting replaced results frees enough space', async () => {
    const store = await openStore();
    const blobs = await store.fill(100, 50 * KiB);
    const key = { instance: '', digest: blob(1).digest };
    const result = encodedResult({ stdoutRaw: blob(100 * KiB).data });
    for (let count = 0; count < 300; count++) await store.actionCache.put(key, result);
    expect(await store.blobs.findMissing(blobs.map(({ digest }) => digest))).toEqual([]);
    expect(store.logged).toEqual([]);
  });

  test('keeps real disk use under the size through any mix of blobs, and keeps the newest', async () => {
    const store = await openStore();
    const sizes = fc.constantFrom(40, 300, 2 * KiB, 5 * KiB, 30 * KiB, 40 * KiB, 900 * KiB);
    for (const size of fc.sample(sizes, 60)) {
      const blobs = Array.from({ length: Math.min(1000, Math.ceil(MiB / size)) }, () => blob(size));
      await store.put(...blobs);
      store.clock.advance(MINUTE);
      expect(diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
      expect(await store.blobs.findMissing(blobs.map(({ digest }) => digest))).toEqual([]);
    }
  });

  test('warns that the cache is too small only when it evicts something recent', async () => {
    const store = await openStore();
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
    const store = await openStore();
    const [kept] = await store.fill(1, MiB);
    await expect(store.blobs.write(toBlobStream(blob(20 * MiB)))).rejects.toEqual(failure(Code.RESOURCE_EXHAUSTED));
    expect(await store.has(kept)).toBe(true);
  });

  test('does not break a read that is under way', async () => {
    const store = await openStore();
    const [victim] = await store.fill(1, 2 * MiB);
    const reader = store.blobs.read(victim.digest)[Symbol.asyncIterator]();
    const first = (await reader.next()).value;
    await store.fill(20, MiB);
    expect(await store.has(victim)).toBe(false);
    expectBytes(Buffer.concat([first, await concatChunks(reader)]), victim.data);
  });
});

describe('a restart', () => {
  test('serves at once, and evicts and sweeps in the background', async () => {
    const before = await openStore({ maxSize: 128 * MiB });
    const newest = (await before.fill(300, 200 * KiB)).at(-1);
    await before.close();
    const orphan = join(before.path, `files/ff/0101${'ab'.repeat(38)}-00000001ffffffffffff`);
    writeFileSync(orphan, 'an upload that was cut off');

    const store = await openStore({ ...before, maxSize: 16 * MiB });
    // No turn of the event loop has passed, so background eviction cannot have finished yet.
    expect(await store.metric('kiln_store_bytes')).toBeGreaterThan(16 * MiB);
    expectBytes(await concatChunks(store.blobs.read(newest.digest)), newest.data);
    await expect.poll(() => diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
    await expect.poll(() => existsSync(orphan)).toBe(false);
    expect(await store.has(newest)).toBe(true);
  });

  test('with a smaller size shrinks a log of small blobs too', async () => {
    const before = await openStore({ maxSize: 128 * MiB });
    await before.put(...Array.from({ length: 3000 }, () => blob(10 * KiB)));
    const [newest] = await before.fill(1, KiB);
    await before.close();
    const store = await openStore({ ...before, maxSize: 16 * MiB });
    await expect.poll(() => diskUse(store.path)).toBeLessThanOrEqual(16 * MiB);
    expect(await store.has(newest)).toBe(true);
  });

  test('with a smaller size gets back the space of a large checkpoint', async () => {
    const before = await openStore({ maxSize: 256 * MiB });
    await before.put(...Array.from({ length: 20_000 }, (_, index) => blob(`${index}`)));
    await before.fill(20, MiB);
    await before.close();
    const checkpointSize = () => statSync(join(before.path, 'checkpoint')).size;
    expect(checkpointSize()).toBeGreaterThan(600 * KiB);
    const store = await openStore({ ...before, maxSize: 16 * MiB });
    await store.clock.advanceUntil(expect.poll(checkpointSize).toBeLessThan(100 * KiB), SECOND);
  });

  test('refuses a store of a newer format, and leaves it untouched', async () => {
    const { path, close } = await openStore();
    await close();
    writeFileSync(join(path, 'kiln-format'), 'store 3\n');
    const before = snapshotOf(path);
    await expect(openStore({ path })).rejects.toThrow('a newer Kiln wrote it');
    expect(snapshotOf(path)).toEqual(before);
  });
});

test.each([1, 20, 300])('any range is read correctly while %i other reads are in progress', async (count) => {
  const store = await openStore();
  const [{ digest, data }] = await store.fill(1, 3 * MiB + 70_001);
  const others = Array.from({ length: count }, () => store.blobs.read(digest)[Symbol.asyncIterator]());
  thisTest.defer(() => Promise.all(others.map((other) => other.return())));
  await Promise.all(others.map((other) => other.next()));
  const offset = fc.oneof(fc.nat(data.length), fc.constantFrom(0, 256 * KiB, data.length));
  const property = fc.asyncProperty(offset, offset, async (a, b) => {
    const range = { start: Math.min(a, b), end: Math.max(a, b) };
    expectBytes(await concatChunks(store.blobs.read(digest, { range })), data.subarray(range.start, range.end));
  });
  await fc.assert(property, { seed: 1, numRuns: 30 });
  flipByte(fileOf(store.path, { data }), 2 * MiB + 5);
  await expect(concatChunks(store.blobs.read(digest))).rejects.toEqual(failure(Code.NOT_FOUND));
});

describe('a zstd copy', () => {
  async function withCopy() {
    const store = await openStore({ maxSize: 32 * MiB });
    const text = blob(Buffer.from(blob(MiB).data.toString('hex')));
    const read = async () => decompress(await concatChunks(store.blobs.readZstd(text.digest)), 2 * MiB);
    await store.put(text);
    const [original] = filesUnder(join(store.path, 'files'));
    for (const _ of [1, 2]) expectBytes(await read(), text.data);
    await expect.poll(() => store.metric('kiln_store_entries')).toBe(2);
    const copy = filesUnder(join(store.path, 'files')).find((path) => path !== original);
    return { store, text, read, original, copy };
  }

  test('is made after two reads, is served from then on, and is ignored once its blob is gone', async () => {
    const { store, text, read, original, copy } = await withCopy();
    flipByte(original, 5);
    expectBytes(await concatChunks(store.blobs.readZstd(text.digest)), readFileSync(copy));
    expectBytes(await read(), text.data);
    await expect(concatChunks(store.blobs.read(text.digest))).rejects.toEqual(failure(Code.NOT_FOUND));
    await expect(read()).rejects.toEqual(failure(Code.NOT_FOUND));
  });

  test('that is damaged costs at most a retry, and never causes a miss', async () => {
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
    const store = await openStore();
    const [victim] = await store.fill(1, MiB);
    damage(fileOf(store.path, victim));
    const range = { start: 599 * KiB, end: 601 * KiB };
    await expect(concatChunks(store.blobs.read(victim.digest, { range }))).rejects.toEqual(failure(Code.NOT_FOUND));
    expect(await store.has(victim)).toBe(false);
    expect(await store.metric('kiln_store_damaged_total')).toBe(1);
    await store.put(victim);
    expectBytes(await concatChunks(store.blobs.read(victim.digest)), victim.data);
  });

  const segmentWith = (store, { data }) =>
    filesUnder(join(store.path, 'log')).find((path) => readFileSync(path).includes(data));
  const stopCleanly = (store) => store.close().then(() => store);

  describe.each([
    ['a stop', stopCleanly],
    ['a kill', imageAfterKill],
  ])('after %s', (_, stop) => {
    test.each([
      ['its bytes', 50],
      ['its key', -10],
      ['its length', -52],
    ])('a flipped bit in %s costs only that small blob', async (_, offset) => {
      const running = await openStore();
      const [earlier, victim, later] = await running.fill(3, 100);
      const stopped = await stop(running);
      const segment = segmentWith(stopped, victim);
      flipByte(segment, readFileSync(segment).indexOf(victim.data) + offset);
      const store = await openStore(stopped);
      const digests = [earlier, victim, later].map(({ digest }) => digest);
      expect(await store.blobs.readMany(digests)).toEqual([earlier.data, undefined, later.data]);
      expect([await store.has(victim), await store.metric('kiln_store_damaged_total')]).toEqual([false, 1]);
      await store.put(victim);
      expect(await (await openStore(imageAfterKill(store))).blobs.readMany([victim.digest])).toEqual([victim.data]);
    });

    test('a segment that is cut short costs only the blobs past the cut', async () => {
      const running = await openStore();
      const blobs = await running.fill(40, 10 * KiB);
      const stopped = await stop(running);
      const segment = segmentWith(stopped, blobs[5]);
      const lost = blobs.slice(5).filter(({ data }) => readFileSync(segment).includes(data));
      truncateSync(segment, readFileSync(segment).indexOf(blobs[5].data) + 1);
      const store = await openStore(stopped);
      expect(lost.length).toBeLessThan(35);
      expect(await store.blobs.findMissing(blobs.map(({ digest }) => digest))).toEqual(
        lost.map(({ digest }) => digest),
      );
    });
  });

  test.each([
    ['cut short', (path) => truncateSync(path, 1000)],
    ['overwritten', (path) => writeFileSync(path, blob(MiB).data)],
    ['zeroed', (path) => writeFileSync(path, Buffer.alloc(readFileSync(path).length))],
    ['deleted', (path) => rmSync(path)],
  ])('a checkpoint that was %s costs no value', async (_, damage) => {
    const before = await openStore();
    const blobs = [...(await before.fill(20, 10 * KiB)), ...(await before.fill(2, MiB))];
    await before.close();
    damage(join(before.path, 'checkpoint'));
    const store = await openStore(before);
    const read = await store.blobs.readMany(blobs.map(({ digest }) => digest));
    expectBytes(Buffer.concat(read), Buffer.concat(blobs.map(({ data }) => data)));
  });

  test("a scan that skips damage does not mistake bytes in a client's blob for records", async () => {
    const other = await openStore();
    const [smuggled] = await other.fill(1, 100);
    const carrier = blob(readFileSync(segmentWith(other, smuggled)));
    const running = await openStore();
    await running.put(carrier);
    const killed = imageAfterKill(running);
    flipByte(segmentWith(killed, carrier), 0);
    expect(await (await openStore(killed)).metric('kiln_store_entries')).toBe(0);
  });

  test('eviction continues past records that cannot be read', async () => {
    const store = await openStore();
    const [victim] = await store.fill(3, 100);
    flipByte(segmentWith(store, victim), 0);
    await store.fill(20, MiB);
    expect([await store.has(victim), await store.metric('kiln_store_damaged_total')]).toEqual([false, 1]);
  });

  test('an I/O error is UNAVAILABLE, and the blob is still there after it', async () => {
    const store = await openStore();
    const [stored] = await store.fill(1, MiB);
    const path = fileOf(store.path, stored);
    renameSync(path, `${path}.aside`);
    mkdirSync(path);
    await expect(concatChunks(store.blobs.read(stored.digest))).rejects.toEqual(failure(Code.UNAVAILABLE));
    expect(await store.blobs.readMany([stored.digest])).toEqual([failure(Code.UNAVAILABLE)]);
    rmdirSync(path);
    renameSync(`${path}.aside`, path);
    expectBytes(await concatChunks(store.blobs.read(stored.digest)), stored.data);
  });

  test('a refused upload leaves no file', async () => {
    const store = await openStore();
    await expect(store.blobs.write(verifyStream(blob(MiB).digest, [blob(MiB).data]))).rejects.toThrow('does not match');
    expect(filesUnder(join(store.path, 'files'))).toEqual([]);
  });
});
