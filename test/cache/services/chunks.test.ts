import { createCipheriv, hash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { downloadFiles, uploadMissingBlobs } from '../../../src/cache/trees/transfers.ts';
import { concatChunks, sliceBytes } from '../../../src/lib/bytes.ts';
import { Code } from '../../../src/lib/errors.ts';
import { KiB, MINUTE, MiB } from '../../../src/lib/units.ts';
import { toDigestMessage } from '../../../src/protocol/digest.ts';
import { chunkByContent } from '../../../src/protocol/fastcdc.ts';
import { ContentAddressableStorage } from '../../../src/protocol/proto/reapi.ts';
import { blob, collect, failure } from '../../support/blobs.ts';
import { ManualClock } from '../../support/clock.ts';
import { request, scrape } from '../../support/http.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

const { splitBlob, spliceBlob } = ContentAddressableStorage.method;
const { signal } = new AbortController();
const noise = (size, seed = 0) =>
  createCipheriv('aes-128-ctr', Buffer.alloc(16, seed), Buffer.alloc(16)).update(Buffer.alloc(size));
const withInsertion = (data) => Buffer.concat([data.subarray(0, 5 * MiB), noise(100 * KiB, 9), data.subarray(5 * MiB)]);
const wire = ({ digest }) => toDigestMessage(digest);
const splice = (client, whole, chunks) =>
  client.call(spliceBlob, { blobDigest: wire(whole), chunkDigests: chunks.map(wire) });
const stored = async (server) => (await scrape(server)).kiln_store_bytes;

/** Implements FastCDC as its paper does, with a full 64-bit hash, for chunks of 1 KiB on average. */
function* plainCuts(data, seed) {
  const gear = Array.from(
    { length: 256 },
    (_, n) => hash('md5', Buffer.alloc(64, n), 'buffer').readBigUInt64BE() ^ BigInt(seed),
  );
  for (let rest = data; rest.length > 0; ) {
    let at = 256;
    let sum = 0n;
    let length = Math.min(rest.length, 4096);
    for (; at < (length & ~1); at++) {
      sum = BigInt.asUintN(64, (sum << 1n) + gear[rest[at]]);
      if ((sum & (at < 1024 ? 0xd90103530000n : 0x001800035300n)) === 0n) break;
    }
    length = at < (length & ~1) ? at : length;
    yield length;
    rest = rest.subarray(length);
  }
}

test('a stream is cut where the plain algorithm cuts, however it arrives', async () => {
  const property = fc.asyncProperty(
    fc.nat(40_000),
    fc.nat(255),
    fc.integer({ min: 1, max: 9000 }),
    async (size, seed, step) => {
      const data = seed % 8 === 0 ? Buffer.alloc(size) : noise(size, seed);
      const chunks = await collect(chunkByContent(sliceBytes(data, step), { averageSize: KiB, seed }));
      expect(chunks.map(({ length }) => length)).toEqual([...plainCuts(data, seed)]);
      expect(Buffer.concat(chunks).equals(data)).toBe(true);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 40 });
});

test('a spliced blob takes no more space, and is visible to every reader and to the completeness check', async () => {
  const server = await testServer();
  const { client } = server;
  const first = blob(noise(2 * MiB, 1));
  const second = blob(noise(MiB, 2));
  const whole = blob(Buffer.concat([first.data, second.data, first.data]));
  await client.put(first);
  await expect(splice(client, whole, [first, second, first])).rejects.toEqual(
    failure(Code.NOT_FOUND, second.digest.hash),
  );
  await client.put(second);
  await expect(splice(client, whole, [second, first, first])).rejects.toEqual(
    failure(Code.INVALID_ARGUMENT, 'does not match'),
  );
  await expect(splice(client, whole, [first])).rejects.toEqual(failure(Code.INVALID_ARGUMENT, 'bytes'));
  expect(await client.has(whole)).toBe(false);

  const before = await stored(server);
  await splice(client, whole, [first, second, first]);
  expect((await stored(server)) - before).toBeLessThan(MiB / 4);
  const range = { start: 2 * MiB - 5, end: 3 * MiB + 5 };
  expect(
    Buffer.compare(
      await concatChunks(client.cas.read(whole.digest, { range })),
      whole.data.subarray(range.start, range.end),
    ),
  ).toBe(0);
  expect(
    (await request(`${server.httpUrl}/cache/cas/${whole.digest.hash}`, { method: 'HEAD' })).headers['content-length'],
  ).toBe(String(5 * MiB));
  expect((await client.call(splitBlob, { blobDigest: wire(whole) })).chunkDigests).toEqual(
    [first, second, first].map(wire),
  );
  const action = await client.action();
  await client.cache(action, { outputFiles: [{ path: 'out', digest: wire(whole) }] });
  expect((await client.cached(action)).outputFiles).toHaveLength(1);

  const small = blob('ab');
  await client.put(blob('a'), blob('b'));
  await splice(client, small, [blob('a'), blob(''), blob('b')]);
  expect(await client.text(wire(small))).toBe('ab');
});

test('a blob that has lost a chunk is missing, and can be sent again', async () => {
  const { client } = await testServer({ maxSize: 32 * MiB });
  const chunks = [1, 2, 3].map((seed) => blob(noise(MiB, seed)));
  const whole = blob(Buffer.concat(chunks.map(({ data }) => data)));
  await client.put(...chunks);
  await splice(client, whole, chunks);
  for (let seed = 10; seed < 50; seed++) {
    await client.put(blob(noise(MiB, seed)));
    await client.cas.findMissing(chunks.slice(1).map(({ digest }) => digest));
  }
  expect([await client.has(whole), await client.has(chunks[1])]).toEqual([false, true]);
  await client.put(whole);
  expect(Buffer.compare(await client.bytes(wire(whole)), whole.data)).toBe(0);
});

test('blobs that were uploaded whole are deduplicated once the server is idle', async () => {
  const clock = new ManualClock();
  const server = await testServer({ clock });
  const versions = [blob(noise(12 * MiB)), blob(withInsertion(noise(12 * MiB)))];
  await server.client.put(...versions);
  expect(await stored(server)).toBeGreaterThan(24 * MiB);
  clock.advance(5 * MINUTE);
  await expect.poll(() => stored(server), { interval: 1000 }).toBeLessThan(17 * MiB);
  for (const each of versions) expect(Buffer.compare(await server.client.bytes(wire(each)), each.data)).toBe(0);
});

test("Kiln's client moves only the chunks that changed, each way", async () => {
  const server = await testServer();
  const dir = tempDir();
  const { cas: blobs, remote } = server.client;
  const moved = async () =>
    Object.entries(await scrape(server)).reduce(
      (sum, [name, value]) => sum + (name.startsWith('kiln_transferred') ? value : 0),
      0,
    );
  const costs = [];
  for (const data of [noise(16 * MiB, 4), withInsertion(noise(16 * MiB, 4))]) {
    const { digest } = blob(data);
    const before = await moved();
    const source = join(dir, 'source');
    const copy = join(dir, String(costs.length).repeat(255));
    writeFileSync(source, data);
    await uploadMissingBlobs(
      { blobs, retry: remote.retry },
      { files: [{ digest, path: source }], messages: [] },
      signal,
    );
    await downloadFiles(blobs, [{ digest, path: copy }], signal);
    expect(readFileSync(copy).equals(data)).toBe(true);
    costs.push((await moved()) - before);
  }
  expect(costs[0]).toBeGreaterThan(32 * MiB);
  expect(costs[1]).toBeLessThan(4 * MiB);
});
