// Compares the time to fetch a sorted and filtered page of requests from a build of 500,000 with that from a build of
// 50,000. It also measures the latency of cache calls while such pages are fetched.
import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import type { RequestPage } from '../dist/builds/views.js';
import { forEachConcurrently } from '../dist/lib/async/batches.js';
import { ContentAddressableStorage as Cas } from '../dist/protocol/proto/reapi.js';
import { encodeMetadata } from './bazel-headers.ts';
import { frameRequest } from './messages.ts';
import { printVerdict } from './report.ts';
import { connectTarget, fetchBuild, type KilnProcess, startKiln } from './server.ts';
import { median, percentile } from './statistics.ts';

const BUILD_IDS = ['small', 'large'] as const;
type BuildId = (typeof BUILD_IDS)[number];
const REQUEST_COUNTS: Record<BuildId, number> = { small: 50_000, large: 500_000 };
const REQUESTS_PER_ACTION = 10;
const ROUNDS = 15;
const QUERIES = [
  'filter=4&sort=3&desc=true&groupBy=0',
  'filter=4&sort=2&desc=true&groupBy=2',
  'filter=0&sort=1&groupBy=1&search=package7',
] as const;

interface PageFetch {
  readonly ms: number;
  readonly bytes: number;
}

const sha256 = (data: Buffer | string) => createHash('sha256').update(data).digest('hex');

/** Simulates a build in which each action writes five blobs and reads them, and waits until its log is compacted. */
async function recordBuild(server: KilnProcess, id: BuildId, requests: number): Promise<void> {
  const target = connectTarget(server);
  await forEachConcurrently(Array(requests / REQUESTS_PER_ACTION).keys(), 64, async (action) => {
    const blobs = Array.from({ length: REQUESTS_PER_ACTION / 2 }, (_, index) => {
      const data = Buffer.from(`${id} ${action} ${index}`.padEnd((action * 31 + index * 7) % 200));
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

async function fetchPage(id: BuildId, query: string): Promise<PageFetch> {
  const startedAt = performance.now();
  const text = await (await fetch(`${server.httpUrl}/api/builds/${id}/requests?${query}`)).text();
  const ms = performance.now() - startedAt;
  const page: RequestPage = JSON.parse(text);
  if (page.rows.length !== 100) throw new Error(`${id} ${query} is not a page of 100 rows`);
  return { ms, bytes: text.length };
}

/** Makes one cache call after another for as long as `work` runs, and returns their latencies. */
async function measureLatencies(work: () => Promise<void>): Promise<number[]> {
  const target = connectTarget(server, { invocationId: '' });
  const request = frameRequest(Cas.method.findMissingBlobs, { blobDigests: [{ hash: sha256('x'), sizeBytes: 1n }] });
  for (let count = 0; count < 2000; count++) await target.send(Cas.method.findMissingBlobs, [request]);
  let isDone = false;
  const times = [];
  const done = work().finally(() => (isDone = true));
  while (!isDone) {
    const startedAt = performance.now();
    await target.send(Cas.method.findMissingBlobs, [request]);
    times.push(performance.now() - startedAt);
  }
  await done;
  target.close();
  return times;
}

let server = await startKiln(['--slots', '0']);
const { dataDir } = server;
async function restart(): Promise<void> {
  await server.stop();
  server = await startKiln(['--slots', '0'], { dataDir });
}
for (const id of BUILD_IDS) {
  const requests = REQUEST_COUNTS[id];
  await recordBuild(server, id, requests);
  const { counts } = await fetchBuild(server, id);
  if (counts.requests - counts.dropped !== requests) throw new Error(`${id} has ${JSON.stringify(counts)}`);
}

function compare(what: string, { small, large }: Record<BuildId, PageFetch[]>): void {
  const smallMs = median(small.map(({ ms }) => ms));
  const largeMs = median(large.map(({ ms }) => ms));
  const kibibytes = Math.round((large[0]?.bytes ?? 0) / 1024);
  const times = `${largeMs.toFixed(1)} ms against ${smallMs.toFixed(1)} ms, ${(largeMs / smallMs).toFixed(1)} times`;
  printVerdict(largeMs <= 10 * smallMs, `${what} (100 rows, ${kibibytes} KiB): ${times}; at most 10`);
}

function describe(times: readonly number[]): string {
  const format = (ms: number) => `${ms.toFixed(1)} ms`;
  return `p50 ${format(median(times))}, p99 ${format(percentile(times, 99))}, at worst ${format(percentile(times, 100))}`;
}

const firstPages: Record<BuildId, PageFetch[]> = { small: [], large: [] };
for (let round = 0; round < 5; round++) {
  for (const id of BUILD_IDS) {
    await restart();
    await fetchBuild(server, id);
    firstPages[id].push(await fetchPage(id, QUERIES[0]));
  }
}
compare('the first page after a restart', firstPages);

for (const query of QUERIES) {
  const pages: Record<BuildId, PageFetch[]> = { small: [], large: [] };
  for (let round = 0; round < ROUNDS; round++) for (const id of BUILD_IDS) pages[id].push(await fetchPage(id, query));
  compare(query, pages);
}

await restart();
const idle = await measureLatencies(() => setTimeout(3000));
const busy = await measureLatencies(async () => {
  for (let round = 0; round < ROUNDS; round++) for (const query of QUERIES) await fetchPage('large', query);
});
console.log(`cache calls when idle: ${describe(idle)}`);
printVerdict(
  percentile(busy, 100) < 100,
  `cache calls while the large build is loaded and paged: ${describe(busy)}; none near 100 ms`,
);
await server.stop();
