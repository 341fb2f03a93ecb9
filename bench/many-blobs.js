// A store of 2 million blobs against one of 200,000: the time to be ready, the cost of a look-up, and the memory.
import { hash } from 'node:crypto';
import { blobOf } from '../dist/core/blob.js';
import { SHA256 } from '../dist/core/digest-function.js';
import { ContentAddressableStorage } from '../dist/proto/reapi.js';
import { writeAll } from '../dist/storage/blob-store.js';
import { judge, median, startKiln } from './server.js';
import { check, framed, Target } from './target.js';

const { findMissingBlobs } = ContentAddressableStorage.method;
const [FLAGS, BATCH, ROUNDS, CALLS] = [['--slots', '0'], 10_000, 3, 100];
const dataOf = (n) => Buffer.from(String(n).padStart(64));

async function filled(count) {
  const { cas, dataDir, stop } = await startKiln(FLAGS);
  let stored = 0;
  const lane = async () => {
    while (stored < count)
      await writeAll(
        cas,
        Array.from({ length: BATCH }, () => blobOf(SHA256, dataOf(stored++))),
      );
  };
  await Promise.all([lane(), lane(), lane()]);
  await stop();
  return { count, dataDir, turns: [] };
}

/** Asks for blobs from all over the store, and for as many that it lacks. */
async function measure({ count, dataDir }) {
  const digest = () => ({ hash: hash('sha256', dataOf(Math.floor(2 * count * Math.random()))), sizeBytes: 64n });
  const request = () => [framed(findMissingBlobs, { blobDigests: Array.from({ length: 1000 }, digest) })];
  const [requests, startedAt] = [Array.from({ length: CALLS }, request), performance.now()];
  const { port, child, stop } = await startKiln(FLAGS, { dataDir });
  const readyAt = performance.now();
  const target = new Target({ name: 'kiln', address: `127.0.0.1:${port}`, pid: child.pid });
  const { bytes } = target.usage();
  for (const parts of requests) {
    const missing = (await target.ask(findMissingBlobs, parts)).length / 70;
    check(missing > 400 && missing < 600, `${missing} of 1,000 are missing, and about half should be`);
  }
  const lookup = (performance.now() - readyAt) / CALLS;
  target.close();
  await stop();
  return { 'ms to be ready': readyAt - startedAt, 'µs a look-up': lookup, 'MiB when ready': bytes / 2 ** 20 };
}

const stores = [await filled(200_000), await filled(2_000_000)];
for (let round = 0; round < ROUNDS; round++) for (const store of stores) store.turns.push(await measure(store));
for (const name of Object.keys(stores[0].turns[0])) {
  const [few, many] = stores.map(({ turns }) => median(turns.map((turn) => turn[name])));
  judge(
    many <= 1.5 * few,
    `${many.toFixed(1)} against ${few.toFixed(1)} ${name}: ${(many / few).toFixed(2)}; at most 1.5`,
  );
}
