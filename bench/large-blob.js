// The server's peak memory while a 2 GiB blob goes up and comes down, plain and then as zstd. Linux only.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { verifyStream } from '../dist/protocol/blob.js';
import { computeStreamDigest } from '../dist/protocol/digest.js';
import { SHA256 } from '../dist/protocol/digest-function.js';
import { CasClient } from '../dist/transport/client/cas-client.js';
import { judge, startKiln } from './server.js';

const MEBIBYTES = 2048;

const server = await startKiln([]);
const peakMiB = () => /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${server.child.pid}/status`, 'utf8'))[1] / 1024;
console.log(`idle: peak ${peakMiB().toFixed(0)} MiB`);

async function report(name, transfer) {
  const start = performance.now();
  await transfer();
  const speed = (MEBIBYTES * 1000) / (performance.now() - start);
  console.log(`${name}: ${speed.toFixed(0)} MiB/s, peak ${peakMiB().toFixed(0)} MiB`);
}

for (const compress of [false, true]) {
  const cas = new CasClient(server.remote, { compress });
  const chunks = Array(MEBIBYTES).fill(randomBytes(2 ** 20));
  const digest = await computeStreamDigest(SHA256, chunks);
  const kind = compress ? 'zstd' : 'plain';
  await report(`${kind} upload`, () => cas.write(verifyStream(digest, chunks)));
  // The client checks the hash of what it reads.
  await report(`${kind} download`, async () => {
    for await (const _ of cas.read(digest));
  });
}
judge(peakMiB() < 300, `the peak resident memory is ${peakMiB().toFixed(0)} MiB, and should be under 300`);
await server.stop();
