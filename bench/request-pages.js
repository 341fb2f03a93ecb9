// A sorted and filtered page of a build of 500,000 requests against one of 50,000, and cache calls meanwhile.
import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { forEachConcurrently } from '../dist/lib/async/batches.js';
import { ContentAddressableStorage as Cas } from '../dist/protocol/proto/reapi.js';
import { encodeMetadata } from './bazel-headers.js';
import { frameRequest } from './messages.js';
import { connectTarget, judge, median, startKiln } from './server.js';

const BUILDS = { small: 50_000, large: 500_000 };
const PER_ACTION = 10;
const ROUNDS = 15;
const QUERIES = [
  'filter=4&sort=3&desc=true&groupBy=0',
  'filter=4&sort=2&desc=true&groupBy=2',
  'filter=0&sort=1&groupBy=1&search=package7',
];

const sha256 = (data) => createHash('sha256').update(data).digest('hex');

/** Each action writes five blobs of its own and reads them. */
async function record(server, id, requests) {
  const target = connectTarget(server);
  await forEachConcurrently(Array(requests / PER_ACTION).keys(), 64, async (action) => {
    const blobs = Array.from({ length: PER_ACTION / 2 }, (_, place) => {
      const data = Buffer.from(`${id} ${action} ${place}`.padEnd((action * 31 + place * 7) % 200));
      return { data, digest: { hash: sha256(data), sizeBytes: BigInt(data.length) } };
    });
    const labels = { targetId: `//package${action % 500}:t${action >> 1}`, actionId: sha256(`${action}`) };
    const metadata = encodeMetadata({ toolDetails: { toolName: 'bench' }, toolInvocationId: id, ...labels });
    await target.request(Cas.method.batchUpdateBlobs, { requests: blobs }, { metadata });
    await target.request(Cas.method.batchReadBlobs, { digests: blobs.map(({ digest }) => digest) }, { metadata });
  });
  await target.endBuild(id);
  target.close();
  while (readdirSync(join(server.dataDir, 'builds.sqlite-requests')).length > 0) await setTimeout(200);
}

async function page(id, query) {
  const begun = performance.now();
  const text = await (await fetch(`${server.httpUrl}/api/builds/${id}/requests?${query}`)).text();
  const ms = performance.now() - begun;
  if (JSON.parse(text).rows.length !== 100) throw new Error(`${id} ${query} is not a page of 100 rows`);
  return { ms, bytes: text.length };
}

/** Returns the sorted times of one cache call after another, for as long as `work` takes. */
async function latenciesDuring(work) {
  const target = connectTarget(server, { invocationId: '' });
  const request = frameRequest(Cas.method.findMissingBlobs, { blobDigests: [{ hash: sha256('x'), sizeBytes: 1n }] });
  for (let count = 0; count < 2000; count++) await target.send(Cas.method.findMissingBlobs, [request]);
  let isDone = false;
  const times = [];
  const done = work().finally(() => (isDone = true));
  while (!isDone) {
    const begun = performance.now();
    await target.send(Cas.method.findMissingBlobs, [request]);
    times.push(performance.now() - begun);
  }
  await done;
  target.close();
  return times.sort((a, b) => a - b);
}

let server = await startKiln(['--slots', '0']);
const { dataDir } = server;
async function restart() {
  await server.stop();
  server = await startKiln(['--slots', '0'], { dataDir });
}
for (const [id, requests] of Object.entries(BUILDS)) {
  await record(server, id, requests);
  const { counts } = await (await fetch(`${server.httpUrl}/api/builds/${id}`)).json();
  if (counts.requests - counts.dropped !== requests) throw new Error(`${id} has ${JSON.stringify(counts)}`);
}

function compare(what, { small, large }) {
  const [few, many] = [small, large].map((pages) => median(pages.map(({ ms }) => ms)));
  const figures = `${many.toFixed(1)} ms against ${few.toFixed(1)} ms, ${(many / few).toFixed(1)} times; at most 10`;
  judge(many <= 10 * few, `${what} (100 rows, ${Math.round(large[0].bytes / 1024)} KiB): ${figures}`);
}

const first = { small: [], large: [] };
for (let round = 0; round < 5; round++) {
  for (const id of Object.keys(BUILDS)) {
    await restart();
    await fetch(`${server.httpUrl}/api/builds/${id}`);
    first[id].push(await page(id, QUERIES[0]));
  }
}
compare('the first page after a restart', first);

for (const query of QUERIES) {
  const pages = { small: [], large: [] };
  for (let round = 0; round < ROUNDS; round++)
    for (const id of Object.keys(BUILDS)) pages[id].push(await page(id, query));
  compare(query, pages);
}

await restart();
const idle = await latenciesDuring(() => setTimeout(3000));
const busy = await latenciesDuring(async () => {
  for (let round = 0; round < ROUNDS; round++) for (const query of QUERIES) await page('large', query);
});
const describe = (times) =>
  `p50 ${median(times).toFixed(1)} ms, p99 ${times[Math.floor(times.length * 0.99)].toFixed(1)} ms, at worst ${times.at(-1).toFixed(1)} ms`;
console.log(`cache calls when idle: ${describe(idle)}`);
judge(busy.at(-1) < 100, `cache calls while the large build is loaded and paged: ${describe(busy)}; none near 100 ms`);
await server.stop();
