// Measures the server's peak memory while a 2 GiB blob is uploaded and downloaded, plain and then as zstd, on Linux.
import { randomBytes } from 'node:crypto';
import { verifyStream } from '../dist/protocol/blob.js';
import { computeStreamDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { CasClient } from '../dist/transport/client/cas-client.js';
import { readPeakResidentMiB } from './process-usage.ts';
import { printVerdict } from './report.ts';
import { startKiln } from './server.ts';

const MEBIBYTES = 2048;

const server = await startKiln([]);
const readPeakMiB = () => readPeakResidentMiB(server.child.pid);
console.log(`idle: peak ${readPeakMiB().toFixed(0)} MiB`);

async function report(name: string, transfer: () => Promise<void>): Promise<void> {
  const start = performance.now();
  await transfer();
  const speed = (MEBIBYTES * 1000) / (performance.now() - start);
  console.log(`${name}: ${speed.toFixed(0)} MiB/s, peak ${readPeakMiB().toFixed(0)} MiB`);
}

for (const compress of [false, true]) {
  const cas = new CasClient(server.remote, { compress });
  const chunks = Array<Buffer>(MEBIBYTES).fill(randomBytes(2 ** 20));
  const digest = await computeStreamDigest(SHA256, chunks);
  const kind = compress ? 'zstd' : 'plain';
  await report(`${kind} upload`, () => cas.write(verifyStream(digest, chunks)));
  // The client checks the hash of what it reads.
  await report(`${kind} download`, async () => {
    for await (const _ of cas.read(digest));
  });
}
printVerdict(
  readPeakMiB() < 300,
  `the peak resident memory is ${readPeakMiB().toFixed(0)} MiB, and should be under 300`,
);
await server.stop();
