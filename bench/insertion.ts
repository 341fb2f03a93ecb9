// Measures how much is stored and sent again after 2 MiB are inserted into a 200 MiB output. It uploads as workers do.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { uploadMissingBlobs } from '../dist/cache/trees/transfers.js';
import { MiB } from '../dist/lib/units.js';
import { computeDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { printVerdict } from './report.ts';
import { createScratchDirectory, startKiln } from './server.ts';

const server = await startKiln(['--slots', '0']);
const path = join(createScratchDirectory(), 'output');

interface ByteTotals {
  readonly stored: number;
  readonly sent: number;
}

async function readTotals(): Promise<ByteTotals> {
  const lines = (await (await fetch(`${server.httpUrl}/metrics`)).text()).split('\n');
  const sum = (pattern: RegExp) =>
    lines.filter((line) => pattern.test(line)).reduce((total, line) => total + Number(line.split(' ').at(-1)), 0);
  return { stored: sum(/^kiln_store_bytes\b/), sent: sum(/^kiln_transferred/) };
}

/** Uploads a file with this content, and returns the server's totals afterwards. */
async function upload(data: Buffer): Promise<ByteTotals> {
  writeFileSync(path, data);
  const files = [{ digest: computeDigest(SHA256, data), path }];
  await uploadMissingBlobs(
    { blobs: server.cas, retry: server.remote.retry },
    { files, messages: [] },
    AbortSignal.timeout(120_000),
  );
  return readTotals();
}

const original = randomBytes(200 * MiB);
const before = await upload(original);
const after = await upload(
  Buffer.concat([original.subarray(0, 77_777_777), randomBytes(2 * MiB), original.subarray(77_777_777)]),
);
for (const name of ['stored', 'sent'] as const) {
  const share = (100 * (after[name] - before[name])) / original.length;
  printVerdict(share >= 1 && share <= 5, `${share.toFixed(1)}% is ${name} again; at most 5%`);
}
await server.stop();
