// What is stored and sent again when 2 MiB are inserted into a 200 MiB output, by the code that workers upload with.
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { uploadMissingBlobs } from '../dist/cache/trees/transfers.js';
import { MiB } from '../dist/lib/units.js';
import { computeDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { judge, scratchDirectory, startKiln } from './server.js';

const [server, path] = [await startKiln(['--slots', '0']), join(scratchDirectory(), 'output')];

async function totals() {
  const lines = (await (await fetch(`${server.httpUrl}/metrics`)).text()).split('\n');
  const sum = (pattern) =>
    lines.filter((line) => pattern.test(line)).reduce((total, line) => total + Number(line.split(' ').at(-1)), 0);
  return { stored: sum(/^kiln_store_bytes\b/), sent: sum(/^kiln_transferred/) };
}

async function send(data) {
  writeFileSync(path, data);
  const files = [{ digest: computeDigest(SHA256, data), path }];
  await uploadMissingBlobs(
    { blobs: server.cas, retry: server.remote.retry },
    { files, messages: [] },
    AbortSignal.timeout(120_000),
  );
  return totals();
}

const original = randomBytes(200 * MiB);
const before = await send(original);
const after = await send(
  Buffer.concat([original.subarray(0, 77_777_777), randomBytes(2 * MiB), original.subarray(77_777_777)]),
);
for (const name of ['stored', 'sent']) {
  const share = (100 * (after[name] - before[name])) / original.length;
  judge(share >= 1 && share <= 5, `${share.toFixed(1)}% is ${name} again; at most 5%`);
}
await server.stop();
